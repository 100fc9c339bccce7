import { readdirSync } from 'node:fs'
import { basename, join } from 'node:path'
import { expect, test } from 'vitest'
import { adviceOn } from '../../cli/advice.js'
import { readClusterFile } from '../../config/index.js'
import { loadApplication } from '../../runtime/load-application.js'
import { findModuleState } from '../../runtime/source/module-state.js'
import { project } from './workers-support.js'

const ROOT = join(import.meta.dirname, '../..')

/** `top` is on line 2, and `body` on line 4. */
const app = (top, body) => `import { application, callOut, command, effect, table } from 'byzgrove'
${top}
@application({ name: 'a', version: 1 }) export default class App {
  @command() run(given) { ${body} }
}`

async function found(files) {
  const folder = project(files)
  const changes = await findModuleState(Object.keys(files).map((name) => join(folder, name)))
  return changes.map(({ path, line, name }) => `${basename(path)}:${line} ${name}`)
}

test.each([
  ['let n = 0', 'n++; n += 1', '4 n'],
  ['export var last', '[last] = given', '4 last'],
  ['let cache', 'return (cache ??= new Map())', '4 cache'],
  ['let key', 'for (key in given);', '4 key'],
  ['let n = 0', '{ let n } given.forEach(() => (n as number)--)', '4 n'],
  ['let n = 0; const next = () => bump(); function bump() { return ++n }', 'return next()', '2 n'],
  ['const seen = new Set<string>()', 'seen.add(given)', '4 seen'],
  ['const byId = new Map() as Map<string, number>', 'byId?.delete(given)', '4 byId'],
  ['const log: string[] = []', 'log.push(given)', '4 log'],
  ['const slots = new Uint8Array(4)', 'slots[0] = 1', '4 slots'],
  ['const totals = {}', 'totals[given].sum += 1', '4 totals'],
  ['const totals = {}', 'delete totals[given]', '4 totals'],
  ['const totals = {}', 'Object.assign(totals, given)', '4 totals'],
  ['const state = { rows: [] }', 'state.rows.push(1)', '4 state.rows'],
  ['const ids = { last: 0, next() { return ++this.last } }', 'return ids.next()', '2 this'],
  ['class Ids { static last = 0 }', 'Ids.last++', '4 Ids.last'],
  ['class Ids { static #last = 0; static next() { return ++this.#last } }', 'Ids.next()', '2 this.#last'],
  ['class Ids { static all = new Map() }', 'Ids.all.set(1, 2)', '4 Ids.all'],
  ['let made = 0; class Row { id = made++ }', 'new Row()', '2 made'],
])('`%s` with `%s` is reported', async (top, body, expected) => {
  expect(await found({ 'a.ts': app(top, body) })).toEqual([`a.ts:${expected}`])
})

test.each([
  [
    `const t = table('t'), all = { t, u: table('u') }`,
    't.set(1, 2); t.delete(1); all.u.set(1, 2); all.t.delete(1)',
  ],
  [
    'const RATES = new Map([[1, 2]]), LIST = [2, 1]',
    'RATES.get(1); return [...LIST].sort().concat(LIST.toSorted())',
  ],
  ['const ROW = { n: 0 }', 'const row = { ...ROW }; row.n++; Object.assign({}, ROW); given.ROW = 1'],
  [
    'let given = 0, n = 0, i, e',
    'given++; if (given) { var n } n++; for (let i = 0; ; i++) try {} catch (e) { e = 1 }',
  ],
  ['const rows = []', 'const { rows } = given; rows.push(1); return [[]].map((rows) => rows.pop())'],
  [
    'const M = new Map(); for (const n of [1]) M.set(n, n); [2].forEach((n) => M.set(n, n))',
    'return M.get(1)',
  ],
  ['let id = 0; const make = () => ({ id: id++ }), FIRST = make()', 'return FIRST.id'],
  [
    `let token; const renew = () => (token = 1), pay = effect('pay', async () => token ?? renew())`,
    'return callOut(pay, 1, this.run)',
  ],
  ['let calls = 0; const api = { pure: () => 1, impure() { calls++ } }', 'return api.pure()'],
  ['let url; export function configure(to) { url = to }', 'return { configure: 1 }.configure'],
  ['class Sum { n = 0; add() { this.n++ } static of() { return new Sum() } }', 'Sum.of().add()'],
  [`import { client } from 'library'; const a = b, b = a`, 'client.set(1); client.n = 1; a.n = 1'],
])('`%s` with `%s` is not', async (top, body) => {
  expect(await found({ 'a.ts': app(top, body) })).toEqual([])
})

test('it follows imports, the plain API under other names, declarations and base classes', async () => {
  const files = {
    'a.js': `import { defineCommand as cmd } from 'byzgrove'
      import * as lib from './lib'
      import Base from './base.js'
      let routed = 0
      const W = { writes: () => [routed++] }
      export const put = cmd(W, () => { lib.renamed(); lib.shared.push(1); new Base() })`,
    'lib/index.ts': `export * from './ids.js'\nexport * from './index.js'\nexport { next as renamed } from './ids.js'`,
    'lib/ids.ts': `let id = 0, other = 0\nexport const shared = [], next = () => id++\nexport const unused = () => other++`,
    'base.ts': `class Root { static n; m() { Root.n = 1 } }\nexport default class extends Root {}`,
  }
  expect(await found(files)).toEqual([
    'a.js:5 routed',
    'a.js:6 lib.shared',
    'ids.ts:2 id',
    'base.ts:1 Root.n',
  ])
})

test('the warning gives the place and a remedy, once, and leaves packages alone', async () => {
  const folder = project({
    'a.ts': app(`import next from 'ids'; let n = 0`, 'return next() + n++'),
    'node_modules/ids/index.js': 'let id = 0; export default () => id++',
  })
  const release = await loadApplication(join(folder, 'a.ts'))
  expect([...(await adviceOn([release, release]))]).toEqual([
    expect.stringMatching(/a\.ts:4: A command changes n, .* Keep it in a table/),
  ])
})

test('the examples and the template draw no warning', async () => {
  const folders = readdirSync(join(ROOT, 'examples'), { withFileTypes: true }).filter((each) =>
    each.isDirectory(),
  )
  const apps = [...folders.map(({ name }) => `examples/${name}`), 'template'].flatMap(
    (folder) => readClusterFile(join(ROOT, folder, 'cluster.yaml')).file.apps,
  )
  expect(apps.length).toBeGreaterThan(7)
  expect([...(await adviceOn(await Promise.all(apps.map((path) => loadApplication(path)))))]).toEqual([])
})
