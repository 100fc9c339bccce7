import { describe, expect, test } from 'vitest'
import * as z from 'zod'
import {
  application,
  cancel,
  command,
  context,
  followUp,
  multicast,
  range,
  Refusal,
  schedule,
  table,
} from '../../partitions/index.js'
import { simulate } from '../../sim/simulate.js'
import { HUB, ONE_GROUP, startCluster } from './support.js'

const [HOUR_MS, DAY_MS] = [3_600_000, 86_400_000]

function alarmsAt(version: number) {
  @application({ name: 'alarms', version })
  class Alarms {
    rung = table<number[]>('rung')
    flags = table<boolean>('flags')

    @command({ writes: (id) => [id], callsOut: true })
    arm(id: string, inMs: number, how: string, target: string, everyMs?: number) {
      schedule(id, context().now + inMs, this[how], [target], { everyMs })
      return context().now + inMs
    }

    @command({ writes: (id) => [range([id], [id, Infinity])], callsOut: true })
    armMany(id: string, count: number, inMs: number) {
      while (count-- > 0) schedule([id, count], context().now + inMs, this.move, [id, `z${id}`])
    }

    @command({ writes: (id, other) => [id, other], callsOut: true })
    disarm(id: string, other: string) {
      this.flags.set(other, true)
      return cancel(id)
    }

    @command({ writes: (id) => [id], callsOut: true })
    armAndRefuse(id: string) {
      schedule(id, 0, this.ring, [id])
      throw new Refusal('no')
    }

    @command({ callsOut: true })
    armUndeclared(id: string) {
      schedule(id, 0, this.ring, [id])
    }

    @command({ writes: (id) => [id] })
    armWithoutCallingOut(id: string) {
      schedule(id, 0, this.ring, [id])
    }

    @command({ callsOut: true })
    delay(id: string, count: number, delayMs: number) {
      while (count-- > 0) followUp(this.ring, [id], { delayMs })
    }

    @command({ writes: (id) => [id], roles: [] })
    ring(id: string) {
      this.rung.set(id, [...this.times(id), context().now])
    }

    @command({ args: [z.string().transform((id) => `${id}!`)], discover: true, roles: [] })
    ringFound(id: string) {
      this.ring(id)
    }

    @command({ writes: (id) => [id], callsOut: true, roles: [] })
    ringAgain(id: string) {
      this.ring(id)
      if (this.times(id).length < 20) schedule(id, context().now + 100, this.ringAgain, [id])
    }

    @command({ writes: (id) => [id], roles: [] })
    ringUnlessFlagged(id: string) {
      if (this.flags.has(id)) throw new Refusal('flagged')
      this.ring(id)
    }

    @multicast({ roles: [], writes: () => ['a', 'z'] })
    ringEach(_id: string) {
      for (const id of ['a', 'z']) if (context().owns(id)) this.ring(id)
    }

    @command({ writes: (from, to) => [from, to], roles: [] })
    move(_from: string, to: string) {
      this.rung.set(to, [(this.times(to)[0] ?? 0) + 1])
    }

    @command({ reads: (id) => [id] })
    times(id: string) {
      return this.rung.get(id) ?? []
    }
  }
  return Alarms
}
const Alarms = alarmsAt(1)

async function timersOf(client) {
  await using snapshot = await client.snapshot()
  const timers = []
  for await (const timer of snapshot.timers()) timers.push(timer)
  return timers
}

describe.each([
  ['one group', ONE_GROUP],
  ['a hub', HUB],
])('on %s', (_name, tree) => {
  test('a timer runs once, at its time, through a loss of power, and a later one takes its place', async () => {
    const { call, client, simulation } = startCluster(Alarms, { tree })
    await call.arm('ann', 1000, 'ring', 'replaced')
    const atMs = await call.arm('ann', 5000, 'ring', 'zoe')
    expect(await timersOf(client)).toEqual([
      { id: 'ann', command: 'ring', args: ['zoe'], atMs, isWaiting: true },
    ])
    for (const id of simulation.replicas) simulation.crash(id)
    for (const id of simulation.replicas) simulation.restart(id)
    await simulation.advance(10_000)
    const [times, replaced] = [await call.times('zoe'), await call.times('replaced')]
    expect([times.length, replaced, await timersOf(client)]).toEqual([1, [], []])
    expect(times[0] - atMs).toSatisfy((lateMs: number) => lateMs >= 0 && lateMs < 500)
  })

  test('a cancel that meets the timer either stops it or says that it has run', async () => {
    const { call, simulation } = startCluster(Alarms, {
      tree,
      delayOf: (_from, _to, random) => 5 * random.next(),
    })
    const seen = new Set()
    for (let n = 0; n < 60; n++) {
      await call.arm(`a${n}`, 100, 'ringUnlessFlagged', `z${n}`)
      await simulation.advance(2.5 * n)
      const wasWaiting = await call.disarm(`a${n}`, `z${n}`)
      await simulation.advance(300)
      expect((await call.times(`z${n}`)).length).toBe(wasWaiting ? 0 : 1)
      seen.add(wasWaiting)
    }
    expect([seen.size, simulation.failures]).toEqual([2, []])
  })

  test('its command may discover its keys, be a multicast, or set the timer again without end', async () => {
    const { call, simulation } = startCluster(Alarms, { tree })
    await Promise.all([
      call.arm('b', 10, 'ringFound', 'zoe'),
      call.arm('c', 10, 'ringEach', ''),
      call.arm('y', 10, 'ringAgain', 'y'),
    ])
    await simulation.advance(5000)
    const counts = await Promise.all(['zoe!', 'a', 'z', 'y'].map(async (id) => (await call.times(id)).length))
    expect(counts).toEqual([1, 1, 1, 20])
  })

  test('one that fails is listed until it is cancelled, and one that repeats goes on', async () => {
    const { call, client, simulation } = startCluster(Alarms, { tree })
    await call.disarm('none', 'zoe')
    await call.arm('once', 100, 'ringUnlessFlagged', 'zoe')
    const atMs = await call.arm('again', 100, 'ringUnlessFlagged', 'zoe', 1000)
    await simulation.advance(2700)
    const failure = { code: 'flagged', message: 'ringUnlessFlagged was refused: flagged' }
    expect(await timersOf(client)).toMatchObject([
      { id: 'again', isWaiting: true, atMs: atMs + 3000, failure },
      { id: 'once', isWaiting: false, failure },
    ])
    expect(simulation.failures.map(({ code }) => code)).toEqual(Array(4).fill('flagged'))
    expect([await call.disarm('again', 'x'), await call.disarm('once', 'x'), await timersOf(client)]).toEqual(
      [true, false, []],
    )
  })
})

test('a daily timer keeps its time of day for a month, and passes over the days that its group was down', async () => {
  await using simulation = await simulate(Alarms, { start: '2031-03-01T12:00Z' })
  const { call } = simulation.client()
  const atMs = await call.arm('daily', 12 * HOUR_MS, 'ring', 'bell', DAY_MS)
  await simulation.advance(27 * DAY_MS)
  simulation.crash('main')
  await simulation.advance(3 * DAY_MS)
  simulation.restart('main')
  await simulation.advance(DAY_MS)
  const days = (await call.times('bell')).map((time) => Math.round((100 * (time - atMs)) / DAY_MS) / 100)
  expect(days).toEqual([...Array(27).keys(), 29.5, 30])
})

test('a timer whose command a later version lacks is listed as failed', async () => {
  @application({ name: 'alarms', version: 2 })
  class Bare {
    @command() nothing() {}
  }
  const { call, client, simulation } = startCluster(Alarms, { tree: HUB, versions: [Alarms, Bare] })
  await call.arm('ann', 10_000, 'ring', 'zoe')
  await simulation.upgrade(Bare)
  await simulation.advance(12_000)
  expect(await timersOf(client)).toMatchObject([{ isWaiting: false, failure: { code: 'unknown-command' } }])
  expect(simulation.failures).toMatchObject([{ command: 'ring', code: 'unknown-command' }])
})

test('mistakes are named, and set no timer', async () => {
  const { call, client } = startCluster(Alarms)
  const codes = [
    call.armAndRefuse('a'),
    call.armUndeclared('a'),
    call.armWithoutCallingOut('a'),
    call.arm('a', NaN, 'ring', 'a'),
    call.arm('a', 1, 'ring', 'a', 0),
    call.arm('a', 1, 'nothing', 'a'),
  ]
  expect(await Promise.all(codes.map((each) => each.catch(({ code }) => code)))).toEqual([
    'no',
    'undeclared-key',
    ...Array(4).fill('invalid-call-out'),
  ])
  expect(await timersOf(client)).toEqual([])
  await expect(startCluster(Alarms, { level: 1 }).call.arm('a', 1, 'ring', 'a')).rejects.toMatchObject({
    code: 'level-too-low',
  })
})

test('more delayed follow-ups than an agenda holds wait on disk, refuse no call, and run after a restart', async () => {
  const { call, simulation, world, until, reportOf } = startCluster(Alarms, {
    tuning: { checkpointBatches: 16 },
  })
  for (let round = 0; round < 33; round++)
    await Promise.all(
      Array.from({ length: 64 }, (_, n) => call.delay(`${round} ${n}`, 32, round === 0 ? 20_000 : DAY_MS)),
    )
  const inMemory = () => world.host('main-1').replica!.applier.machine!['parts'].agenda.tasks.size
  expect([reportOf('main-1').tasks, inMemory()]).toEqual([33 * 64 * 32, 0])
  simulation.crash('main')
  simulation.restart('main')
  await until('the log is replayed', () => reportOf('main-1').tasks === 33 * 64 * 32)
  await until('the first are done', () => reportOf('main-1').tasks === 32 * 64 * 32, 30_000)
  expect([(await call.times('0 63')).length, (await call.times('1 0')).length]).toEqual([32, 0])
})

test('timers that fall due by the thousand for a partition that is down refuse no call, and all run once it is back', async () => {
  const { call, simulation, until, reportOf } = startCluster(Alarms, {
    tree: HUB,
    tuning: { maxUnsettled: 256, readTimeoutMs: 600_000 },
  })
  await Promise.all(Array.from({ length: 100 }, (_, n) => call.armMany(`a${n}`, 10, 2000)))
  simulation.crash('west')
  await simulation.advance(5000)
  expect(reportOf('hub-1').unsettled).toBe(128)
  const calls = Array.from({ length: 100 }, (_, n) => call.disarm(`b${n}`, `y${n}`))
  await call.arm('b', DAY_MS, 'ring', 'b')
  await simulation.advance(3000)
  simulation.restart('west')
  await Promise.all(calls)
  await until('all have run', () => reportOf('east-1').tasks + reportOf('hub-1').unsettled === 0)
  expect(await Promise.all(Array.from({ length: 100 }, (_, n) => call.times(`za${n}`)))).toEqual(
    Array(100).fill([10]),
  )
})
