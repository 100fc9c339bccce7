import { existsSync, readFileSync } from 'node:fs'
import { dirname, join, relative, sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import ts from 'typescript'
import { expect, test } from 'vitest'

interface Import {
  readonly target: string
  /** `import { type A }` is not: it still loads the module. */
  readonly isErased: boolean
}

const ROOT = fileURLToPath(new URL('..', import.meta.url))
/** A body's scope is typed by the authoring API, whose functions look that scope up. */
const TYPE_CYCLES = [
  'partitions/authoring/context.ts -> partitions/execution/running.ts',
  'partitions/authoring/outside.ts -> partitions/execution/running.ts',
]

const nameOf = (path: string): string => relative(ROOT, path).replaceAll(sep, '/')

function importsOf(path: string): Import[] {
  const { statements } = ts.createSourceFile(path, readFileSync(path, 'utf8'), ts.ScriptTarget.Latest)
  return statements.flatMap((node) => {
    if (!ts.isImportDeclaration(node) && !ts.isExportDeclaration(node)) return []
    const specifier = (node.moduleSpecifier as ts.StringLiteral | undefined)?.text
    if (!specifier?.startsWith('.')) return []
    const target = join(dirname(path), specifier.replace(/\.js$/, '.ts'))
    expect(existsSync(target), `${nameOf(path)} imports ${specifier}`).toBe(true)
    const isErased = ts.isImportDeclaration(node) ? node.importClause?.isTypeOnly : node.isTypeOnly
    return [{ target: nameOf(target), isErased: isErased ?? false }]
  })
}

const { config } = ts.readConfigFile(join(ROOT, 'tsconfig.json'), ts.sys.readFile)
const { fileNames } = ts.parseJsonConfigFileContent(config, ts.sys, ROOT)
const graph = new Map(fileNames.map((path) => [nameOf(path), importsOf(path)]))

/** Each cycle is spelled from the first of its files in sorted order. */
function cyclesOf(counts: (link: Import) => boolean): string[] {
  const cycles = new Set<string>()
  const seen = new Set<string>()
  const visit = (file: string, trail: readonly string[]): void => {
    if (trail.includes(file)) {
      const cycle = trail.slice(trail.indexOf(file))
      const start = cycle.indexOf(cycle.toSorted()[0]!)
      cycles.add([...cycle.slice(start), ...cycle.slice(0, start)].join(' -> '))
    }
    if (seen.has(file)) return
    seen.add(file)
    for (const { target } of graph.get(file)?.filter(counts) ?? []) visit(target, [...trail, file])
  }
  for (const file of graph.keys()) visit(file, [])
  return [...cycles].sort()
}

test('no source file loads itself through others', () => {
  expect(graph.get('replica/replica.ts')).toContainEqual({ target: 'replica/applier.ts', isErased: false })
  expect(cyclesOf(({ isErased }) => !isErased)).toEqual([])
})

test('imports of types close no cycle but the listed ones', () => {
  expect(cyclesOf(() => true)).toEqual(TYPE_CYCLES)
})
