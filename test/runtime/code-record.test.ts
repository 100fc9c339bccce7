import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test, vi } from 'vitest'
import { stamped } from '../../runtime/code-digests.js'
import { guardCode } from '../../runtime/code-record.js'
import { loadApplication } from '../../runtime/load-application.js'
import { isSameCode } from '../../wire/index.js'
import { project } from './workers-support.js'

const APP = `
import { application, command, table } from 'byzgrove'
import { rate } from 'rates'
import * as z from 'zod'
import { FEE } from './fee.js'

@application({ name: 'bank', version: 1 })
export default class Bank {
  balances = table<number>('balances')

  @command({ writes: (id) => [id], args: [z.string()] })
  deposit(id: string): void {
    this.balances.set(id, rate - FEE)
  }
}
`
const FILES = { 'fee.ts': 'export const FEE = 0\n', 'node_modules/rates/index.js': 'exports.rate = 100\n' }

const load = (edits = {}, name = 'app.ts') =>
  loadApplication(join(project({ ...FILES, [name]: APP, ...edits }), name))

async function folderThatRan() {
  const folder = project({})
  guardCode(folder, 'one', [await load()], [], () => {}).onRun(1)
  const start = (release, accepted: string[] = [], log = () => {}) =>
    guardCode(folder, 'one', [release], accepted, log)
  return { folder, start }
}

test.each([
  ['its own file', { 'app.ts': APP.replace('rate - FEE', 'rate') }],
  ['a file that it imports', { 'fee.ts': 'export const FEE = 7\n' }],
  ['a package that it imports', { 'node_modules/rates/index.js': 'exports.rate = 93\n' }],
])('an edit to %s is refused until that very code is accepted', async (_name, edits) => {
  const { start } = await folderThatRan()
  const [first, edited, log] = [await load(), await load(edits), vi.fn()]
  expect(() => start(edited)).toThrow(`--accept-code ${edited.code.source}`)
  expect(() => start(edited, [first.code.source])).toThrow('has changed since version 1 first ran')
  start(edited, [edited.code.source], log)
  expect(log).toHaveBeenCalledWith('warn', expect.stringContaining('edited code'), expect.anything())
  expect(() => start(edited)).not.toThrow()
  expect(() => start(first)).toThrow('has changed')
})

test.each([
  ['another folder and file name', {}, 'moved/../bank-1.ts'],
  ['other line ends and a byte order mark', { 'app.ts': `\ufeff${APP.replaceAll('\n', '\r\n')}` }, 'app.ts'],
  [
    'a comment, a type and the layout',
    { 'fee.ts': '// None yet.\nexport const FEE: number =\n  0\n' },
    'app.ts',
  ],
])('%s make no edit', async (_name, edits, name) => {
  const { start } = await folderThatRan()
  const same = await load(edits, name)
  expect(() => start(same)).not.toThrow()
})

test.each<[string, string, (fee: number) => Record<string, string>]>([
  ['a query', "import fee from './fee.txt?raw'", (fee) => ({ 'fee.txt': `${fee}` })],
  [
    'attributes',
    "import one from './fee.json' with { type: 'json' }; import two from './fee.json'; const fee = one + two",
    (fee) => ({ 'fee.json': `${fee}` }),
  ],
  [
    'a pattern',
    "const fee = require(`./fees/${String('a')}.js`)",
    (fee) => ({ 'fees/a.js': `module.exports = ${fee}` }),
  ],
  [
    '`import()`',
    "const { fee } = await import('./late.js')",
    (fee) => ({ 'late.js': `export const fee = ${fee}` }),
  ],
  [
    "the project's own options",
    "import { fee } from './old/fee.js'",
    (fee) => ({
      'old/fee.ts': `export const fee = new (class { of(_: number) { return ${fee} } })().of(0)\nclass A { m(@(() => {}) _: number) {} }`,
      'old/tsconfig.json': '{ "compilerOptions": { "experimentalDecorators": true } }',
    }),
  ],
])('a file that is imported with %s loads, and an edit to it is seen', async (_name, head, filesFor) => {
  const app = APP.replace("import { FEE } from './fee.js'", `${head}\nconst FEE = Number(fee)`)
  const [first, moved, edited] = await Promise.all(
    [1, 1, 2].map((fee) => load({ 'app.ts': app, ...filesFor(fee) })),
  )
  expect([isSameCode(first.code, moved.code), isSameCode(first.code, edited.code)]).toEqual([true, false])
})

test('code that has passed a trial is held until the trial has ended', async () => {
  const { start } = await folderThatRan()
  const second = APP.replace('version: 1', 'version: 2')
  const [tried, edited] = await Promise.all(
    [second, second.replace('- FEE', '+ FEE')].map((app) => load({ 'app.ts': app })),
  )
  const guard = start(tried)
  guard.onVouching(2, 10)
  guard.review({ position: 4, pendingVersion: undefined })
  guard.review({ position: 12, pendingVersion: 2 })
  expect(() => start(edited)).toThrow('has changed')
  guard.review({ position: 13, pendingVersion: undefined })
  expect(() => start(edited)).not.toThrow()
})

test('a version that has not run may be edited, and another incarnation starts afresh', async () => {
  const { folder, start } = await folderThatRan()
  const second = APP.replace('version: 1', 'version: 2')
  start(await load({ 'app.ts': second }))
  const mended = await load({ 'app.ts': second.replace('- FEE', '+ FEE') })
  expect(() => start(mended)).not.toThrow()
  const edited = await load({ 'fee.ts': 'export const FEE = 7\n' })
  expect(() => guardCode(folder, 'two', [edited], [], () => {})).not.toThrow()
})

test('a file that was generated from some code passes for it, until it is edited', async () => {
  const { code } = await load()
  const text = stamped(APP.replace('rate - FEE', '100'), code)
  expect((await load({ 'app.ts': text })).code).toEqual(code)
  expect((await load({ 'app.ts': text.replace('100', '93') })).code.compiled).not.toBe(code.compiled)
})

test.each(['', '{', '[]', '{"incarnation":"one","digests":{},"code":{"1":5}}'])(
  'a record of %j is refused by name',
  async (text) => {
    const { folder, start } = await folderThatRan()
    writeFileSync(join(folder, 'code.json'), text)
    const release = await load()
    expect(() => start(release)).toThrow(/code\.json/)
  },
)
