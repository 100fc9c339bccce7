/** The exact counts here are fixed with the protocol level. If one changes, replicas of two releases can disagree. */
import { symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { flatten } from '../../cli/deploy/release.js'
import { digestCode } from '../../runtime/code-digests.js'
import { buildApplication, loadModule } from '../../runtime/load-application.js'
import { countSteps } from '../../runtime/source/count-steps.js'
import * as testing from '../../testing.js'
import { project } from './workers-support.js'

const METER = Symbol.for('byzgrove.steps.1')
afterEach(() => vi.unstubAllGlobals())

let loads = 0

/** Loads a module with a meter of its own, and gives what its `run` returns and the steps that this takes. */
async function measureAt(path, load = loadModule) {
  const meter = { left: 1e9, refill() {} }
  vi.stubGlobal(METER, meter)
  const { run } = await load(path)
  const before = meter.left
  return [await run(), before - meter.left]
}

/** Equal bundles are evaluated only once, so each is made to differ. */
function measure(files, entry = Object.keys(files)[0]) {
  const unique = `\n;globalThis.loads = ${++loads}`
  return measureAt(join(project({ ...files, [entry]: files[entry] + unique }), entry))
}

describe('the steps, with one for `run` itself, of', () => {
  test.each([
    ['nothing', 'return 1', 1, 1],
    ['for', 'let n = 0; for (let i = 0; i < 5; i++) { n++ } return n', 5, 6],
    ['a loop that never starts', 'while (false) {} return 0', 0, 1],
    [
      'for...of and for...in',
      'let s = ""; for (const x of "ab") s += x; for (const k in [7]) s += k; return s',
      'ab0',
      4,
    ],
    ['for await', 'for await (const x of [1, 2]) ; return 0', 0, 3],
    ['do', 'let n = 0; do n++\nwhile (n < 3) return n', 3, 4],
    ['an empty body', 'let n = 0; while (++n < 4); return n', 4, 4],
    [
      'nested loops without braces',
      'let n = 0; for (const a of "ab") for (const b of "abc") n++\nreturn n',
      6,
      9,
    ],
    ['a loop before else', 'let n = 0; if (n) while (n) n--; else n = 9; return n', 9, 1],
    ['labels', 'let n = 0; a: for (const x of "abc") b: for (;;) { n++; continue a } return n', 3, 7],
    ['recursion', 'function f(n) { return n ? f(n - 1) : 0 } return f(3)', 0, 5],
    ['callbacks of built-ins', 'return [1, 2, 3].map((x) => x * 2).length', 3, 4],
    ['curried arrows', 'const f = (a) => (b) => ({ a, b }); return f(1)(2)', { a: 1, b: 2 }, 3],
    ['an arrow over lines', 'const f = () => // why\n (\n1, 2\n)\nreturn f()', 2, 2],
    [
      'an arrow before a bracket',
      'let n = 0; const f = () => () => {}\n[1].forEach(() => n++); f(); return n',
      1,
      3,
    ],
    ['an arrow that ends in ++', 'let n = 0; const f = () => n++\n(f)()\nreturn n', 1, 2],
    [
      'arrows in a condition and a template',
      'const f = 1 ? (a: number): number => a : () => 0; return `${(() => f(4))()}`',
      '4',
      3,
    ],
    ['default parameters', 'const f = (g = () => 3) => g(); return f()', 3, 3],
    ['a generator', 'function* g() { yield 1; yield 2 } g(); return [...g()]', [1, 2], 2],
    [
      'methods and accessors',
      'const o = { m() {}, get a() { return 1 }, set a(v) {} }; o.m(); return (o.a = o.a)',
      1,
      4,
    ],
    [
      'private and static members',
      'class A { static { } static s() { return new A().#p() } #p() { return 2 } } return A.s()',
      2,
      3,
    ],
    [
      'constructors',
      'class A { constructor(public a) {} } class B extends A { c = 3; constructor(public b) { super(1) } } class C extends B {} return { ...new C(2) }',
      { a: 1, b: 2, c: 3 },
      3,
    ],
    [
      'overloads',
      'function f(a: string): 1\nfunction f(a: number): 1\nfunction f(a) { return 1 } abstract class A { abstract m(): void } return f(1)',
      1,
      2,
    ],
    [
      'what is lowered',
      'enum E { a, b } const d = (v) => v; @d class A { @d accessor x = E.b; @d m() {} } { using u = null } return new A().x',
      1,
      4,
    ],
    ['generic arrows and casts', 'const f = <T,>(a: T) => <T>a satisfies T as T; return f(1)', 1, 2],
    ['eval', 'return new Function("for (var i = 0; i < 9; i++); return i")()', 9, 1],
    [
      'names like the counter',
      'const __byzgroveSteps = 1, __byzgroveStep\\u0073_ = 2; return (() => __byzgroveSteps + 2)()',
      3,
      2,
    ],
  ])('%s', async (_, body, result, steps) => {
    expect(await measure({ 'a.ts': `export async function run() {${body}\n}` })).toEqual([result, steps])
  })
})

test.each([
  ['a.cjs', `exports.run = require('./b.cjs')`, { 'b.cjs': `module.exports = () => 1\nreturn` }, 1, 1],
  ['a.mjs', `#!/usr/bin/env node\nexport const run = () => 1`, {}, 1, 1],
  ['a.ts', `\ufeff// é😀\r\nexport const run = () =>\r\n  '😀é'\r\n`, {}, '😀é', 1],
  ['a.js', `export const Symbol = 1, run = () => Symbol`, {}, 1, 1],
  [
    'a.tsx',
    `/** @jsx h */ const h = (_, { f }) => f(); export const run = () => <a f={() => 5}>it's</a>`,
    {},
    5,
    3,
  ],
  ['a.jsx', `/** @jsx h */ const h = () => 5; export const run = () => <a />`, {}, 5, 2],
  [
    'a.cts',
    `import b = require('./b.cts'); export const run = () => b()`,
    { 'b.cts': `export = () => 2` },
    2,
    2,
  ],
  ['a.js', `export { run } from './b.cjs'`, { 'b.cjs': `var n = 1 <!-- old\nexports.run = () => n` }, 1, 1],
  [
    'a.js',
    `import b from './b.json' assert { type: 'json' }; export const run = () => b`,
    { 'b.json': '7' },
    7,
    1,
  ],
  [
    'a.js',
    `import b from './b.js' with { type: 'text' }; export const run = () => b`,
    { 'b.js': '() => 1' },
    '() => 1',
    1,
  ],
  ['a.ts', `const d = { e: () => () => {} }; export @d.e() class A {} export const run = () => 1`, {}, 1, 1],
  [
    'a.ts',
    `const d = [() => {}], e = { f: d[0] }; @e!.f export class A {} export const run = () => 1`,
    {},
    1,
    1,
  ],
  ['a.ts', `type T = { a b }; export const run = () => { for (const x of 'ab'); return 1 }`, {}, 1, 3],
])('%s loads and is counted: %j', async (name, text, others, result, steps) => {
  expect(await measure({ [name]: text, ...others })).toEqual([result, steps])
})

test('directives stay first, and lines keep their numbers', async () => {
  const source = `return function () {\r\n  'a'\n  'use strict'\n  for (const x of [1])\n    return this\n}`
  const { text, names } = await countSteps(source, 'js')
  expect(text.split('\n').map((line) => line.includes('return this'))).toEqual([
    false,
    false,
    false,
    false,
    true,
    false,
  ])
  const meter = { left: 9 }
  expect(new Function(names[0], text)(meter)()).toBeUndefined()
  expect(meter.left).toBe(7)
})

test('bytes that are not UTF-8 are read as esbuild reads them', async () => {
  const folder = project({})
  const bytes = Buffer.from(`export const run = () => 'caf\xe9\xa0'`, 'latin1')
  writeFileSync(join(folder, 'own.js'), bytes)
  const { transform } = await import('esbuild')
  const plain = await import(`data:text/javascript,${encodeURIComponent((await transform(bytes)).code)}`)
  expect(await measureAt(join(folder, 'own.js'))).toEqual([plain.run(), 1])
})

const LOOP = (rounds) => `export default function () { for (let i = 1; i < ${rounds}; i++); }`
const MIXED = {
  'app/main.ts': `
    import near from '../near.js'
    import vendored from '../node_modules/vendored/index.js'
    import library from 'library'
    import alias from '#/alias.js'
    import { z } from 'zod'
    const twice = (method) => function () { method(); method() }
    class A { @twice m() {} }
    export async function run(name = 'one') {
      for (const each of [near, vendored, library, alias, (await import(\`./more/\${name}.js\`)).default]) each()
      new A().m()
      return z.array(z.number()).parse([1])
    }`,
  'near.js': LOOP(100),
  'app/more/one.js': LOOP(1000),
  'node_modules/vendored/index.js': LOOP(10_000),
  'node_modules/library/index.js': `export { default } from './inner.js'`,
  'node_modules/library/inner.js': LOOP(100_000),
  'lib/alias.js': LOOP(1_000_000),
  'tsconfig.json': JSON.stringify({ compilerOptions: { paths: { '#/*': ['./lib/*'] } } }),
}
const MIXED_STEPS = 11_109

test('only what the entry reaches by paths is counted, wherever it lies', async () => {
  expect(await measure(MIXED)).toEqual([[1], MIXED_STEPS])
  const folder = project(MIXED)
  const link = join(project({}), 'link')
  symlinkSync(join(folder, 'app'), link)
  expect(await measureAt(join(link, 'main.ts'))).toEqual([[1], MIXED_STEPS])
  const absolute = `export { default as run } from ${JSON.stringify(join(folder, 'near.js'))}`
  expect(await measure({ 'a.js': absolute })).toEqual([undefined, 100])
})

test('the file that `deploy` ships takes the same steps, also with CRLF or when a client imports it', async () => {
  const flat = await flatten(join(project(MIXED), 'app/main.ts'))
  const folder = project({ 'app.mjs': flat, 'crlf.mjs': flat.replaceAll('\n', '\r\n') })
  for (const name of ['app.mjs', 'crlf.mjs'])
    expect(await measureAt(join(folder, name))).toEqual([[1], MIXED_STEPS])
  const imported = await measureAt(join(folder, 'app.mjs'), (path) => import(pathToFileURL(path).href))
  expect(imported).toEqual([[1], MIXED_STEPS])
})

test('the digests of code are those of the files as written, with all of its packages', async () => {
  const folder = project({
    ...MIXED,
    'a.js': `import './app/main.ts'; import 'core-js'`,
    'node_modules/core-js/index.js': '',
  })
  const path = join(folder, 'a.js')
  const { build } = await import('esbuild')
  const options = {
    entryPoints: [path],
    absWorkingDir: folder,
    external: ['zod'],
    bundle: true,
    write: false,
    metafile: true,
  }
  const { code } = await buildApplication(path)
  expect(code).toEqual(await digestCode(path, (await build(options)).metafile))
  writeFileSync(join(folder, 'node_modules/core-js/index.js'), 'globalThis.edited = true')
  expect((await buildApplication(path)).code.source).not.toBe(code.source)
})

test('a bundle makes the meter if there is none, and asks it for more whenever it runs out', async () => {
  vi.stubGlobal(METER, undefined)
  const { default: run } = await loadModule(join(project({ 'a.js': LOOP(5) }), 'a.js'))
  run()
  expect(globalThis[METER].left).toBe(2 ** 24 - 4)
  Object.assign(globalThis[METER], { left: 4, refill: () => expect.unreachable('out of steps') })
  expect(run).toThrow('out of steps')
})

test('a mistake after a counter is reported at its own column', async () => {
  const path = join(project({ 'a.ts': `\nconst é = () => 1, f = () => import('./gone.js')` }), 'a.ts')
  await expect(loadModule(path)).rejects.toThrow(`${path}:2:37: Could not resolve "./gone.js"`)
})

test('`loadApplication` of byzgrove/testing gives a class with its steps counted, which `simulate` runs', async () => {
  const app = `
    import { application, command } from 'byzgrove'
    @application({ name: 'spin', version: 1 })
    export default class { @command() spin(n: number) { while (n > 0) n--; return n } }`
  const path = join(project({ 'app.ts': app }), 'app.ts')
  const Spin = await testing.loadApplication(path)
  const meter = globalThis[METER]
  meter.left = 5000
  new Spin().spin(1000)
  expect(meter.left).toBe(3999)
  const cluster = await testing.simulate(Spin)
  expect(await cluster.client().call.spin(1000)).toBe(0)
  await cluster.close()
})

test('`simulate` ends an endless loop in such a class as a cluster would', async () => {
  const app = `
    import { application, command } from 'byzgrove'
    @application({ name: 'spin', version: 1 })
    export default class { @command({ maxSteps: 50_000 }) spin(n: number) { while (n !== 0) n--; return n } }`
  const Spin = await testing.loadApplication(join(project({ 'app.ts': app }), 'app.ts'))
  const cluster = await testing.simulate(Spin)
  const { call } = cluster.client()
  await expect(call.spin(-1)).rejects.toMatchObject({ code: 'out-of-steps' })
  expect(await call.spin(1000)).toBe(0)
  await cluster.close()
})
