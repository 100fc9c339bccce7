import { readFileSync } from 'node:fs'
import { join, posix, relative, sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import ts from 'typescript'
import { expect, test } from 'vitest'

const ROOT = fileURLToPath(new URL('..', import.meta.url))

const nameOf = (path: string): string => relative(ROOT, path).replaceAll(sep, '/')

/** The project's files that a source imports: statically, dynamically, or for a type. */
function importsOf(name: string, source: string): string[] {
  return ts
    .preProcessFile(source)
    .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName }) => posix.join(posix.dirname(name), fileName.replace(/\.js$/, '.ts')))
}

const graphOf = (sources: [string, string][]) =>
  new Map(sources.map(([name, source]) => [name, importsOf(name, source)]))

const { config } = ts.readConfigFile(join(ROOT, 'tsconfig.json'), ts.sys.readFile)
const { fileNames } = ts.parseJsonConfigFileContent(config, ts.sys, ROOT)

/** Each cycle is spelled from the first of its files in sorted order. */
function cycles(graph: Map<string, string[]>): string[] {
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
  const graph = graphOf(fileNames.map((path) => [nameOf(path), readFileSync(path, 'utf8')]))
  expect(graph.get('replica/replica.ts')).toContain('replica/apply/applier.ts')
  expect([...graph.values()].flat().filter((target) => !graph.has(target))).toEqual([])
  expect(cycles(graph)).toEqual([])
})

test.each([
  "import { b } from './in/b.js'",
  "import type { B } from './in/b.js'",
  "export * from './in/b.js'",
  "export const load = async () => (await import('./in/b.js')).b",
  "export type B = typeof import('./in/b.js')",
])('a cycle through %s is found', (source) => {
  const graph = graphOf([
    ['a.ts', source],
    ['in/b.ts', "import '../a.js'"],
  ])
  expect(cycles(graph)).toEqual(['a.ts -> in/b.ts'])
})
