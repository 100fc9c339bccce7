import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { ESLint } from 'eslint'
import tseslint from 'typescript-eslint'
import { expect, test } from 'vitest'

const ROOT = join(import.meta.dirname, '..')
// These files exist only as text, so there is no project to take types from.
const eslint = new ESLint({ cwd: ROOT, overrideConfig: tseslint.configs.disableTypeChecked })

async function complaints(filePath: string, code: string) {
  const [{ messages }] = await eslint.lintText(code, { filePath })
  expect(messages.filter(({ fatal }) => fatal)).toEqual([])
  return messages
    .filter(({ ruleId }) => ruleId?.startsWith('no-restricted-'))
    .map(({ message }) => message)
    .join(' ')
}

test.each([
  ['bft/a.ts', "import '../replica/index.js'", 'later layer'],
  ['partitions/scheduling/a.ts', "import '../../byzcast/index.js'", 'later layer'],
  ['machine/agenda/deep/a.ts', "export * from '../../../replica/index.js'", 'later layer'],
  ['replica/apply/a.ts', "import type { Client } from '../../client/index.js'", 'later layer'],
  ['runtime/workers/a.ts', "await import('../../sim/index.js')", 'later layer'],
  ['runtime/workers/a.ts', "export type A = import('../../sim/index.js').A", 'later layer'],
  ['replica/serving/a.ts', "import '../../machine/sessions.js'", "folder's index"],
  ['cli/a.ts', "import '../state/node.js'", "folder's index"],
  ['machine/a.ts', "import 'node:fs'", 'no I/O'],
  ['state/a.ts', "import 'fs/promises'", 'no I/O'],
  ['replica/apply/a.ts', "import '@libp2p/tcp'", 'no I/O'],
  ['byzcast/kinds/a.ts', "await import('node:fs')", 'no I/O'],
  ['client/a.ts', 'setTimeout(() => {})', 'no I/O'],
  ['client/a.ts', 'globalThis.setTimeout(() => {})', 'no I/O'],
  ['machine/agenda/a.ts', 'Date.now()', 'given its time'],
  ['machine/a.ts', 'const { now } = Date', 'given its time'],
  ['machine/a.ts', 'globalThis.Date.now()', 'given its time'],
  ['bft/a.ts', 'new Date()', 'given its time'],
  ['bft/a.ts', 'Date()', 'given its time'],
  ['observer/a.ts', 'performance.now()', 'given its time'],
  ['partitions/scheduling/a.ts', 'Math.random()', 'random numbers'],
  ['wire/a.ts', 'crypto.randomUUID()', 'random numbers'],
  ['machine/a.ts', 'Object.assign(machine, decoded)', 'each field by name'],
])('in %s, ESLint refuses %s', async (file, code, reason) => {
  expect(await complaints(file, code)).toContain(reason)
})

test.each([
  ['replica/apply/a.ts', "import '../../machine/index.js'"],
  ['replica/apply/a.ts', "import '../ordering/epochs.js'"],
  ['codec/a.ts', 'new Date(0)'],
  ['runtime/a.ts', "import 'node:fs'; Date.now(); Math.random()"],
])('in %s, ESLint allows %s', async (file, code) => {
  expect(await complaints(file, code)).toBe('')
})

test('every folder of source has its place among the layers', async () => {
  const others = ['node_modules', 'dist', 'test', 'examples', 'template']
  const folders = readdirSync(ROOT, { withFileTypes: true })
    .filter((entry) => entry.isDirectory() && !others.includes(entry.name))
    .map(({ name }) => name)
    .filter((name) => readdirSync(join(ROOT, name)).some((file) => file.endsWith('.ts')))
  expect(folders).toContain('machine')
  for (const folder of folders) {
    expect(await complaints(`${folder}/a.ts`, "import '../state/node.js'"), folder).not.toBe('')
  }
})
