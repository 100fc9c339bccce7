/** Small calls that give or write much. */
import { expect, test } from 'vitest'
import { application, command, table } from '../../partitions/index.js'
import { DELIVERY_LIMITS } from '../../replica/serving/deliveries.js'
import { DEFAULT_RESIDENT_BYTES } from '../../state/spill.js'
import { codeOf, startCluster, times } from './support.js'
import { withBodiesOf } from './timed-threads.js'

const MIB = 2 ** 20
const SOLO = { main: { f: 0 } }

@application({ name: 'blobs', version: 1 })
class Blobs {
  blobs = table<Uint8Array>('blobs')
  counts = table<number>('counts')

  @command({ writes: (key) => [key] })
  fill(key: string, length: number): void {
    this.blobs.set(key, new Uint8Array(length).fill(key.length))
  }

  @command({ reads: (key) => [key] })
  load(key: string): Uint8Array | undefined {
    return this.blobs.get(key)
  }

  @command({ writes: (key) => [key] })
  take(key: string): Uint8Array | undefined {
    this.counts.set(key, (this.counts.get(key) ?? 0) + 1)
    return this.blobs.get(key)
  }
}

/** Gives each replica links to clients like the real ones: they take time, and drop what exceeds 17 MiB. */
function throttleLinks(world, bytesPerMs: (client: string) => number) {
  for (const host of world.hosts) {
    const { network } = host.replica.context
    const send = network.send
    const links = new Map<string, { bytes: number; freeAtMs: number }>()
    network.unsentBytes = (client) =>
      client
        ? (links.get(client)?.bytes ?? 0)
        : [...links.values()].reduce((sum, { bytes }) => sum + bytes, 0)
    network.send = (to, message) => {
      if (!to.includes(':')) return send(to, message)
      const link = links.get(to) ?? { bytes: 0, freeAtMs: 0 }
      links.set(to, link)
      if (link.bytes + message.length > 17 * MIB) return
      link.bytes += message.length
      link.freeAtMs = Math.max(link.freeAtMs, world.timeline.nowMs) + message.length / bytesPerMs(to)
      host.later(link.freeAtMs - world.timeline.nowMs, () => {
        link.bytes -= message.length
        send(to, message)
      })
    }
  }
}

/** The most that `measure` gives at any write to the replica's state or message from it. */
function peakOf(host, measure: () => number) {
  const peak = { bytes: 0 }
  const note = () => void (peak.bytes = Math.max(peak.bytes, host.replica ? measure() : 0))
  host.disks.state.onStep = note
  host.interceptor = { outgoing: (to, message) => (note(), host.transmit(to, message)) }
  return peak
}

test.each([
  ['fast reads', 'load', true],
  ['ordered reads', 'load', false],
  ['writes', 'take', false],
])('2,000 %s that each give 20 KB all succeed over links that hold less', async (_, name, fastReads) => {
  const { client, call, world } = startCluster(Blobs)
  throttleLinks(world, () => 20_000)
  await call.fill('doc', 20_000)
  const calls = times(2000, () =>
    client
      .with({ fastReads })
      .call[name]('doc')
      .then(({ length }) => length),
  )
  expect(new Set(await Promise.all(calls))).toEqual(new Set([20_000]))
})

test('reads whose answers are lost, and were too large to keep, are made again', async () => {
  const { client, call, drop, world, ledger } = startCluster(Blobs)
  // The ledger would take the outcome that a repeat gets for a second version of the answer.
  for (const host of world.hosts) ledger.forget(host)
  await call.fill('doc', 20_000)
  world.timeline.after(
    200,
    drop(({ kind }) => kind === 'answers'),
  )
  await client.with({ fastReads: false }).call.load('doc')
  world.timeline.after(
    200,
    drop(({ kind }) => kind === 'answers'),
  )
  const calls = times(600, () => codeOf(client.with({ fastReads: false }).call.load('doc')))
  expect(new Set(await Promise.all(calls))).toEqual(new Set(['ok']))
})

test.each([
  ['inline', 0, false],
  ['on a thread', 0.2, false],
  ['as fast reads', 0, true],
])('the 300 MB of results of one request, run %s, are never held at once', async (_, costMs, fastReads) => {
  const { client, call, world } = startCluster(Blobs, { tree: SOLO, prepare: withBodiesOf(() => costMs) })
  const [host] = world.hosts
  throttleLinks(world, () => 100_000)
  await call.fill('doc', 1)
  const load = () =>
    client
      .with({ fastReads })
      .call.load('doc')
      .then(({ length }) => length)
  await Promise.all([load(), client.with({ fastReads: false }).call.load('doc')])
  await call.fill('doc', 1e6)
  const outbox = host.replica['outbox']
  const peak = peakOf(host, () => outbox.deliveries.waitingBytes + outbox.gatheredBytes)
  expect(new Set(await Promise.all(times(300, load)))).toEqual(new Set([1e6]))
  expect(peak.bytes).toBeGreaterThan(0)
  expect(peak.bytes).toBeLessThan(DELIVERY_LIMITS.waitingBytes + 33 * MIB)
})

test('a client that does not read holds the others up once, and briefly', async () => {
  const { client, call, world, simulation, clientOf, counted } = startCluster(Blobs, { tree: SOLO })
  await Promise.all([call.fill('doc', 1e6), call.take('none')])
  throttleLinks(world, (address) => (address === world.clients[0].address ? 1 : 100_000))
  const calls = times(300, () => codeOf(client.with({ timeoutMs: 3000 }).call.take('doc')))
  await simulation.advance(100)
  const startMs = simulation.elapsedMs
  await clientOf('local').call.take('none')
  expect(simulation.elapsedMs - startMs).toBeLessThan(1500)
  expect(counted('answers-dropped')).toBeGreaterThan(0)
  await Promise.all(calls)
})

test.each([1, 2])('at level %i, what one batch writes waits on disk, and again on replay', async (level) => {
  const { call, world, simulation, drop, until, reportOf } = startCluster(Blobs, { tree: SOLO, level })
  const [host] = world.hosts
  await call.fill('warm', 1)
  const peak = peakOf(host, () => host.replica.applier.state.stats().residentBytes)
  const stopAtAnswers = drop(
    ({ kind }) => kind === 'answers' && (world.timeline.after(0, () => host.crash()), true),
  )
  const calls = Promise.all(times(300, (n) => call.fill(`key-${n}`, 1e6)))
  await until('it has crashed', () => !host.replica)
  stopAtAnswers()
  simulation.restart(host.id)
  await calls
  expect(peak.bytes).toBeGreaterThan(DEFAULT_RESIDENT_BYTES / 2)
  expect(peak.bytes).toBeLessThanOrEqual(DEFAULT_RESIDENT_BYTES)
  expect((await call.load('key-299')).at(-1)).toBe(7)
  // Only from level 2 can the primary ask for a checkpoint sooner than the log would take one.
  await call.fill('warm', 1)
  await simulation.advance(2000)
  expect(reportOf(host.id).stable > 0).toBe(level === 2)
})
