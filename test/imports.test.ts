import { existsSync, readFileSync } from 'node:fs'
import { dirname, join, relative, sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import ts from 'typescript'
import { expect, test } from 'vitest'

const ROOT = fileURLToPath(new URL('..', import.meta.url))

const nameOf = (path: string): string => relative(ROOT, path).replaceAll(sep, '/')

function importsOf(path: string): string[] {
  const { statements } = ts.createSourceFile(path, readFileSync(path, 'utf8'), ts.ScriptTarget.Latest)
  return statements.flatMap((node) => {
    if (!ts.isImportDeclaration(node) && !ts.isExportDeclaration(node)) return []
    const specifier = (node.moduleSpecifier as ts.StringLiteral | undefined)?.text
    if (!specifier?.startsWith('.')) return []
    const target = join(dirname(path), specifier.replace(/\.js$/, '.ts'))
    expect(existsSync(target), `${nameOf(path)} imports ${specifier}`).toBe(true)
    return [nameOf(target)]
  })
}

const { config } = ts.readConfigFile(join(ROOT, 'tsconfig.json'), ts.sys.readFile)
const { fileNames } = ts.parseJsonConfigFileContent(config, ts.sys, ROOT)
const graph = new Map(fileNames.map((path) => [nameOf(path), importsOf(path)]))

/** Each cycle is spelled from the first of its files in sorted order. */
function cycles(): string[] {
  const found = new Set<string>()
  const seen = new Set<string>()
  const visit = (file: string, trail: readonly string[]): void => {
    if (trail.includes(file)) {
      const cycle = trail.slice(trail.indexOf(file))
      const start = cycle.indexOf(cycle.toSorted()[0]!)
      found.add([...cycle.slice(start), ...cycle.slice(0, start)].join(' -> '))
    }
    if (seen.has(file)) return
    seen.add(file)
    for (const target of graph.get(file) ?? []) visit(target, [...trail, file])
  }
  for (const file of graph.keys()) visit(file, [])
  return [...found].sort()
}

test('no source file imports itself through others, even for types', () => {
  expect(graph.get('replica/replica.ts')).toContain('replica/apply/applier.ts')
  expect(cycles()).toEqual([])
})
