/** Keys that hog a group's room, replayed openings, and clients that never close their sessions. */
import { describe, expect, test } from 'vitest'
import { encodeValue } from '../../codec/index.js'
import { application, command, table } from '../../partitions/index.js'
import { type HogOptions, startSessionHogs } from '../../sim/roles/session-abusers.js'
import { type Cluster, openSessionsOf, replayOpenings, vanish } from './session-support.js'
import { codeOf, Counters, settingsOf, startCluster, times, TWO_GROUPS } from './support.js'

const HOGS = times(8, (n) => `hog${n}`)
const clients = Object.fromEntries(HOGS.map((name) => [name, []]))

const hog = ({ world }: Pick<Cluster, 'world'>, options: Partial<HogOptions> = {}) =>
  startSessionHogs(
    world,
    { names: HOGS, sessions: 12, calls: 16, gapMs: 20, ...options },
    world.random.fork(),
  )

const tableOf = ({ world }: Cluster, id = 'main-1') =>
  world.host(id).replica!.applier.machine!['parts'].sessions

describe('keys that hog', () => {
  test('records of calls leave another key its share', async () => {
    const cluster = startCluster(Counters, { clients, limits: { calls: 512, callsPerKey: 64 } })
    hog(cluster)
    await cluster.simulation.advance(1000)
    expect(tableOf(cluster).calls.total).toBe(512)
    const startMs = cluster.simulation.elapsedMs
    const codes = await Promise.all(times(50, () => codeOf(cluster.call.add('ann'))))
    expect(codes).toEqual(times(50, () => 'ok'))
    expect(cluster.simulation.elapsedMs - startMs).toBeLessThan(100)
    expect(tableOf(cluster).calls.total).toBeLessThanOrEqual(512)
  })

  test('sessions lose their own, and another key keeps and opens its share', async () => {
    const cluster = startCluster(Counters, { clients, limits: { sessions: 27, sessionsPerKey: 8 } })
    await Promise.all(times(2, () => cluster.clientOf('local').call.add('ann')))
    const before = openSessionsOf(cluster, 'local')
    hog(cluster, { sessions: 40 })
    await cluster.simulation.advance(2000)
    const { confirmed, unconfirmed } = tableOf(cluster)
    expect(confirmed.total).toBe(27)
    // The last to be confirmed have left room.
    expect(unconfirmed.total).toBeGreaterThan(18)
    expect(unconfirmed.total).toBeLessThanOrEqual(27)
    expect(await codeOf(cluster.call.add('ann'))).toBe('ok')
    expect(openSessionsOf(cluster, 'local')).toEqual([...before, expect.any(Number)])
  })

  test('kept answers leave another key its result for a retry', async () => {
    @application({ name: 'echo', version: 1 })
    class Echo {
      counts = table<number>('counts')

      @command({ writes: () => ['count'] })
      pad(length: number): string {
        this.counts.set('count', (this.counts.get('count') ?? 0) + 1)
        return '.'.repeat(length)
      }
    }
    const tuning = { checkpointBatches: 4 }
    const cluster = startCluster(Echo, { clients, tuning, limits: { answerBytes: 100_000 } })
    const { call, simulation, world } = cluster
    const padding = { name: 'pad', model: 'reduce', args: encodeValue([1000]) }
    hog(cluster, { call: padding, calls: 4 })
    await simulation.advance(1000)
    // It must shrink the same answers as those that never stopped.
    simulation.crash('main-3')
    simulation.restart('main-3')
    const hear = cluster.drop((message, _from, to) => message.kind === 'answers' && to.id === 'local#0')
    const result = call.pad(10_000).catch((error) => error.code)
    hog(cluster, { call: padding, calls: 4 })
    await simulation.advance(1000)
    hear()
    expect((await result).length).toBe(10_000)
    const { total } = world.host('main-1').replica!.applier.machine!['parts'].sessions['answers']['large']
    expect(total).toBeGreaterThan(98_000)
    expect(total).toBeLessThanOrEqual(100_000)
  })

  test('the memory of ended sessions leave another key its proof', async () => {
    const cluster = startCluster(Counters, { clients, limits: { sessionsPerKey: 2, endedSessions: 36 } })
    await cluster.call.add('ann')
    await vanish(cluster, 2)
    hog(cluster, { sessions: 40 })
    await cluster.simulation.advance(2000)
    expect(tableOf(cluster)['ended']['byId'].size).toBe(36)
    expect([await codeOf(cluster.call.add('ann')), await cluster.call.get('ann')]).toEqual(['ok', 2])
  })

  test('at level 1 turn others away, until the level is raised, and sessions outlast that', async () => {
    const cluster = startCluster(Counters, { clients, level: 1, limits: { calls: 513, callsPerKey: 64 } })
    const { call, clientOf, simulation } = cluster
    await call.add('ann')
    const [session] = openSessionsOf(cluster, 'local')
    hog(cluster)
    await simulation.advance(1000)
    const newcomer = clientOf('local').with({ timeoutMs: 2000 }).call
    expect(await codeOf(newcomer.add('bob'))).toBe('outcome-unknown')
    await cluster.change('main', settingsOf(cluster, 1))
    expect(await codeOf(newcomer.add('cat'))).toBe('ok')
    expect([await call.add('ann'), openSessionsOf(cluster, 'local')[0]]).toEqual([2, session])
  })
})

describe('a key at its own limit on calls', () => {
  test('gets the room of its clients that have gone', async () => {
    const cluster = startCluster(Counters, { limits: { callsPerKey: 8 } })
    await vanish(cluster, 8)
    await cluster.simulation.advance(5000)
    expect(await vanish(cluster, 8)).toEqual(times(8, () => 'ok'))
  })

  test('runs every call of several bursts once, and fails none', async () => {
    const cluster = startCluster(Counters, { tree: TWO_GROUPS, limits: { callsPerKey: 32 } })
    const codes = times(3, () => cluster.clientOf('local').with({ timeoutMs: 60_000 }).call).flatMap((call) =>
      times(40, () => codeOf(call.addEach(['ann', 'zoe']))),
    )
    expect(await Promise.all(codes)).toEqual(times(120, () => 'ok'))
    expect(await cluster.call.total()).toBe(240)
  })
})

describe('replayed openings', () => {
  // The group soon forgets that it has seen these openings.
  const limits = { sessionsPerKey: 4, endedSessions: 8 }

  test.each(['main-0', 'main-2'])('from %s close no session that is in use', async (id) => {
    const cluster = startCluster(Counters, { limits })
    replayOpenings(cluster, id)
    await vanish(cluster, 30)
    expect(await codeOf(cluster.call.add('ann'))).toBe('ok')
    await vanish(cluster, 2)
    const { confirmed, unconfirmed } = tableOf(cluster)
    expect(unconfirmed.total).toBe(4)
    const key = cluster.world.clients[0].keyring.publicKey
    const addresses = confirmed.itemsOf(key).map(({ address }) => address)
    expect(addresses).toContain(cluster.world.clients[0].address)
  })

  test('from the primary keep no new client out', async () => {
    const cluster = startCluster(Counters, { limits })
    replayOpenings(cluster, 'main-0')
    let expiries = 0
    cluster.drop((message) => message.kind === 'expired' && expiries++ < 0)
    expect(await vanish(cluster, 30)).toEqual(times(30, () => 'ok'))
    expect([await cluster.call.get('passing'), cluster.reportOf('main-1').view]).toEqual([30, 0])
    expect(expiries).toBeGreaterThan(0)
  })

  test('that the group remembers make no session', async () => {
    const cluster = startCluster(Counters, { limits: { sessionsPerKey: 4 } })
    replayOpenings(cluster, 'main-0')
    await vanish(cluster, 30)
    expect(cluster.reportOf('main-1').sessions).toBe(4)
  })
})

describe('after clients have exited without closing', () => {
  test('twenty new ones work at once, with no second try', async () => {
    const cluster = startCluster(Counters, { limits: { sessionsPerKey: 32 } })
    await vanish(cluster, 40)
    const startMs = cluster.simulation.elapsedMs
    const codes = await Promise.all(times(20, () => codeOf(cluster.clientOf('local').call.add('ann'))))
    expect(codes).toEqual(times(20, () => 'ok'))
    expect(cluster.simulation.elapsedMs - startMs).toBeLessThan(100)
  })

  test('a session with a call running outlasts those with none', async () => {
    const cluster = startCluster(Counters, { tree: TWO_GROUPS, limits: { sessionsPerKey: 4 } })
    cluster.simulation.isolate('west')
    const code = codeOf(cluster.call.addEach(['ann', 'zoe']))
    await cluster.simulation.advance(100)
    for (let n = 0; n < 8; n++) await cluster.clientOf('local').call.add('bob')
    cluster.simulation.heal()
    expect(await code).toBe('ok')
  })
})

test.each([1, 2, 3])(
  'all at once, with loss and restarts, replicas agree and no call fails (seed %i)',
  async (seed) => {
    const limits = { sessions: 108, sessionsPerKey: 16, calls: 288, callsPerKey: 64, endedSessions: 360 }
    const cluster = startCluster(Counters, { seed, clients, limits, tuning: { checkpointBatches: 8 } })
    const { world, simulation, call } = cluster
    replayOpenings(cluster, `main-${seed - 1}`)
    world.network.weather = { loss: 0.02, duplication: 0.05, lateness: 0.05, maxLateMs: 30 }
    hog(cluster, { sessions: 80, calls: 4, gapMs: 200 })
    const codes: string[] = []
    for (let round = 0; round < 6; round++) {
      codes.push(...(await vanish(cluster, 10)), await codeOf(call.add('passing')))
      simulation.crash('main-3')
      simulation.restart('main-3')
      await simulation.advance(2000)
    }
    expect([codes, await call.get('passing')]).toEqual([times(66, () => 'ok'), 66])
    expect([tableOf(cluster)['ended']['byId'].size, cluster.counted('state-diverged')]).toEqual([360, 0])
  },
)

test('the answers to a request that was let in only in part are repeated', async () => {
  const { call, drop, simulation } = startCluster(Counters, { limits: { callsPerKey: 32 } })
  await call.add('bob')
  const hear = drop(({ kind }) => kind === 'answers')
  const codes = times(40, () => codeOf(call.add('ann')))
  await simulation.advance(100)
  hear()
  expect(await Promise.all(codes)).toEqual(times(40, () => 'ok'))
  expect(await call.get('ann')).toBe(40)
})

test('a burst of several times its share goes through in one session, while other keys fill the group', async () => {
  const { call, world, simulation } = startCluster(Counters, {
    clients,
    limits: { calls: 512, callsPerKey: 256 },
  })
  hog({ world }, { sessions: 12, calls: 16, gapMs: 20 })
  await simulation.advance(1000)
  const codes = await Promise.all(times(400, () => codeOf(call.add('ann'))))
  expect(codes).toEqual(times(400, () => 'ok'))
  expect(await call.get('ann')).toBe(400)
  const { keyring, connection } = world.clients[0]
  expect(
    world.host('main-1').replica!.applier.machine!.findSession(keyring.publicKey, connection.instance, 1),
  ).toBeDefined()
})

test('a done list that is lost is sent again, while another call keeps the session in use', async () => {
  const { call, simulation, drop } = startCluster(Counters, { tree: TWO_GROUPS, limits: { callsPerKey: 8 } })
  await call.add('ann')
  simulation.isolate('west')
  void codeOf(call.addEach(['cy', 'zoe']))
  await simulation.advance(50)
  const codes = Promise.all(times(12, () => codeOf(call.add('ann'))))
  await simulation.advance(100)
  const heal = drop(({ kind }) => kind === 'submit')
  await simulation.advance(1500)
  heal()
  expect(await codes).toEqual(times(12, () => 'ok'))
})

test('a session whose call has run for long is not closed as quiet before its client can ask again', async () => {
  const { call, clientOf, drop, simulation, until, reportOf } = startCluster(Counters, {
    tree: TWO_GROUPS,
    limits: { callsPerKey: 1 },
  })
  simulation.isolate('west')
  const slow = codeOf(call.move('ann', 'zoe', 0))
  await simulation.advance(6000)
  simulation.heal()
  const hear = drop(({ kind }, _from, to) => kind === 'answers' && to.id === 'local#0')
  await until('the call has settled', () => reportOf('east-1').unsettled === 0)
  void codeOf(clientOf('local').call.add('bob'))
  await simulation.advance(100)
  hear()
  expect(await slow).toBe('ok')
})
