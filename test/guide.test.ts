import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'

const ROOT = join(import.meta.dirname, '..')
const read = (path: string) => readFileSync(join(ROOT, path), 'utf8')
const guide = read('docs/architecture.md')

test('every source file that the docs name exists', () => {
  const folders = readdirSync(ROOT).filter((name) => existsSync(join(ROOT, name, 'index.ts')))
  const pages = readdirSync(join(ROOT, 'docs')).filter((name) => name.endsWith('.md'))
  const named = pages
    .flatMap((page) => [...read(`docs/${page}`).matchAll(/`(([\w-]+)\/[\w./-]+\.ts)`/g)])
    .filter(([, , folder]) => folder === 'test' || folders.includes(folder))
    .map(([, path]) => path)
  expect(named).toContain('byzcast/settler.ts')
  expect(named.filter((path) => !existsSync(join(ROOT, path)))).toEqual([])
})

test.each([
  ['wire/messages.ts', 'messageCodec'],
  ['wire/entries.ts', 'entryCodec'],
  ['bft/messages.ts', 'consensusMessageCodec'],
  ['byzcast/items.ts', 'itemCodec'],
])('the guide lists every kind in %s', (path, codec) => {
  const [body] = read(path).split(`const ${codec} = union({`)[1].split('\n})')
  const kinds = [...body.matchAll(/^ {2}'?([\w-]+)'?:/gm)].map(([, kind]) => kind)
  const [section] = guide.split('## Messages')[1].split('\n## ')
  expect(kinds.length).toBeGreaterThan(5)
  expect(kinds.filter((kind) => !section.includes(`\`${kind}\``))).toEqual([])
})
