import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { Refusal } from '../../partitions/index.js'
import { loadApplication, loadModule } from '../../runtime/load-application.js'
import { host, thrownBy } from '../partitions/harness.js'
import { project } from './workers-support.js'

const COUNTER = `
import { application, command, table } from 'byzgrove'

@application({ name: 'counter', version: 3 })
export default class Counter {
  counts = table<number>('counts')

  @command({ writes: (id) => [id] })
  add(id: string): number {
    this.counts.set(id, (this.counts.get(id) ?? 0) + 1)
    return this.counts.get(id)!
  }
}
`

async function errorOf(files, name = 'app.ts') {
  const folder = project(files)
  const error = await loadApplication(join(folder, name)).then(
    () => expect.unreachable(),
    (error) => error,
  )
  expect(error.code).toBe('invalid-application')
  expect(error.message).not.toContain('\n')
  return error.message.replace(`${folder}/`, '')
}

test('a TypeScript file loads with nothing installed, and its folder is left as it was', async () => {
  const folder = project({ 'my "app" #1.ts': `\ufeff${COUNTER.replaceAll('\n', '\r\n')}` })
  const { application, source, bundle } = await loadApplication(join(folder, 'my "app" #1.ts'))
  expect(application).toMatchObject({ name: 'counter', version: 3 })
  expect(bundle.api).toBe('authoring')
  const { call } = host(source)
  expect([call('add', 'a'), call('add', 'a')]).toEqual([1, 2])
  expect(readdirSync(folder)).toEqual(['my "app" #1.ts'])
})

test('JavaScript may use the plain API, packages, CommonJS, top-level await and import.meta.url', async () => {
  const folder = project({
    'node_modules/old/index.js': `exports.base = (path) => require('node:path').basename(path)`,
    'app.mjs': `
      import { createRequire } from 'node:module'
      import { defineApplication, defineCommand } from 'byzgrove'
      import { base } from 'old'
      import { z } from 'zod'
      const require = createRequire(import.meta.url)
      const file = await Promise.resolve(base(import.meta.url) + require('node:path').sep)
      const greet = defineCommand({ args: [z.string()] }, (name) => file + name)
      export default defineApplication({ name: 'plain', version: 1, commands: { greet } })`,
  })
  const { call } = host((await loadApplication(join(folder, 'app.mjs'))).source)
  expect(call('greet', 'ann')).toBe('app.mjs/ann')
  expect(thrownBy(() => call('greet', 1)).code).toBe('invalid-arguments')
})

test("decorators are lowered under the user's target, and the user's path aliases work", async () => {
  const folder = project({
    'tsconfig.json': JSON.stringify({ compilerOptions: { target: 'ESNext', paths: { '#/*': ['./lib/*'] } } }),
    'lib/counter.ts': COUNTER,
    'app.ts': `export { default } from '#/counter.js'`,
  })
  expect((await loadApplication(join(folder, 'app.ts'))).application.name).toBe('counter')
})

test('byzgrove is the running copy, even if another is installed', async () => {
  const folder = project({
    'node_modules/byzgrove/index.js': `throw new Error('the wrong copy')`,
    'module.ts': `export { Refusal } from 'byzgrove'`,
  })
  expect((await loadModule(join(folder, 'module.ts'))).Refusal).toBe(Refusal)
})

test('modules load side by side and one after another', async () => {
  const load = async (n) => (await loadModule(join(project({ 'n.ts': `export const n = ${n}` }), 'n.ts'))).n
  expect(await Promise.all([1, 2, 3].map(load))).toEqual([1, 2, 3])
  expect(await load(4)).toBe(4)
})

test("randomness and clocks from Node's modules are guarded too", async () => {
  const folder = project({
    'app.js': `
      import crypto, { createHash, randomUUID } from 'node:crypto'
      import { defineApplication, defineCommand } from 'byzgrove'
      const commands = {
        named: defineCommand({}, () => randomUUID()),
        member: defineCommand({}, () => crypto.randomBytes(4)),
        clock: defineCommand({}, () => process.hrtime.bigint()),
        hash: defineCommand({}, () => createHash('sha256').update('').digest('hex').slice(0, 8)),
      }
      export default defineApplication({ name: 'node', version: 1, commands })`,
  })
  const { call } = host((await loadApplication(join(folder, 'app.js'))).source)
  expect(['named', 'member', 'clock'].map((name) => thrownBy(() => call(name)).code)).toEqual([
    'forbidden-random',
    'forbidden-random',
    'forbidden-clock',
  ])
  expect(call('hash')).toBe('e3b0c442')
  expect(process.hrtime.bigint()).toBeGreaterThan(0n)
})

test.each([
  ['a missing file', {}, 'app.ts: There is no such file.'],
  ['a folder', { 'app.ts/index.ts': COUNTER }, 'app.ts: This is not a file.'],
  ['a syntax error', { 'app.ts': `\nconst é = 'é' +;` }, 'app.ts:2:16: Unexpected ";"'],
  ['an error in an import', { 'app.ts': `import './lib/b.js'`, 'lib/b.ts': 'let let' }, 'lib/b.ts:1:5: '],
  ['a missing package', { 'app.ts': `import 'not-there'` }, 'app.ts:1:8: Could not resolve "not-there"'],
  ['no default export', { 'app.ts': COUNTER.replace('default ', '') }, 'app.ts: There is no default export.'],
  ['an unmarked class', { 'app.ts': 'export default class A {}' }, 'Mark it with @application'],
  ['a throw', { 'app.ts': `throw new Error('one\\ntwo')` }, 'app.ts: It threw while loading: one'],
  [
    'legacy decorators',
    { 'app.ts': COUNTER, 'tsconfig.json': '{ "compilerOptions": { "experimentalDecorators": true } }' },
    'Remove "experimentalDecorators" from tsconfig.json.',
  ],
])('%s gets one clear line', async (_, files, expected) => {
  expect(await errorOf(files)).toContain(expected)
})
