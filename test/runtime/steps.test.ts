/** The limit on steps, with an application that the loader has counted. */
import { join } from 'node:path'
import { beforeAll, expect, test } from 'vitest'
import {
  applicationOf,
  defineApplication,
  defineCommand,
  type ApplicationSource,
} from '../../partitions/index.js'
import { loadApplication } from '../../runtime/load-application.js'
import { codeOf, settingsOf, startCluster, TWO_GROUPS, upgradeTo } from '../replica/support.js'
import { project } from './workers-support.js'

const source = (version: number, more = '') => `
import { application, command, followUp, migration, multicast, table } from 'byzgrove'

const spin = (turns) => { for (let turn = 0; turn < turns; turn++); }
/** Clients run declarations too, and have no limit. */
const onReplica = () => globalThis[Symbol.for('byzgrove.running.1')].scope.maxSteps < Infinity

@application({ name: 'steps', version: ${version} })
export default class Steps {
  cells = table('cells')

  @command({ writes: (key) => [key] })
  spin(key, turns) { this.cells.set(key, turns); spin(turns) }

  @command({ reads: (key) => [key] })
  get(key) { return this.cells.get(key) }

  @command({ maxSteps: 300_000 })
  spinLonger(turns) { spin(turns) }

  @command()
  persist() {
    for (;;) {
      try { spin(Infinity) } catch {} finally { try { spin(Infinity) } finally { continue } }
    }
  }

  @command()
  swallow() { try { spin(Infinity) } catch { return 'caught' } }

  @command()
  branch() { try { this.branch() } finally { this.branch() } }

  @command({ writes: (key) => [key] })
  fill(key, length) { this.cells.set(key, 'x'.repeat(length)) }

  @command({ writes: (key, turns) => (onReplica() && spin(turns), [key]) })
  declare(key, turns) {}

  @command({ callsOut: true })
  plan(turns) { for (let count = 0; count < 2; count++) followUp(this.declareAnywhere, [turns]) }

  @command({ writes: (turns) => (spin(turns), ['a']) })
  declareAnywhere(turns) {}

  @multicast({ reduce: ([turns]) => (spin(turns), turns) })
  reduce(turns) { return turns }
  ${more}
}`

const load = async (text: string) =>
  (await loadApplication(join(project({ 'app.ts': text }), 'app.ts'))).source as ApplicationSource &
    (new () => never)

let Steps
beforeAll(async () => void (Steps = await load(source(1))))

const LIMIT = 100_000
const limited = (more = {}) => startCluster(Steps, { tree: TWO_GROUPS, tuning: { maxSteps: LIMIT }, ...more })

test('a body fails at exactly the same step on the main thread and on workers, and leaves nothing', async () => {
  const { call } = limited({
    prepare: (world) => world.hosts.forEach((host, place) => (host.workers = place % 3)),
  })
  let [passes, fails] = [0, LIMIT]
  while (fails - passes > 1) {
    const turns = Math.floor((passes + fails) / 2)
    if ((await codeOf(call.spin('a', turns))) === 'ok') passes = turns
    else fails = turns
  }
  expect([await codeOf(call.spin('a', fails)), await call.get('a')]).toEqual(['out-of-steps', passes])
  // Two calls, and a write of 13 bytes.
  expect(LIMIT - passes).toBe(2 + 200 + 13)
})

test.each(['persist', 'swallow', 'branch'])('catching the error does not help %s', async (name) => {
  expect(await codeOf(limited().call[name]())).toBe('out-of-steps')
})

test('a command can ask for more', async () => {
  const { call } = limited()
  expect([await codeOf(call.spinLonger(250_000)), await codeOf(call.spinLonger(350_000))]).toEqual([
    'ok',
    'out-of-steps',
  ])
})

test('table operations are charged by their bytes', async () => {
  const { call } = limited()
  expect([await codeOf(call.fill('a', LIMIT - 1000)), await codeOf(call.fill('a', LIMIT))]).toEqual([
    'ok',
    'out-of-steps',
  ])
})

test('declarations and reducers are limited too, and those that a body runs use its steps', async () => {
  const { call } = limited()
  const codes = (command) =>
    Promise.all([LIMIT / 4, 0.75 * LIMIT, Infinity].map((turns) => codeOf(command(turns))))
  expect(await codes((turns) => call.declare('a', turns))).toEqual(['ok', 'ok', 'out-of-steps'])
  expect(await codes(call.reduce)).toEqual(['ok', 'ok', 'result-unavailable'])
  expect(await codes(call.plan)).toEqual(['ok', 'out-of-steps', 'out-of-steps'])
})

test.each([
  [50 * LIMIT, 'ok'],
  [Infinity, 'out-of-steps'],
])('a migration gets far more: with %d turns it ends with %s', async (turns, code) => {
  const next = await load(source(2, `@migration migrate() { spin(${turns}) }`))
  const { change, call } = limited({ versions: [Steps, next] })
  expect([await codeOf(change('east', upgradeTo(2))), await codeOf(call.spin('z', 1))]).toEqual([code, 'ok'])
})

test("a cluster from level 1 has no limit, not even a command's own, until one is tuned", async () => {
  const cluster = limited({ level: 1 })
  const { call, change } = cluster
  const codes = async () => [await codeOf(call.spin('z', 2 * LIMIT)), await codeOf(call.spinLonger(350_000))]
  expect(await codes()).toEqual(['ok', 'ok'])
  await change('east', settingsOf(cluster, 1, { maxSteps: undefined }))
  expect(await codes()).toEqual(['ok', 'ok'])
  await change('east', settingsOf(cluster, 2, { maxSteps: LIMIT }))
  await cluster.simulation.advance(1000)
  expect(await codes()).toEqual(['out-of-steps', 'out-of-steps'])
})

test.each([0, 1.5, '9', Infinity])('a command cannot have %o as its maxSteps', (maxSteps) => {
  const commands = { run: defineCommand({ maxSteps: maxSteps as number }, () => {}) }
  expect(() => applicationOf(defineApplication({ name: 'x', version: 1, commands }))).toThrow(
    '`maxSteps` of run must be a whole number from 1.',
  )
})
