import { expect, test } from 'vitest'
import {
  action,
  application,
  callOut,
  command,
  context,
  effect,
  followUp,
  saga,
  schedule,
} from '../../partitions/index.js'
import { codeOf, Counters, HUB, startCluster, times, TWO_GROUPS } from './support.js'

const slow = effect('slow', async (text: string) => text.length, { timeoutMs: 600_000 })

@application({ name: 'counters', version: 1, effects: [slow] })
class Busy extends Counters {
  @command({ writes: (id) => [id], callsOut: true })
  arm(id: string, inMs: number, how: string, ...args: unknown[]) {
    schedule(id, context().now + inMs, this[how], args)
  }

  @command({ writes: (keys) => keys, callsOut: true })
  send(keys: string[], length: number): void {
    for (const key of keys) this.add(key)
    return callOut(slow, 'x'.repeat(length), this.sent)
  }

  @command({ roles: [] })
  sent() {}

  @command({ writes: (keys) => keys, callsOut: true })
  note(keys: string[]) {
    for (const key of keys) this.add(key)
  }

  @command({ callsOut: true })
  slowSaga(): void {
    return saga([[{ run: action(slow, 'x') }]], this.sent)
  }

  @command({ writes: (key) => [key], callsOut: true })
  follow(_key: string, count: number, delayMs: number, how: string, ...args: unknown[]) {
    while (count-- > 0) followUp(this[how], args, { delayMs })
  }

  @command({ writes: (key) => [key], callsOut: true })
  addSoon(key: string) {
    followUp(this.addFound, [key])
  }

  @command({ discover: true, roles: [] })
  addFound(key: string) {
    this.add(key)
  }
}

/** No effect ever answers. */
function start(tree?: object, tuning?: object) {
  const cluster = startCluster(Busy, { tree, tuning })
  cluster.world.outside = () => () => {}
  return cluster
}

async function expectOthersToRun({ call, simulation }) {
  await Promise.all([
    call.arm('bell', 100, 'add', 'bell'),
    call.arm('bang', 100, 'addEach', ['bang']),
    call.arm('buzz', 100, 'note', ['buzz']),
    call.addSoon('book'),
  ])
  await simulation.advance(1000)
  expect(await Promise.all(['bell', 'bang', 'buzz', 'book'].map((key) => call.get(key)))).toEqual([
    1, 1, 1, 1,
  ])
}

test('calls that wait for a partition that is down hold up no timer, and no second try', async () => {
  const cluster = start(TWO_GROUPS)
  cluster.simulation.crash('west')
  for (const { call } of times(4, () => cluster.simulation.client()))
    for (let n = 0; n < 275; n++) void codeOf(call.send([`a${n}`, `z${n}`], 1))
  await cluster.simulation.advance(1000)
  await expectOthersToRun(cluster)
})

test.each([
  ['slow effects of calls', 0, ['send', ['ann'], 1], 1],
  ['sagas of calls', 0, ['slowSaga'], 2],
  ['sagas that were delayed', 10, ['slowSaga'], 2],
] as const)('nor do thousands of %s', async (_what, delayMs, command, tasksEach) => {
  const cluster = start()
  await Promise.all(times(260, () => cluster.call.follow('ann', 32, delayMs, ...command)))
  await cluster.until('all have begun', () => cluster.reportOf('main-1').tasks === 260 * 32 * tasksEach)
  await expectOthersToRun(cluster)
})

test('timers that start large effects leave room for calls', async () => {
  const { call, simulation } = start()
  await Promise.all(times(360, (n) => call.arm(`a${n}`, n < 60 ? 1000 : 2000, 'send', ['ann'], 250_000)))
  await simulation.advance(3000)
  expect(await codeOf(call.note(['bob']))).toBe('ok')
  expect(await call.get('ann')).toBeGreaterThan(60)
})

const LARGE = ['send', ['ann', 'zoe'], 250_000] as const

test.each([
  ['timers', (call, n) => call.arm(`a${n}`, 1000, ...LARGE)],
  ['delayed follow-ups', (call, n) => call.follow(`a${n}`, 1, 1000 + 10 * n, ...LARGE)],
  ['the follow-ups of timers', (call, n) => call.arm(`a${n}`, 1000, 'follow', `a${n}`, 1, 0, ...LARGE)],
])('so do %s that enter at another group, also after it restarts', async (_what, begin) => {
  const { call, simulation } = start(HUB)
  await Promise.all(times(300, (n) => begin(call, n)))
  await simulation.advance(5000)
  expect(await call.get('zoe')).toBeGreaterThan(270)
  expect(await codeOf(call.note(['bob', 'yan']))).toBe('ok')
  simulation.crash('hub')
  simulation.restart('hub')
  expect(await codeOf(call.note(['bob', 'yan']))).toBe('ok')
})

test('and timers that had to wait for a key', async () => {
  const { call, simulation, drop } = start(TWO_GROUPS)
  await Promise.all(times(300, (n) => call.arm(`a${n}`, 1000, 'send', ['ann'], 250_000)))
  await call.add('zoe')
  const heal = drop((message) => message.kind === 'parcel')
  const moved = call.move('zoe', 'ann', 1)
  await simulation.advance(2000)
  heal()
  await moved
  await simulation.advance(3000)
  expect(await call.get('ann')).toBeGreaterThan(270)
  expect(await codeOf(call.note(['bob']))).toBe('ok')
})

test('a replica that starts from a checkpoint knows what timers have reserved', async () => {
  const { call, simulation, world, fillLog, until } = start(TWO_GROUPS, { checkpointBatches: 8 })
  const reserved = () => {
    const { foreground, background } = world.host('east-1').replica!.applier.machine!['parts'].agenda.tasks
    return [foreground.reserved, background.reserved]
  }
  await Promise.all(times(3, (n) => call.arm(`a${n}`, 1000, 'note', [`b${n}`, `z${n}`])))
  simulation.crash('west')
  await simulation.advance(2000)
  await fillLog(40)
  simulation.crash('east-1')
  simulation.restart('east-1')
  await simulation.advance(1000)
  expect(reserved()).toEqual([0, 3])
  simulation.restart('west')
  await until('they have run', () => reserved().every((count) => count === 0))
})
