import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { clientAddress } from '../../base/index.js'
import { batchCodec } from '../../bft/index.js'
import { encode } from '../../codec/index.js'
import { Archive, Audit, Observer } from '../../observer/index.js'
import { application, applicationOf } from '../../partitions/index.js'
import { VoidStore } from '../../replica/runs/void-store.js'
import { SimulatedDisk } from '../../sim/world/index.js'
import { encodeMessage } from '../../wire/index.js'
import { codeOf, Counters, settingsOf, startCluster, times, TWO_GROUPS } from '../replica/support.js'
import { startTroubled } from '../replica/troubled.js'

const setup = {
  tuning: { checkpointBatches: 4 },
  clients: { first: ['observer'], second: ['observer'], nobody: [] },
}
type Cluster = ReturnType<typeof startCluster<typeof Counters>>

const diskIn = ({ world }: Cluster) =>
  new SimulatedDisk('disk', world.random.fork(), (task) => world.timeline.after(0.3, task))
const clockOf = ({ world }: Cluster) => ({
  now: () => world.epochMs + Math.floor(world.timeline.nowMs),
  defer: (task) => world.timeline.after(0.01, task),
})

function ticking({ world }: Cluster, tick: () => void) {
  const again = () => {
    tick()
    world.timeline.after(50, again)
  }
  world.timeline.after(1, again)
}

/** An observer is a client to its sources, and is reached by its bare key. */
function observe(
  cluster: Cluster,
  name: string,
  { group = 'main', upstream = undefined as string[] | undefined } = {},
) {
  const { world } = cluster
  const keyring = world.keyringOf(`client ${name}`)
  const stores = { log: diskIn(cluster), state: diskIn(cluster) }
  const deliver = (from, bytes) => node.observer?.receive(from, bytes)
  const [asServer, asClient] = [keyring.publicKey, clientAddress(keyring.publicKey, '0'.repeat(32))].map(
    (address) => ({ id: name, address, group: undefined, deliver, dials: () => true }),
  )
  const network = {
    send: (to, bytes) => world.network.send(to.includes(':') ? asServer : asClient, to, bytes),
  }
  const node = {
    stores,
    key: keyring.publicKey,
    observer: undefined as Observer | undefined,
    start() {
      const onFatal = (error) => expect.fail(error.stack)
      const options = {
        cluster: world.cluster,
        applications: world.applications,
        clock: clockOf(cluster),
        log: world.log,
      }
      node.observer = new Observer({
        ...options,
        group,
        keyring,
        stores,
        network,
        upstream,
        onFatal,
        archive: true,
      })
    },
    crash() {
      node.observer!.close()
      node.observer = undefined
      for (const disk of Object.values(stores)) disk.crash()
    },
    async caughtUp(like = `${group}-1`) {
      const theirs = () => world.host(like).replica!.applier
      await cluster.simulation.advance(100)
      await cluster.until(
        `${name} has caught up`,
        () =>
          node.observer!.applier.position === theirs().position &&
          node.observer!.applier.savedPosition === theirs().savedPosition,
      )
      await cluster.simulation.advance(200)
    },
  }
  for (const endpoint of [asServer, asClient]) world.network.attach(endpoint)
  node.start()
  ticking(cluster, () => node.observer?.tick())
  return node
}

async function audit(
  cluster: Cluster,
  node: ReturnType<typeof observe>,
  applications = cluster.world.applications,
  file = cluster.world.cluster,
) {
  const { world } = cluster
  let outcome
  const given = {
    cluster: file,
    group: node.observer!.context.group,
    archive: new Archive(node.stores.log),
  }
  const running = new Audit({
    ...given,
    applications,
    scratch: diskIn(cluster),
    keyring: world.keyringOf('anyone'),
    clock: clockOf(cluster),
    done: (each) => (outcome = each),
  })
  ticking(cluster, () => running.tick())
  await cluster.until('the audit ends', () => outcome !== undefined)
  return outcome instanceof Error ? outcome.message : outcome
}

async function work({ call, simulation }: Cluster, batches: number) {
  for (let n = 0; n < batches; n++) {
    await call.add(`key${n % 5}`)
    await simulation.advance(20)
  }
}

test('an observer follows a group, and another follows it, to the same certified state', async () => {
  const cluster = startCluster(Counters, setup)
  const first = observe(cluster, 'first')
  await work(cluster, 30)
  const second = observe(cluster, 'second', { upstream: [first.key] })
  await first.caughtUp()
  await second.caughtUp()
  expect(await audit(cluster, second)).toMatchObject({ batches: 31, commands: 30, gaps: [] })
  expect(
    cluster.lines.filter(({ event }) => event === 'state-diverged' || event === 'transfer-started'),
  ).toEqual([])
})

test.each([1, 2])(
  'from level %i, observers and audits follow new settings, with the file of before or after',
  async (level) => {
    const cluster = startCluster(Counters, { ...setup, level })
    const { world, tamper } = cluster
    const lie = settingsOf(cluster, 0, { checkpointBatches: 3 }).settings
    tamper('main-0', (message) => (message.kind === 'log' ? { ...message, settings: lie } : message))
    const first = observe(cluster, 'first')
    await work(cluster, 10)
    const change = settingsOf(cluster, 1, { checkpointBatches: 7 })
    await cluster.change('main', change)
    await work(cluster, 20)
    const second = observe(cluster, 'second', { upstream: [first.key] })
    await first.caughtUp()
    await second.caughtUp()
    const { membership } = first.observer!.committee
    const after = (replicas = membership.replicas) => ({
      ...world.cluster,
      tuning: change.settings.tuning,
      groups: [{ ...world.cluster.groups[0], ...membership, replicas }],
    })
    for (const file of [world.cluster, after()])
      expect(await audit(cluster, second, undefined, file)).toMatchObject({
        commands: 30,
        epochs: 2,
        gaps: [],
      })
    const stranger = { ...membership.replicas[0], key: first.key }
    expect(await audit(cluster, second, undefined, after(membership.replicas.with(0, stranger)))).toMatch(
      /begins in epoch 0/,
    )
    expect(cluster.lines.filter(({ event }) => event === 'state-diverged')).toEqual([])
  },
)

test('an observer that another has misled about the first level mends its state and its archive', async () => {
  const cluster = startCluster(Counters, setup)
  const first = observe(cluster, 'first')
  await work(cluster, 2)
  Object.assign(first.observer!, {
    firstSettings: { ...settingsOf(cluster, 0).settings, level: 1 },
    isConfirmed: true,
  })
  const second = observe(cluster, 'second', { upstream: [first.key] })
  await work(cluster, 20)
  await second.caughtUp()
  expect(cluster.lines.some(({ event }) => event === 'state-diverged')).toBe(true)
  expect(await audit(cluster, second)).toMatchObject({ lastPosition: 23 })
})

describe('failure 35: the record of what the log began with', () => {
  const RECORD = `settings/${'0'.repeat(14)}`

  test('is mended from the state, so that an observer does not mislead those behind it', async () => {
    const cluster = startCluster(Counters, setup)
    const first = observe(cluster, 'first')
    await work(cluster, 10)
    await first.caughtUp()
    first.crash()
    expect(first.stores.log.corrupt(RECORD)).toBe(true)
    first.start()
    const second = observe(cluster, 'second', { upstream: [first.key] })
    await second.caughtUp()
    expect(cluster.lines.filter(({ event }) => event === 'state-diverged')).toEqual([])
    expect(await audit(cluster, first)).toMatchObject({ commands: 10, gaps: [] })
  })

  test('is written once, so that no later crash can tear it', async () => {
    const cluster = startCluster(Counters, setup)
    const first = observe(cluster, 'first')
    const put = vi.spyOn(first.stores.log, 'put')
    await work(cluster, 10)
    await first.caughtUp()
    expect(put.mock.calls.filter(([key]) => key === RECORD)).toHaveLength(1)
  })
})

test('an observer replays nothing with tuning that only another observer names', async () => {
  const cluster = startCluster(Counters, setup)
  const first = observe(cluster, 'first')
  await work(cluster, 2)
  const lie = settingsOf(cluster, 0, { checkpointBatches: 4093, sessionTimeoutMs: 1000 }).settings
  Object.assign(first.observer!, { firstSettings: lie, isConfirmed: true })
  const second = observe(cluster, 'second', { upstream: [first.key] })
  await work(cluster, 20)
  expect(second.observer!.applier.position).toBe(0)
  expect(cluster.lines.some(({ event }) => event === 'first-tuning-differs')).toBe(true)
  await second.caughtUp()
})

test('an observer takes no batch from a replica that alters them', async () => {
  const cluster = startCluster(Counters, setup)
  const body = encode(batchCodec, { time: 1, entries: [] })
  cluster.tamper('main-0', (message) =>
    message.kind === 'log'
      ? { ...message, gone: true, decisions: message.decisions.map((each) => ({ ...each, body })) }
      : message,
  )
  const node = observe(cluster, 'first')
  await work(cluster, 20)
  await node.caughtUp()
  expect(await audit(cluster, node)).toMatchObject({ commands: 20, gaps: [] })
})

test('without the role it is told so, and given nothing', async () => {
  const cluster = startCluster(Counters, setup)
  const node = observe(cluster, 'nobody')
  await work(cluster, 10)
  expect([
    node.observer!.applier.position,
    cluster.lines.some(({ event }) => event === 'observer-refused'),
  ]).toEqual([0, true])
})

test('an observer that is gone does not slow the group, and one that crashes leaves no gap', async () => {
  const cluster = startCluster(Counters, setup)
  const node = observe(cluster, 'first')
  const timed = async () => {
    const startMs = cluster.simulation.elapsedMs
    await work(cluster, 11)
    return cluster.simulation.elapsedMs - startMs
  }
  for (let round = 0; round < 3; round++) {
    const beside = await timed()
    node.crash()
    expect(await timed()).toBeLessThan(1.05 * beside)
    node.start()
  }
  await node.caughtUp()
  expect(await audit(cluster, node)).toMatchObject({ commands: 66, gaps: [] })
})

test('an observer that has missed batches for good goes on from a certified state, and the audit says where', async () => {
  const cluster = startCluster(Counters, setup)
  const node = observe(cluster, 'first')
  await work(cluster, 10)
  await node.caughtUp()
  node.crash()
  await work(cluster, 20)
  cluster.simulation.crash('main')
  cluster.simulation.restart('main')
  node.start()
  await node.caughtUp()
  await work(cluster, 10)
  await node.caughtUp()
  const report = await audit(cluster, node)
  expect(report).toMatchObject({ lastPosition: cluster.reportOf('main-1').executed, gaps: [{ to: 28 }] })
  expect(report.checkpoints).toBeGreaterThan(2)
})

describe('an audit', () => {
  async function archived() {
    const cluster = startCluster(Counters, { ...setup, tree: TWO_GROUPS })
    const { world, call } = cluster
    const node = observe(cluster, 'first', { group: 'west' })
    const load = async () => {
      for (let n = 0; n < 6; n++) {
        await call.addEach(['ann', 'zoe'])
        await cluster.simulation.advance(60)
      }
    }
    await load()
    world.addHost('west-4', 'west').start()
    const replicas = times(4, (n) => ({
      id: `west-${n + 1}`,
      key: world.host(`west-${n + 1}`).address,
      address: 'there',
      zone: undefined,
    }))
    await cluster.change('west', { kind: 'members', group: 'west', epoch: 1, f: 1, replicas })
    await load()
    await node.caughtUp()
    const archive = new Archive(node.stores.log)
    return { cluster, node, archive, disk: node.stores.log, last: [...archive.numbersOn('batch')].at(-1)! }
  }

  test('passes across a change of members', async () => {
    const { cluster, node, last } = await archived()
    const report = await audit(cluster, node)
    expect(report).toMatchObject({ batches: last, commands: 12, epochs: 2, gaps: [] })
    expect(report.checkpoints).toBeGreaterThan(3)
  })

  const keyOf = (shelf: string, number: number) => `archive/${shelf}/${number.toString(16).padStart(14, '0')}`

  test.each<[string, (given: Awaited<ReturnType<typeof archived>>) => unknown, RegExp]>([
    [
      'a changed batch',
      ({ archive }) => archive.keepDecision({ ...archive.decisionAt(5)!, body: archive.decisionAt(6)!.body }),
      /position 5 .* not what was certified/,
    ],
    [
      'a moved batch',
      ({ disk }) => disk.put(keyOf('batch', 5), disk.get(keyOf('batch', 6))!),
      /position 5 .* is for position 6/,
    ],
    ['a missing batch', ({ disk }) => disk.remove(keyOf('batch', 5)), /position 5 is missing/],
    ['flipped bits', ({ disk }) => disk.corrupt(keyOf('batch', 7)), /position 7 .* damaged/],
    ['a missing handover', ({ disk }) => disk.remove(keyOf('handover', 0)), /not signed by a quorum/],
    ['a cut end', ({ disk, last }) => times(9, (n) => disk.remove(keyOf('batch', last - n))), /are missing/],
    [
      'too few signatures',
      ({ archive, last }) => {
        const { certificate, body } = archive.decisionAt(last)!
        archive.keepDecision({
          body,
          certificate: { ...certificate, signatures: certificate.signatures.slice(1) },
        })
      },
      /a quorum did not sign it/,
    ],
  ])('names %s', async (_name, spoil, expected) => {
    const given = await archived()
    spoil(given)
    expect(await audit(given.cluster, given.node)).toMatch(expected)
  })

  test('names the lane when the application is not the one that ran', async () => {
    @application({ name: 'counters', version: 1 })
    class Generous extends Counters {
      override add(key: string): number {
        return super.add(key, 2)
      }
    }
    const { cluster, node } = await archived()
    expect(await audit(cluster, node, [applicationOf(Generous)])).toMatch(
      /another state than the group certified, in data-\d/,
    )
  })
})

test('an observer shows a handover only a few times a tick to a client that floods it', async () => {
  const cluster = startCluster(Counters, setup)
  const { world, change, until } = cluster
  const observer = observe(cluster, 'first').observer!
  const { f, replicas } = observer.committee.membership
  await change('main', { kind: 'members', group: 'main', epoch: 1, f, replicas })
  await until('the observer follows the new epoch', () => observer.committee.epoch === 1)
  const asker = clientAddress(world.keyringOf('client second').publicKey, '0'.repeat(32))
  const question = encodeMessage({ kind: 'ask-handover', group: 'main', epoch: 0 })
  const send = vi.spyOn(observer.context, 'send')
  for (const expected of [16, 32]) {
    times(100, () => observer.receive(asker, question))
    expect(send.mock.calls.filter(([to]) => to === asker)).toHaveLength(expected)
    observer.tick()
  }
})

test('an observer that hears only one member waits for witnesses, and then goes on with no gap', async () => {
  const cluster = startCluster(Counters, setup)
  const node = observe(cluster, 'first')
  await work(cluster, 2)
  await node.caughtUp()
  const before = node.observer!.applier.position
  cluster.drop((message, from) => message.kind === 'log' && from.id !== 'main-1')
  await work(cluster, 10)
  await cluster.simulation.advance(5000)
  expect(node.observer!.applier.position).toBe(before)
  await cluster.simulation.advance(10_000)
  expect(node.observer!.applier.savedPosition).toBeGreaterThan(before + 6)
  expect(await audit(cluster, node)).toMatchObject({ gaps: [] })
})

describe('a run that the group has voided', () => {
  async function withVoid() {
    const cluster = startTroubled(setup)
    const node = observe(cluster, 'first')
    await cluster.call.add('a')
    return { cluster, node, wreck: () => codeOf(cluster.call.wreck(['a'], 'memory')) }
  }

  test('is void for observers and audits too, though they could finish it', async () => {
    const { cluster, node, wreck } = await withVoid()
    expect(await wreck()).toBe('did-not-finish')
    const second = observe(cluster, 'second', { upstream: [node.key] })
    await work(cluster, 10)
    for (const each of [node, second]) {
      await each.caughtUp()
      expect(each.observer!.context.counters).toMatchObject({ 'run-voided': 1 })
      expect(each.observer!.context.counters['state-diverged']).toBeUndefined()
    }
    expect(await audit(cluster, second)).toMatchObject({ commands: 12, gaps: [] })
  })

  test('is not run by an observer to which one member serves its batch early', async () => {
    const cluster = startTroubled(setup)
    const { call, world, ledger } = cluster
    const node = observe(cluster, 'first')
    await call.add('a')
    await node.caughtUp()
    const faulty = world.host('main-3')
    ledger.forget(faulty)
    // It serves what is decided, and no voids. In all else it is correct.
    const prototype = Object.getPrototypeOf(faulty.replica)
    const { logSource } = prototype
    onTestFinished(() => void (prototype.logSource = logSource))
    prototype.logSource = function () {
      const source = logSource.call(this)
      const { consensus } = this.epochs
      if (this.context.keyring.publicKey !== faulty.address) return source
      const decisionAt = (position: number) => consensus.decisionAt(position)
      return { ...source, decided: consensus.decided, decisionAt, voids: { between: () => [] } }
    }
    expect(await codeOf(call.wreck(['a'], 'time'))).toBe('did-not-finish')
    await work(cluster, 10)
    await node.caughtUp()
    const { counters } = node.observer!.context
    expect([counters['run-voided'], counters['state-diverged'], await audit(cluster, node)]).toEqual([
      1,
      undefined,
      expect.objectContaining({ gaps: [] }),
    ])
  })

  test('cannot be made up by a source, or by the keeper of an archive', async () => {
    const { cluster, node, wreck } = await withVoid()
    await wreck()
    await node.caughtUp()
    const [real] = cluster.world.host('main-0').replica!.supervisor.voids.between(0, Infinity)
    const forged = { ...real, id: real.id + 8 }
    const more = { settings: undefined, voids: { upTo: 100, proven: [forged] } }
    const log = {
      kind: 'log',
      number: 0,
      epoch: 0,
      gone: false,
      stable: undefined,
      decisions: [],
      more,
    } as const
    node.observer!.receive(cluster.world.host('main-0').address, encodeMessage(log))
    expect(node.observer!.context.counters['run-voided']).toBe(1)
    new VoidStore(node.stores.log).keep(forged)
    await cluster.simulation.advance(10)
    expect(await audit(cluster, node)).toMatch(/is marked as void without enough signatures/)
  })
})
