import { expect, test } from 'vitest'
import { encodeValue } from '../../codec/index.js'
import { encodeKey, storedKey } from '../../partitions/index.js'
import { StateDamagedError } from '../../state/index.js'
import { decodeMessage } from '../../wire/index.js'
import { codeOf, Counters, HUB, startCluster, times, TWO_GROUPS } from './support.js'

const tuning = { checkpointBatches: 4 }
const MAIN = ['main-0', 'main-1', 'main-2', 'main-3']
type Cluster = ReturnType<typeof startCluster<typeof Counters>>

const caughtUp = ({ until, reportOf }: Cluster, id: string, like = 'main-1') =>
  until(`${id} has caught up`, () => {
    const [ours, theirs] = [reportOf(id), reportOf(like)]
    return ours.phase === 'serving' && ours.executed === theirs.executed && ours.digest === theirs.digest
  })

test('after every replica is restored in turn, an old request and an old batch run no second time (failure 7)', async () => {
  const cluster = startCluster(Counters, { tuning })
  const { call, world, simulation } = cluster
  const old: [from: string, bytes: Uint8Array][] = []
  const stopRecording = world.network.block((from, _to, bytes) => !old.push([from.address, bytes]))
  await call.add('ann')
  stopRecording()
  for (const [place, id] of MAIN.entries()) {
    simulation.wipe(id)
    simulation.restart(id)
    await caughtUp(cluster, id, MAIN[(place + 1) % 4])
  }
  const entries = old.flatMap(([, bytes]) => (decodeMessage(bytes) as { entry?: Uint8Array }).entry ?? [])
  for (const host of world.hosts) {
    for (const [from, bytes] of old) host.deliver(from, bytes)
    const { consensus } = host.replica!.epochs
    consensus!.receive((consensus!.primary + 1) % 4, { kind: 'forward', entries })
  }
  await simulation.advance(500)
  expect(entries.length).toBeGreaterThan(1)
  expect(await call.add('ann')).toBe(2)
})

test.each([1, 2, 3, 4])(
  'a replica that fetches state adopts nothing from a liar, seed %i (failure 8)',
  async (seed) => {
    const cluster = startCluster(Counters, {
      tree: { main: { f: 2 } },
      tuning,
      seed,
      faulty: { [`main-${seed + 2}`]: ['transfer-liar'] },
    })
    await Promise.all(times(200, (n) => cluster.call.fill(`key${n}`, 500)))
    cluster.simulation.wipe('main-2')
    await cluster.fillLog(12)
    cluster.simulation.restart('main-2')
    await caughtUp(cluster, 'main-2')
    expect(cluster.counted('transfer-finished')).toBeGreaterThan(0)
    expect(cluster.counted('state-diverged') + cluster.counted('state-damaged')).toBe(0)
  },
)

test('a transfer that ends at each step of a view change delivers every position once (failure 9)', async () => {
  let overlaps = 0
  for (let releaseMs = 0; releaseMs <= 8; releaseMs += 1) {
    const cluster = startCluster(Counters, { tuning: { ...tuning, viewTimeoutMs: 300 }, seed: releaseMs })
    const { call, simulation, drop, world, reportOf } = cluster
    simulation.crash('main-3')
    for (let n = 0; n < 16; n++) await call.add('ann')
    const held: [string, Uint8Array][] = []
    let holding = true
    world.host('main-3').interceptor = {
      incoming: (from, bytes) =>
        !(holding && decodeMessage(bytes)!.kind === 'state-response' && held.push([from, bytes])),
    }
    simulation.restart('main-3')
    await cluster.until('it asks for state', () => held.length > 0)
    drop((_message, from) => from.id === 'main-0')
    const pending = call.add('ann')
    world.timeline.runUntil(() => cluster.counted('view-change-started') > 0, 5000)
    world.timeline.run(releaseMs / 4)
    overlaps += Number(reportOf('main-3').phase === 'fetching-state' && reportOf('main-1').view === 1)
    holding = false
    for (const [from, bytes] of held) world.host('main-3').deliver(from, bytes)
    expect(await pending).toBe(17)
    await cluster.fillLog(8)
    await caughtUp(cluster, 'main-3')
    expect(cluster.counted('state-diverged')).toBe(0)
  }
  expect(overlaps).toBeGreaterThan(0)
})

test('checkpoints amid threads and unsettled commands restore to what a serial run gives (failure 10)', async () => {
  const prepare = (world) => world.hosts.forEach((host, place) => (host.workers = place % 4))
  const { call, simulation, counted, fillLog } = startCluster(Counters, { tree: HUB, tuning, prepare })
  await call.add('ann', 100)
  simulation.crash('west')
  const moves = Promise.all(
    times(10, (n) => (n % 2 ? call.move('ann', 'zoe', 1) : call.addEach(['bob', 'zoe']))),
  )
  await fillLog(12, 'cat')
  await simulation.advance(200)
  for (const group of ['hub', 'east']) simulation.crash(group)
  for (const group of ['hub', 'east', 'west']) simulation.restart(group)
  await moves
  await fillLog(8, 'cat')
  expect(counted('checkpoint-with-unsettled')).toBeGreaterThan(0)
  expect([await call.get('ann'), await call.get('bob'), await call.get('zoe')]).toEqual([95, 5, 10])
})

test('a replica paused across many checkpoints costs the others nothing, and rejoins (failure 16)', async () => {
  const cluster = startCluster(Counters, { tuning })
  const [paused, other] = ['main-3', 'main-1'].map((id) => cluster.world.host(id))
  paused.pause()
  const sizes = []
  for (let round = 0; round < 4; round++) {
    for (let n = 0; n < 60; n++) await cluster.call.add('ann')
    await cluster.simulation.advance(200)
    sizes.push([
      other.replica!.epochs.consensus!.sizes.slots,
      other.disks.log.bytes + other.disks.state.bytes,
    ])
  }
  expect(sizes[3][0]).toBeLessThanOrEqual(3 * tuning.checkpointBatches)
  expect(sizes[3][1]).toBeLessThan(1.5 * sizes[0][1])
  paused.resume()
  await caughtUp(cluster, 'main-3')
})

test.each(['log', 'state'] as const)(
  'a power cut on every replica at each step of saving the %s loses and repeats nothing (failures 17, 22)',
  async (disk) => {
    for (let step = 1; step <= 40; step++) {
      const { call, world, simulation } = startCluster(Counters, {
        tree: TWO_GROUPS,
        tuning: { checkpointBatches: 2, viewTimeoutMs: 200 },
        seed: step,
      })
      await call.add('ann', 10)
      let [left, cuts] = [step, 0]
      world.host(`east-${step % 4}`).disks[disk].onStep = () => {
        if (--left !== 0) return
        cuts++
        for (const host of world.hosts) host.crash()
        world.timeline.after(10, () => world.start())
      }
      for (let n = 0; n < 5; n++) await Promise.all([call.move('ann', 'zoe', 1), call.add('bob')])
      expect(
        [cuts, await call.get('ann'), await call.get('zoe'), await call.get('bob')],
        `step ${step}`,
      ).toEqual([1, 5, 5, 5])
      await simulation.close()
    }
  },
)

test.each(['log', 'state'] as const)(
  'flipped bits in the %s are repaired from peers, and never give a wrong answer (failure 22)',
  async (disk) => {
    const cluster = startCluster(Counters, { tuning })
    const { call, simulation, world } = cluster
    for (let n = 0; n < 10; n++) await call.add(`key${n}`, n)
    await simulation.advance(200)
    simulation.crash('main-2')
    for (let flips = 0; flips < 30; flips++)
      world.host('main-2').disks[disk].corrupt(disk === 'log' ? 'frame' : '')
    simulation.restart('main-2')
    expect(await call.total()).toBe(45)
    await cluster.fillLog(8)
    await caughtUp(cluster, 'main-2')
    expect(cluster.counted(disk === 'log' ? 'journal-damaged' : 'state-damaged')).toBeGreaterThan(0)
  },
)

test('a damaged first record is repaired from the cluster file only if that has not changed', async () => {
  const cluster = startCluster(Counters, { tuning })
  const { call, simulation, world } = cluster
  await call.add('ann')
  const host = world.host('main-2')
  const { log } = host.disks
  const whole = log.get('genesis')
  simulation.crash('main-2')
  log.corrupt('genesis')
  simulation.restart('main-2')
  expect(log.get('genesis')).toEqual(whole)
  await call.add('ann')
  await caughtUp(cluster, 'main-2')

  simulation.crash('main-2')
  log.corrupt('genesis')
  host.cluster = { ...host.cluster, clients: host.cluster.clients.map((one) => ({ ...one, roles: [] })) }
  expect(() => simulation.restart('main-2')).toThrow(`The first record of ${log.location} is damaged`)
})

test('with no peer to repair from, damage stops the replica and names the file (failure 22)', async () => {
  const { call, simulation, world, fillLog } = startCluster(Counters, { tree: { main: { f: 0 } }, tuning })
  await call.add('ann')
  await fillLog(8)
  await simulation.advance(200)
  world.onFatal = () => {}
  const host = world.host('main-0')
  host.crash()
  for (let flips = 0; flips < 30; flips++) host.disks.state.corrupt()
  host.start()
  await simulation.advance(200)
  expect(host.fatal).toMatchObject({ code: 'data-damaged', message: expect.stringContaining('main-0/state') })
})

test('a full disk stops one replica cleanly, and it rejoins once there is room (failure 22)', async () => {
  const cluster = startCluster(Counters, { tuning })
  const host = cluster.world.host('main-2')
  cluster.world.onFatal = () => {}
  host.disks.log.capacityBytes = 2000
  for (let n = 0; n < 10; n++) await cluster.call.fill('key', 1000)
  expect(host.fatal).toMatchObject({ code: 'disk-full' })
  host.disks.log.capacityBytes = Infinity
  host.start()
  await caughtUp(cluster, 'main-2')
})

test('a replica whose state diverges names the lane, and repairs itself (failure 23)', async () => {
  const cluster = startCluster(Counters, { tuning })
  const host = cluster.world.host('main-2')
  const key = storedKey('counts', encodeKey('ann'))
  await cluster.call.add('ann')
  cluster.ledger.forget(host)
  await cluster.simulation.advance(50)
  host.replica!.applier.state.set(key, encodeValue(999))
  await cluster.fillLog(8, 'bob')
  await caughtUp(cluster, 'main-2')
  expect(cluster.lines.find(({ event }) => event === 'state-diverged')).toMatchObject({
    replica: 'main-2',
    lanes: [expect.stringMatching(/^data-\d$/)],
  })
  expect([...host.replica!.applier.state.get(key)!]).toEqual([...encodeValue(1)])
})

test('a large transfer under load causes no view change, and converges while checkpoints move (failure 31)', async () => {
  const cluster = startCluster(Counters, { tuning, delayOf: () => 2 })
  const { call, simulation, reportOf } = cluster
  await Promise.all(times(400, (n) => call.fill(`key${n}`, 20_000)))
  simulation.wipe('main-3')
  simulation.restart('main-3')
  for (let n = 0; n < 2000 && reportOf('main-3').phase !== 'serving'; n++)
    await call.fill(`key${n % 400}`, 2000 + n)
  expect(reportOf('main-3').phase).toBe('serving')
  expect(reportOf('main-3').counters['fetched-bytes']).toBeGreaterThan(4_000_000)
  expect(cluster.counted('view-change-started')).toBe(0)
})

test('an idle cluster orders nothing and writes nothing', async () => {
  const { call, simulation, world } = startCluster(Counters, { tree: HUB })
  await call.addEach(['ann', 'zoe'])
  await simulation.advance(1000)
  const activity = () =>
    world.hosts.map(({ replica, disks }) => [replica!.report().decided, disks.log.writes, disks.state.writes])
  const before = activity()
  await simulation.advance(20_000)
  expect(activity()).toEqual(before)
})

test('reports that add up to more than one key can hold go through a checkpoint and a restart', async () => {
  const children = Object.fromEntries([...'bcdefg'].map((name) => [name, { from: name, f: 0 }]))
  const { call, simulation, fillLog, counted } = startCluster(Counters, {
    tree: { a: { f: 0, children } },
    tuning: { ...tuning, readTimeoutMs: 60_000 },
  })
  for (const name of 'bcdef') for (const n of [1, 2]) await call.fill(`${name}${n}`, 950_000)
  simulation.crash('g')
  const tooLarge = codeOf(call.blobLength())
  await simulation.advance(200)
  await fillLog(10)
  expect(counted('checkpoint-with-unsettled')).toBeGreaterThan(0)
  simulation.crash('a')
  for (const group of 'ag') simulation.restart(group)
  expect(await tooLarge).toBe('too-large')
  await fillLog(10)
})

test('damage that is found in the midst of a batch is repaired, and does not stop the replica (failure 22)', async () => {
  const cluster = startCluster(Counters, { tuning })
  const { call, world, clientOf } = cluster
  const other = clientOf('local')
  await Promise.all([call.add('ann'), other.call.add('bob')])
  const { applier, rationing } = world.host('main-2').replica!
  const onRequest = rationing.onRequest.bind(rationing)
  rationing.onRequest = (...request) => {
    rationing.onRequest = onRequest
    applier.protect(() => {
      throw new StateDamagedError('main-2/state', 'data-0', 'a body read a bad record')
    })
    onRequest(...request)
  }
  await Promise.all([call.add('ann'), other.call.add('bob')])
  await cluster.fillLog(8)
  await caughtUp(cluster, 'main-2')
  expect(cluster.counted('state-damaged')).toBe(1)
})
