import { expect, test, vi } from 'vitest'
import { ackStatement } from '../../byzcast/index.js'
import { encode } from '../../codec/index.js'
import { busyStatement } from '../../machine/index.js'
import { application, command, table } from '../../partitions/index.js'
import { serverCosts } from '../../sim/world/index.js'
import { decodeMessage, encodeMessage, entryCodec, Layout } from '../../wire/index.js'
import { codeOf, Counters, startCluster, times, TWO_GROUPS } from './support.js'

/** Makes a call every 20 ms, and gives how many failed and the latencies of the rest, shortest first. */
async function underLoad({ world, simulation }, seconds: number, call: (index: number) => Promise<unknown>) {
  const calls: Promise<number | undefined>[] = []
  for (let index = 0; index < 50 * seconds; index++) {
    const startMs = world.timeline.nowMs
    calls.push(
      codeOf(call(index)).then((code) => (code === 'ok' ? world.timeline.nowMs - startMs : undefined)),
    )
    await simulation.advance(20)
  }
  const latencies = (await Promise.all(calls)).filter((ms) => ms !== undefined).sort((a, b) => a - b)
  return { failed: calls.length - latencies.length, latencies }
}

test.each([
  ['parcel', 'west'],
  ['parcel', 'east'],
  ['submit', 'east'],
])(
  'failure 33: a primary that takes each %s only from its backups (%s) holds few calls up',
  async (kind, group) => {
    const cluster = startCluster(Counters, { tree: TWO_GROUPS })
    const { call, world } = cluster
    await call.addEach(['a', 'z'])
    world.primaryOf(group)!.interceptor = { incoming: (_from, bytes) => decodeMessage(bytes)?.kind !== kind }
    const { failed, latencies } = await underLoad(cluster, 14, (n) => call.addEach([`a${n}`, `z${n}`]))
    expect(failed).toBe(0)
    expect(latencies[Math.floor(0.7 * latencies.length)]).toBeLessThan(10)
    expect(latencies.at(-1)).toBeLessThan(3000)
  },
)

test.each([
  ['one stall', 400, ({ kind }) => kind === 'submit'],
  ['a partition that is down', 3000, ({ kind }) => kind === 'parcel'],
])('%s does not make a client send everything to every member for long', async (_, durationMs, isLost) => {
  const cluster = startCluster(Counters, { tree: TWO_GROUPS })
  const { call, world, simulation, drop } = cluster
  await call.add('a')
  const heal = drop(isLost)
  const stalled: Promise<void>[] = []
  for (let ms = 0; ms < durationMs; ms += 200) {
    stalled.push(call.addEach([`a${ms}`, `z${ms}`]))
    await simulation.advance(200)
  }
  heal()
  await Promise.all(stalled)
  await simulation.advance(1000)
  let toBackups = 0
  drop(({ kind }, _from, to) => kind === 'submit' && to !== world.primaryOf('east') && ++toBackups < 0)
  await underLoad(cluster, 1, () => call.add('a'))
  expect(toBackups).toBe(0)
})

test.each(['parcel', 'submit'])(
  'failure 33: a primary that again ignores each %s once it is trusted holds calls up only briefly',
  async (kind) => {
    const cluster = startCluster(Counters, { tree: TWO_GROUPS })
    const { call, world, simulation } = cluster
    const calls = (seconds: number) => underLoad(cluster, seconds, (n) => call.addEach([`a${n}`, `z${n}`]))
    await call.addEach(['a', 'z'])
    // Slow answers teach the senders patience.
    const heal = cluster.drop(({ kind }) => kind === 'answers' || kind === 'ack' || kind === 'parcel')
    const slow = call.addEach(['a', 'z'])
    await simulation.advance(1500)
    heal()
    await slow
    const group = kind === 'parcel' ? 'west' : 'east'
    world.primaryOf(group)!.interceptor = { incoming: (_from, bytes) => decodeMessage(bytes)?.kind !== kind }
    await call.addEach(['a', 'z'])
    await simulation.advance(1500)
    expect((await calls(1)).latencies.at(-1)).toBeLessThan(500)
  },
)

test('a slow answer does not make a client distrust a correct primary', async () => {
  const { call, world, simulation, drop } = startCluster(Counters, { tree: TWO_GROUPS })
  await call.add('a')
  for (const pauseMs of [2000, 9000, 3000]) {
    const heal = drop(({ kind }) => kind === 'parcel')
    const slow = call.addEach(['a', 'z'])
    await simulation.advance(50)
    // The done list for this goes to every member, with each repeat of the other.
    await call.add('b')
    await simulation.advance(2500)
    heal()
    await slow
    await simulation.advance(pauseMs)
  }
  let toBackups = 0
  drop(({ kind }, _from, to) => kind === 'submit' && to !== world.primaryOf('east') && ++toBackups < 0)
  await call.add('a')
  expect(toBackups).toBe(0)
})

test.each([1, 2, 3, 4])(
  'failure 34: a primary that fills the log with junk keeps no call waiting long (seed %i)',
  async (seed) => {
    const cluster = startCluster(Counters, {
      seed,
      faulty: { 'main-0': ['stuffer'] },
      clients: { hostile: [] },
      costs: serverCosts(10),
      limits: { undecided: 64, unapplied: 256 },
      tuning: { checkpointBatches: 64 },
    })
    await cluster.simulation.advance(3000)
    expect(cluster.counted('vote-withheld')).toBeGreaterThan(0)
    const { failed, latencies } = await underLoad(cluster, 3, (n) => cluster.call.add(`a${n}`))
    expect(failed).toBe(0)
    expect(latencies.at(-1)).toBeLessThan(4000)
  },
)

/** East has a parcel that west has yet to acknowledge, and `order` has a backup forward an entry of its own making. */
async function withUnacknowledgedParcel(level?: number) {
  const cluster = startCluster(Counters, { tree: TWO_GROUPS, level })
  const { world, simulation, call, drop, reportOf } = cluster
  await call.addEach(['a', 'z'])
  await simulation.advance(1000)
  drop((_message, from, to) => from.id.startsWith('west') && to.group === 'east')
  void codeOf(call.addEach(['a', 'z']))
  await simulation.advance(100)
  const west = new Layout(world.cluster).committeeOf('west')
  const signature = (signer: number, statement) => world.host(`west-${signer}`).keyring.sign(statement)
  return {
    sealed: world.host('east-1').replica!.applier.machine!.channels[0].sealed,
    unacknowledged: () => reportOf('east-1').channels[0].unacknowledged,
    ack: (signer: number, upTo: number) => ({
      signer,
      upTo,
      signature: signature(signer, ackStatement(west, 'east', upTo)),
    }),
    word(signer: number, ageMs = 0) {
      const time = world.epochMs + Math.floor(world.timeline.nowMs) - ageMs
      return { signer, time, signature: signature(signer, busyStatement(west, time)) }
    },
    /** Gives how many of west's signatures that cost a replica. */
    async order(entry): Promise<number> {
      const verify = vi.spyOn(world.host('east-1').keyring, 'verify')
      const message = {
        kind: 'forward' as const,
        entries: [encode(entryCodec, { from: 'west', epoch: 0, ...entry })],
      }
      world
        .host('east-3')
        .transmit(world.primaryOf('east')!.address, encodeMessage({ kind: 'consensus', epoch: 0, message }))
      await simulation.advance(100)
      const checks = verify.mock.calls.filter(([key]) => west.keys.includes(key)).length
      verify.mockRestore()
      return checks
    },
  }
}

test('failure 2: an acknowledgement that repeats a signer, or says nothing new, costs no check', async () => {
  const { order, ack, sealed, unacknowledged } = await withUnacknowledgedParcel()
  expect(await order({ kind: 'ack', acks: [...times(63, () => ack(0, sealed)), ack(1, sealed)] })).toBe(0)
  expect(await order({ kind: 'ack', acks: [ack(0, sealed - 1), ack(1, sealed)] })).toBe(0)
  expect(unacknowledged()).toBe(1)
  expect(await order({ kind: 'ack', acks: [ack(0, sealed), ack(1, sealed)] })).toBe(2)
  expect(unacknowledged()).toBe(0)
})

test('at level 1 an acknowledgement that repeats a signer counts, as it does for release 0.1.0, unless it is old', async () => {
  const { order, ack, sealed, unacknowledged } = await withUnacknowledgedParcel(1)
  expect(await order({ kind: 'ack', acks: [...times(63, () => ack(0, sealed - 1)), ack(1, sealed)] })).toBe(0)
  const forged = { ...ack(0, sealed), signer: 1 }
  expect(await order({ kind: 'ack', acks: [...times(63, () => ack(0, sealed)), forged] })).toBe(2)
  await order({ kind: 'ack', acks: [ack(0, sealed), ack(0, sealed)] })
  expect(unacknowledged()).toBe(1)
  await order({ kind: 'ack', acks: [ack(0, sealed), ack(0, sealed), ack(1, sealed)] })
  expect(unacknowledged()).toBe(0)
})

test('failure 2: word of being busy that repeats a signer, or is old, costs no check', async () => {
  const { order, word } = await withUnacknowledgedParcel()
  expect(await order({ kind: 'busy', words: [...times(63, () => word(0)), word(1)] })).toBe(0)
  expect(await order({ kind: 'busy', words: [word(0), word(1, 60_000)] })).toBe(0)
  expect(await order({ kind: 'busy', words: [word(0), word(1)] })).toBe(2)
})

@application({ name: 'keeper', version: 1 })
class Keeper {
  texts = table<string>('texts')

  @command({ writes: (key) => [key] })
  keep(key: string, text: string): void {
    this.texts.set(key, text)
  }

  @command({ writes: (keys) => keys })
  keepEach(keys: string[], text: string): void {
    for (const key of keys) this.texts.set(key, text)
  }
}

test('failure 32: a large parcel is not repeated early along with a small one', async () => {
  const { call, world, simulation, drop } = startCluster(Keeper, { tree: TWO_GROUPS })
  await call.keepEach(['a', 'z'], '')
  // A stall makes the senders distrust the primary for a while, and then late acknowledgements teach them patience.
  for (const isLost of [
    ({ kind }, _from, to) => kind === 'parcel' && to === world.primaryOf('west'),
    (_message, from, to) => from.id.startsWith('west') && to.group === 'east',
  ]) {
    const heal = drop(isLost)
    const slow = call.keepEach(['a', 'z'], '')
    await simulation.advance(1500)
    heal()
    await slow
    await simulation.advance(1500)
  }
  const reached = new Set()
  const heal = drop(({ kind }, _from, to) => kind === 'parcel' && to.group === 'west' && !!reached.add(to.id))
  const calls = [call.keepEach(['a', 'z'], '')]
  await simulation.advance(60)
  calls.push(call.keepEach(['b', 'y'], '.'.repeat(100_000)))
  await simulation.advance(400)
  expect([...reached]).toEqual([world.primaryOf('west')!.id])
  heal()
  await Promise.all(calls)
})

test('failure 32: on a slow link, repair adds little to what a primary must send', async () => {
  const { call, world, drop, reportOf } = startCluster(Keeper, { tuning: { viewTimeoutMs: 10_000 } })
  await call.keep('a', '')
  const primary = world.primaryOf('main')!
  for (const host of world.hosts) if (host !== primary) world.network.throttle(host, 200)
  let bytes = 0
  world.network.block(
    (from, to, message) => from === primary && to.id === 'main-1' && (bytes += message.length) < 0,
  )
  // A client's repeats would hide the primary's.
  drop(({ kind }, _from, to) => kind === 'submit' && to !== primary)
  for (let sent = 0; sent < 10; sent++) await call.keep('a', '.'.repeat(200_000))
  expect(bytes).toBeLessThan(2 * 10 * 200_000)
  expect(reportOf('main-1').view).toBe(0)
})
