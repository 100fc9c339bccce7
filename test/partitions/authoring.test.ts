import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import ts from 'typescript'
import { expect, test, vi } from 'vitest'
import {
  application,
  applicationOf,
  command,
  defineCommand,
  defineMulticast,
  migration,
  MIGRATION,
  table,
} from '../../partitions/index.js'
import { host, thrownBy } from './harness.js'

const SHARED_MEMO = new Map()

@application({ name: 'shop', version: 1 })
class Shop {
  stock = table<number>('stock')
  #sold = table<number>('sold')
  rates = table<number>('rates', { class: 'rates' })
  count = 0
  seen = { ids: [] }
  memo = SHARED_MEMO

  @command({ reads: (id) => [id], roles: ['clerk'] })
  level(id) {
    this.memo.set(id, true)
    return [this.stock.get(id) ?? 0, this.#sold.get(id) ?? 0]
  }

  @command({ writes: (id) => [id] })
  sell(id) {
    const [stock, sold] = this.level(id)
    this.stock.set(id, stock - 1)
    this.#sold.set(id, sold + 1)
  }

  @command()
  misuse(how) {
    if (how === 'count') this.count++
    if (how === 'extra') this.extra = 1
    if (how === 'seen') this.seen.ids.push(1)
  }
}

@application({ name: 'shop', version: 2 })
class NewShop extends Shop {
  override level(id) {
    return [...super.level(id), 'new']
  }

  @migration
  restock() {
    for (const [id] of this.stock.entries()) this.stock.set(id, 10)
    this.rates.set('tax', 1)
  }
}

test('a class gives its commands and tables, and bodies may call each other', () => {
  const { application, call } = host(Shop)
  expect([...application.tables.keys()]).toEqual(['rates', 'sold', 'stock'])
  expect([...application.operations.keys()].filter((name) => !name.startsWith('@'))).toEqual([
    'level',
    'sell',
    'misuse',
  ])
  expect(application.operations.get('level')).toMatchObject({ kind: 'command', roles: ['clerk'] })
  call('sell', 'pen')
  expect(call('level', 'pen')).toEqual([-1, 1])
})

test.each(['count', 'extra', 'seen'])('changing the field %s is a mistake', (field) => {
  const error = thrownBy(() => host(Shop).call('misuse', field))
  expect(error).toMatchObject({
    code: 'field-write',
    message: expect.stringContaining(`the field ${field},`),
  })
})

test('a later version inherits commands, and its migration may write everything', () => {
  const before = host(Shop)
  before.call('sell', 'pen')
  const { application, call } = host(NewShop, { state: before.state })
  expect(application.operations.get(MIGRATION)).toMatchObject({ kind: 'multicast', roles: [] })
  call(MIGRATION)
  expect(call('level', 'pen')).toEqual([10, 1, 'new'])
  expect(before.application.operations.has(MIGRATION)).toBe(false)
})

test('an application written against another copy of the package runs', async () => {
  vi.resetModules()
  const copy = await import('../../partitions/api.js')
  expect(copy.table).not.toBe(table)

  @copy.application({ name: 'copy', version: 1 })
  class Copy {
    cells = copy.table('cells')

    @copy.command({ writes: () => [copy.range()] })
    run() {
      this.cells.set('a', copy.context().now)
      throw new copy.Refusal('no', [...this.cells.entries()])
    }
  }
  expect(thrownBy(() => host(Copy).call('run'))).toMatchObject({ code: 'no', detail: [['a', 1234]] })
})

const body = () => {}
const plain = (changes) => () =>
  applicationOf({ name: 'a', version: 1, commands: { run: defineCommand({}, body) }, ...changes })
const withOptions = (options, define = defineCommand) => plain({ commands: { run: define(options, body) } })

test.each([
  ['Expected a class', () => applicationOf(undefined)],
  ['Mark it with @application', () => applicationOf(class {})],
  ['needs a `name`', plain({ name: '' })],
  ['needs a `version`', plain({ version: 1.5 })],
  ['has no commands', plain({ commands: {} })],
  ['Make run with defineCommand', plain({ commands: { run: body } })],
  ['not start with @', plain({ commands: { [MIGRATION]: defineCommand({}, body) } })],
  ['printable ASCII', plain({ tables: [table('\0')] })],
  ['different classes', plain({ tables: [table('t'), table('t', { class: 'c' })] })],
  ['no option "write"', withOptions({ write: () => [] })],
  ['no option "reduce"', withOptions({ reduce: body })],
  ['`reads` of run must be a function', withOptions({ reads: ['a'] })],
  ['Standard Schema', withOptions({ args: {} })],
  ['array of names', withOptions({ roles: 'admin' })],
  ['Add `reduce`', withOptions({ finish: body }, defineMulticast)],
  ['experimentalDecorators', () => command({})({}, 'run', {})],
  [
    'Write @command({ ... })',
    () =>
      class {
        @command run() {}
      },
  ],
  [
    'neither static nor #private',
    () =>
      class {
        @command() static run() {}
      },
  ],
  [
    'not on a field',
    () =>
      class {
        @command() run = body
      },
  ],
  [
    'Keep one',
    () =>
      class {
        @migration a() {}
        @migration b() {}
      },
  ],
  [
    'The constructor called Date.now()',
    () =>
      applicationOf(
        @application({ name: 'a', version: 1 })
        class {
          at = Date.now()
        },
      ),
  ],
])('a faulty definition is told: %s', (text, define) => {
  expect(thrownBy(define)).toMatchObject({
    code: 'invalid-application',
    message: expect.stringContaining(text),
  })
})

test('the types are inferred under strict, and the examples in the manual compile', () => {
  const here = (path) => fileURLToPath(new URL(path, import.meta.url))
  const manual = readFileSync(here('../../docs/applications.md'), 'utf8')
  const examples = new Map(
    [...manual.matchAll(/```ts\n(import .*?)```/gs)].map(([, code], i) => [here(`example-${i}.ts`), code]),
  )
  expect(examples.size).toBeGreaterThan(1)
  const options = {
    strict: true,
    skipLibCheck: true,
    target: ts.ScriptTarget.ES2023,
    module: ts.ModuleKind.NodeNext,
    lib: ['lib.es2023.d.ts'],
    types: ['node'],
    paths: { byzgrove: [here('../../partitions/api.ts')] },
  }
  const compiler = ts.createCompilerHost(options)
  compiler.readFile = (path) => examples.get(path) ?? ts.sys.readFile(path)
  const roots = [here('inference.ts'), ...examples.keys()]
  const program = ts.createProgram(roots, options, compiler)
  const problems = roots.flatMap((root) => ts.getPreEmitDiagnostics(program, program.getSourceFile(root)))
  expect(ts.formatDiagnostics(problems, compiler)).toBe('')
})
