import { describe, expect, onTestFinished, test, vi } from 'vitest'
import {
  action,
  application,
  callOut,
  command,
  context,
  effect,
  followUp,
  multicast,
  range,
  Refusal,
  type Result,
  saga,
  table,
} from '../../index.js'
import { Replica } from '../../replica/index.js'
import { simulate, type SimulateOptions, type Simulation } from '../../testing.js'
import { startCluster } from '../replica/support.js'

const MINUTE = 60_000
const HOUR = 60 * MINUTE
const DAY = 24 * HOUR
const MONTH = 30 * DAY
const TREE =
  'name: t\npartitioning: range\ntree: { hub: { auxiliary: true, children: { l: {}, r: { from: m } } } }'

/** What the outside service does with each attempt. */
let service: () => string = () => 'up'
const ask = effect('ask', () => Promise.resolve().then(service), { timeoutMs: DAY })

interface Run {
  readonly dueAt: number
  readonly ranAt: number
}

@application({ name: 'jobs', version: 1, effects: [ask] })
class Jobs {
  runs = table<Run[]>('runs')

  /** Issued at the partition of `home`, and run at that of `key`. */
  @command({ writes: (home) => [home], callsOut: true })
  plan(_home: string, key: string, delays: number[], links = 1): void {
    for (const delayMs of delays)
      followUp(this.job, [key, context().now + delayMs, delayMs, links], { delayMs })
  }

  /** A chain goes back and forth between two partitions. */
  @command({ writes: (key) => [key], roles: [], callsOut: true })
  job(key: string, dueAt: number, delayMs: number, links: number): void {
    const { now } = context()
    this.runs.set(key, [...this.runsOf(key), { dueAt, ranAt: now }])
    if (links > 1)
      followUp(this.job, [key === 'a' ? 'z' : 'a', now + delayMs, delayMs, links - 1], { delayMs })
  }

  @command({ writes: () => ['b'], callsOut: true })
  planBoth(delays: number[]): void {
    for (const delayMs of delays) followUp(this.both, [], { delayMs })
  }

  @command({ writes: () => ['b', 'y'], roles: [] })
  both(): void {
    this.runs.set('b', [...this.runsOf('b'), { dueAt: 0, ranAt: context().now }])
  }

  @command({ reads: (key) => [key] })
  runsOf(key: string): Run[] {
    return this.runs.get(key) ?? []
  }

  @command({ writes: (key) => [key] })
  time(_key: string): number {
    return context().now
  }

  @command({ writes: (key) => [key], callsOut: true })
  fetch(_key: string): Result<string> {
    return callOut(ask, undefined, this.fetched)
  }

  @command({ writes: () => ['a'], roles: [] })
  fetched<T>(result: Result<T>): Result<T> {
    return result
  }

  @command({ writes: () => ['a'], callsOut: true })
  doom(method: 'boom' | 'refuse' | 'boomOnRight', texts: string[], delayMs = HOUR): void {
    for (const text of texts) followUp(this[method], [text], { delayMs })
  }

  @command({ writes: () => ['z'], roles: [] })
  boom(text: string): void {
    throw new Error(text)
  }

  @command({ writes: () => ['z'] })
  refuse(text: string): void {
    throw new Refusal('no', { text })
  }

  @multicast({ writes: () => [range()], roles: [] })
  boomOnRight(text: string): void {
    if (context().partition === 'r') throw new Error(text)
  }

  @command({ writes: () => ['z'], roles: [] })
  boomBefore(time: number): void {
    if (context().now < time) throw new Error('TOO EARLY')
  }

  /** Its second step fails, and the first can be undone only from `time` on. */
  @command({ writes: () => ['a'], callsOut: true })
  undoneAt(time: number, byEffect: boolean): Result<unknown> {
    const first = {
      run: action(this.time, 'z'),
      undo: byEffect ? action(ask, undefined) : action(this.boomBefore, time),
    }
    return saga([[first], [{ run: action(this.boom, 'HEARD') }]], this.fetched)
  }
}

/** `ticks` counts those of all replicas. A month has 52 million for each. */
async function start(options: SimulateOptions = {}) {
  const tick = vi.spyOn(Replica.prototype, 'tick')
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {})
  const sim = await simulate(Jobs, options)
  onTestFinished(async () => {
    await sim.close()
    vi.restoreAllMocks()
  })
  const client = sim.client()
  return { sim, client, call: client.call, warn, ticks: () => tick.mock.calls.length / sim.replicas.length }
}

const every = (periodMs: number, count: number, after = 0): number[] =>
  Array.from({ length: count }, (_, index) => after + (index + 1) * periodMs)

function expectOnTime(runs: Run[], count: number): void {
  expect(runs).toHaveLength(count)
  expect(runs.filter(({ dueAt, ranAt }) => ranAt < dueAt || ranAt > dueAt + 250)).toEqual([])
  expect(runs).toEqual(runs.toSorted((a, b) => a.dueAt - b.dueAt))
}

describe('a long advance', () => {
  test('leaps over an idle month, and clients work afterwards', async () => {
    const { sim, call, ticks } = await start()
    const before = { now: await call.time('a'), elapsedMs: sim.elapsedMs }
    await sim.advance(MONTH)
    expect(ticks()).toBeLessThan(30)
    expect(sim.elapsedMs - before.elapsedMs).toBeCloseTo(MONTH, 3)
    expect((await call.time('a')) - before.now - MONTH).toSatisfy((ms: number) => ms >= 0 && ms < 250)
  })

  test('has every tick if it is of a minute, or while one such waits', async () => {
    const { sim, ticks } = await start()
    await sim.advance(MINUTE)
    expect(ticks()).toBeGreaterThan(1150)
    await Promise.all([sim.advance(MONTH), sim.advance(MINUTE)])
    expect(ticks()).toSatisfy((count: number) => count > 2300 && count < 2500)
  })

  test.each([
    ['one group', undefined, 30, 3],
    ['a tree', TREE, 4, 8],
  ])('runs an hourly job on time on %s', async (_name, cluster, days, ticksPerJob) => {
    const { sim, call, ticks } = await start({ cluster })
    for (let day = 0; day < days; day++) await call.plan('a', `z${day}`, every(HOUR, 24, day * DAY))
    await sim.advance(MONTH + MINUTE)
    expect(ticks()).toBeLessThan(24 * days * ticksPerJob)
    for (let day = 0; day < days; day++) expectOnTime(await call.runsOf(`z${day}`), 24)
  })

  test('follows a chain between groups, and runs nothing early', async () => {
    const { sim, call } = await start({ cluster: TREE })
    await call.plan('a', 'z', [DAY], 12)
    await sim.advance(4 * DAY - 1000)
    expect([(await call.runsOf('z')).length, (await call.runsOf('a')).length]).toEqual([2, 1])
    await sim.advance(MONTH)
    for (const key of ['a', 'z']) expectOnTime(await call.runsOf(key), 6)
  })

  type Fault = (sim: Simulation<typeof Jobs>, backup: string, primary: string) => void
  test.each<[string, Fault]>([
    ['a crashed backup', (sim, backup) => sim.crash(backup)],
    ['an isolated backup', (sim, backup) => sim.isolate(backup)],
    ['a crashed primary', (sim, _backup, primary) => sim.crash(primary)],
    ['an isolated primary', (sim, _backup, primary) => sim.isolate(primary)],
    ['a wiped primary', (sim, _backup, primary) => [sim.wipe(primary), sim.restart(primary)]],
    ['a restarted group', (sim) => [sim.crash('l'), sim.restart('l')]],
  ])('stays on time with %s', async (_name, fault) => {
    const { sim, call, ticks } = await start({ cluster: TREE })
    await call.plan('a', 'z', every(DAY, 30))
    const primary = sim.primaryOf('l')!
    fault(sim, primary === 'l-1' ? 'l-2' : 'l-1', primary)
    await sim.advance(MONTH + MINUTE)
    expect(ticks()).toBeLessThan(1000)
    const [first, ...rest] = await call.runsOf('z')
    // An idle group finds out that its primary is gone only when it has work.
    expect(first!.ranAt - first!.dueAt).toBeLessThan(3000)
    expectOnTime(rest, 29)
  })

  test.each<[string, Fault]>([
    ['crashed', (sim) => sim.crash('r')],
    ['isolated', (sim) => sim.isolate('r')],
    ['without a quorum', (sim) => [sim.crash('r-0'), sim.isolate('r-1')]],
  ])('is not held up by a group that is %s, which catches up once mended', async (_name, fault) => {
    const { sim, call, ticks } = await start({ cluster: TREE })
    await call.plan('a', 'a', every(DAY, 30))
    await call.plan('a', 'z', every(DAY, 30, -HOUR))
    await call.plan('z', 'b', every(DAY, 30, -2 * HOUR))
    fault(sim, '', '')
    await sim.advance(MONTH + MINUTE)
    expect(ticks()).toBeLessThan(1500)
    expectOnTime(await call.runsOf('a'), 30)
    const mendedAt = sim.now
    sim.restart('r')
    sim.heal()
    await sim.advance(MONTH)
    const late = [...(await call.runsOf('z')), ...(await call.runsOf('b'))]
    expect(late.filter(({ ranAt }) => ranAt >= mendedAt && ranAt < mendedAt + 20_000)).toHaveLength(60)
  })

  test('is not held up by follow-ups that a full group turns away', async () => {
    const { sim, client, call, ticks } = await start({ cluster: `${TREE}\ntuning: { maxUnsettled: 4 }` })
    await call.planBoth(every(DAY, 30))
    const feed = client.watch('runs')
    await feed.started
    const change = feed.next()
    sim.crash('r')
    await sim.advance(MONTH + MINUTE)
    expect(ticks()).toBeLessThan(2000)
    sim.restart('r')
    await sim.advance(HOUR)
    expect(await call.runsOf('b')).toHaveLength(30)
    expect((await change).value).toMatchObject({ key: 'b' })
  })

  test('is not held up by a group that has lost all its disks', async () => {
    const { sim, call, ticks } = await start({ cluster: TREE })
    await call.plan('a', 'a', every(DAY, 30))
    sim.wipe('r')
    sim.restart('r')
    await sim.advance(MONTH + MINUTE)
    expect(ticks()).toBeLessThan(1000)
    expectOnTime(await call.runsOf('a'), 30)
  })

  test('shows an open watch each change as it comes', async () => {
    const { sim, client, call, ticks } = await start({ cluster: TREE })
    const feed = client.watch<Run[]>('runs')
    await feed.started
    await call.plan('a', 'z', [DAY], 12)
    const delays: number[] = []
    const watching = (async () => {
      for await (const { value } of feed) delays.push(sim.now - value!.at(-1)!.dueAt)
    })().catch((error: { code: string }) => error.code)
    await sim.advance(MONTH)
    expect(delays.filter((ms) => ms < 500)).toHaveLength(12)
    expect(ticks()).toBeLessThan(300)
    await sim.close()
    expect(await watching).toBe('closed')
  })

  test('lets pending calls end, or time out, at their own time', async () => {
    const { sim, call, ticks } = await start({ cluster: TREE })
    sim.crash('r')
    sim.crash(sim.primaryOf('l')!)
    const endOf = (pending: Promise<unknown>): Promise<[unknown, number]> =>
      pending.then(
        () => ['answered', Math.floor(sim.elapsedMs / 10_000)],
        ({ code }) => [code, Math.floor(sim.elapsedMs / 10_000)],
      )
    const calls = [call.time('a'), call.time('z'), sim.client({ timeoutMs: DAY }).call.time('z')].map(endOf)
    await sim.advance(MONTH)
    expect(await Promise.all(calls)).toEqual([
      ['answered', 0],
      ['outcome-unknown', 3],
      ['outcome-unknown', DAY / 10_000],
    ])
    expect(ticks()).toBeLessThan(1000)
  })

  test('ends on time beside another, and sees what the test does between them', async () => {
    const { sim, call } = await start()
    const month = sim.advance(MONTH)
    await sim.advance(DAY)
    expect(sim.elapsedMs).toBeCloseTo(DAY, 3)
    await call.plan('a', 'a', [HOUR, DAY])
    await month
    expect(sim.elapsedMs).toBeCloseTo(MONTH, 3)
    expectOnTime(await call.runsOf('a'), 2)
  })

  test.each([
    [HOUR, { ok: true, value: 'up' }, 2 * HOUR],
    [MONTH, { ok: false, code: 'effect-timeout' }, DAY + 1000],
  ])('goes on trying an effect whose service is down for %i ms', async (downMs, result, byMs) => {
    const { sim, ticks } = await start()
    service = () => (sim.elapsedMs < downMs ? expect.unreachable() : 'up')
    const fetched = sim.client({ timeoutMs: MONTH }).call.fetch('a')
    const ended = fetched.then(() => sim.elapsedMs)
    await sim.advance(MONTH)
    expect(await fetched).toEqual(result)
    expect(await ended).toBeLessThan(byMs)
    expect(ticks()).toBeLessThan(2500)
  })

  test('stops for a compensating effect that is to be tried again later', async () => {
    const { sim } = await start()
    service = () => {
      if (sim.elapsedMs < 5 * MINUTE) throw new Refusal('not-yet')
      return 'undone'
    }
    const ended = sim
      .client({ timeoutMs: MONTH })
      .call.undoneAt(0, true)
      .then(() => sim.elapsedMs)
    await sim.advance(MONTH)
    expect(await ended).toBeLessThan(6 * MINUTE + 1000)
    expect(new Set(sim.failures.map(({ code }) => code))).toEqual(new Set(['not-yet']))
  })

  test('gives the same run for the same seed', async () => {
    const run = async (seed: number): Promise<unknown> => {
      await using sim = await simulate(Jobs, { cluster: TREE, seed })
      const { call } = sim.client()
      await call.plan('a', 'z', [DAY, HOUR], 6)
      sim.isolate(sim.primaryOf('hub')!)
      await sim.advance(MONTH)
      return [await call.runsOf('z'), sim.elapsedMs]
    }
    const first = await run(7)
    expect(await run(7)).toEqual(first)
    expect(await run(8)).not.toEqual(first)
  })
})

describe('the start', () => {
  test.each([
    [undefined, Date.UTC(2030, 0, 1)],
    [new Date(Date.UTC(1999, 11, 31)), Date.UTC(1999, 11, 31)],
    [0, 0],
    ['2032-02-29', Date.UTC(2032, 1, 29)],
    ['2031-03-01T09:30', Date.UTC(2031, 2, 1, 9, 30)],
    ['2031-03-01T09:30:00.5+01:00', Date.UTC(2031, 2, 1, 8, 30, 0, 500)],
    ['9999-12-31T00:00:00Z', Date.UTC(9999, 11, 31)],
  ])('can be %s', async (given, ms) => {
    const { sim, call } = await start({ start: given })
    expect(sim.now).toBe(ms)
    await sim.advance(DAY)
    expect(sim.now).toBe(ms + DAY)
    await call.plan('a', 'a', [HOUR])
    await sim.advance(DAY)
    const runs = await call.runsOf('a')
    expectOnTime(runs, 1)
    expect(Math.floor((runs[0]!.ranAt - ms) / 1000)).toBe((DAY + HOUR) / 1000)
  })

  test.each([
    'soon',
    '',
    '03/01/2031',
    '2031-02-30',
    '2031-13-01',
    '2031-03-01T25:00',
    '1969-12-31',
    -1,
    NaN,
    1e16,
    new Date(NaN),
    null,
    {},
  ])('cannot be %o', async (given) => {
    await expect(simulate(Jobs, { start: given as string })).rejects.toMatchObject({
      code: 'bad-config',
      message: expect.stringContaining('A simulation cannot start at'),
    })
  })
})

describe('failures', () => {
  test('has each failed follow-up once, though replicas replay it', async () => {
    const { sim, call } = await start({ cluster: TREE })
    const dueAt = sim.now + HOUR
    await call.doom('boom', ['BOOM', 'BOOM', 'BANG'])
    await call.doom('refuse', ['why'])
    await expect(call.refuse('heard')).rejects.toThrow()
    await sim.advance(DAY)
    const at = expect.toSatisfy((ms: number) => ms >= dueAt && ms < dueAt + 500)
    const message = expect.stringContaining('boom threw an error')
    const thrown = (text: string) => ({
      command: 'boom',
      code: 'application-error',
      message,
      error: expect.stringContaining(text),
      at,
    })
    const { failures } = sim
    expect(failures).toEqual([
      thrown('BOOM'),
      thrown('BOOM'),
      thrown('BANG'),
      { command: 'refuse', code: 'no', message: expect.any(String), detail: { text: 'why' }, at },
    ])
    sim.crash('r')
    sim.restart('r')
    await sim.advance(DAY)
    expect(sim.failures).toEqual(failures)
    await call.doom('boom', ['AGAIN'])
    await sim.advance(DAY)
    expect(sim.failures).toHaveLength(5)
  })

  test('has the text of an error that was thrown in another group than the one that reports it', async () => {
    const { sim, call } = await start({ cluster: TREE })
    await call.doom('boomOnRight', ['ONE', 'TWO'])
    await sim.advance(DAY)
    await call.undoneAt(sim.now + 1200, false)
    expect(sim.failures.map(({ command, error }) => [command, error?.split('\n')[0]])).toEqual([
      ['boomOnRight', 'ONE'],
      ['boomOnRight', 'TWO'],
      ['a compensation', 'TOO EARLY'],
      ['a compensation', 'TOO EARLY'],
    ])
  })

  test('that the test has not read are warned of at the close, once', async () => {
    const { sim, call, warn } = await start()
    await call.doom('boom', ['SEEN'])
    await sim.advance(DAY)
    expect(sim.failures).toHaveLength(1)
    await call.doom('boom', ['BOOM'])
    await sim.advance(DAY)
    await sim.close()
    await sim.close()
    expect(warn.mock.calls).toEqual([
      [expect.stringMatching(/^A command .*\n {2}2030-01-02T01:00.* boom .* BOOM$/)],
    ])
  })

  test('that the test has read bring no warning', async () => {
    const { sim, call, warn } = await start()
    await call.doom('boom', ['BOOM'])
    await sim.advance(DAY)
    expect(sim.failures).toHaveLength(1)
    await sim.close()
    expect(warn).not.toHaveBeenCalled()
  })

  test("are in the replica's log with their message and text", async () => {
    const { simulation, client, lines } = startCluster(Jobs)
    await client.call.doom('boom', ['BOOM'], 0)
    await simulation.advance(1000)
    expect(lines.find(({ event }) => event === 'follow-up-failed')).toMatchObject({
      command: 'boom',
      code: 'application-error',
      reason: expect.stringContaining('boom threw an error'),
      error: expect.stringContaining('BOOM'),
    })
    expect(simulation.failures).toHaveLength(1)
  })
})
