import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { STATE_VALUE_LIMIT } from '../../base/index.js'
import { decode, encode, NO_BYTES } from '../../codec/index.js'
import { requestCodec, responseCodec } from '../../state/transfer-messages.js'
import { CERTIFICATE, expectContents, Fetching, keyOf, Machine, seeded, type Source } from './world.js'

function alterRecords(change: (record: Uint8Array, index: number) => Uint8Array) {
  return (encoded: Uint8Array) => {
    const response = decode(responseCodec, encoded)
    return encode(responseCodec, { ...response, records: response.records.map(change) })
  }
}

const lie = alterRecords((record) => Uint8Array.from(record).fill(0x55, -1))

describe('with 10 MB of state', () => {
  const source = new Machine().fill(0, 10_000, 0, 1000)
  const target = source.save()
  const honest = { machine: source, delayTicks: 2 }
  const alone = new Fetching(new Machine(), { honest }).aim(target).finish()

  test('a wiped replica fetches from all its peers at once, and each record once', () => {
    const machine = new Machine()
    const fetching = new Fetching(machine, { a: honest, b: honest, c: honest }).aim(target).finish()
    expect(fetching.ticks).toBeLessThan(0.6 * alone.ticks)
    expect(fetching.receivedBytes).toBeLessThan(1.01 * source.disk.bytes)
    expect(machine.store.saved).toMatchObject({ position: 1, certificate: CERTIFICATE })
    expectContents(machine.restart().store, source.model)
  })

  const faults: Record<string, Omit<Source, 'machine'>> = {
    'lies first': { delayTicks: 1, alter: lie },
    'lies last': { delayTicks: 3, alter: lie },
    'lies slowly': { delayTicks: 15, alter: lie },
    'is silent': { alter: () => undefined },
    'is slow': { delayTicks: 20 },
    'sends garbage': { alter: (response) => response.subarray(3) },
    'has nothing': { alter: alterRecords(() => NO_BYTES) },
    'gives one record at a time': { alter: alterRecords((record, index) => (index ? NO_BYTES : record)) },
  }
  test.each(Object.keys(faults))(
    'a peer that %s is soon passed over, and changes nothing (failure 8)',
    (name) => {
      const machine = new Machine()
      const faulty = { machine: source, ...faults[name] }
      const fetching = new Fetching(machine, { faulty, honest }).aim(target).finish()
      expect(fetching.ticks).toBeLessThan(alone.ticks + 12)
      expect(fetching.asked.faulty).toBeLessThan(fetching.asked.honest / 2)
      expectContents(machine.store, source.model)
    },
  )

  test('liars alone never complete a transfer, and it reports that it has stalled (failure 8)', () => {
    const machine = new Machine()
    const fetching = new Fetching(machine, { liar: { machine: source, alter: lie } }).aim(target)
    expect(machine.store.stalled).toBe(false)
    for (let i = 0; i < 500; i++) fetching.tick()
    expect([fetching.done, machine.store.stalled, machine.disk.bytes]).toEqual([false, true, 0])
    expect(fetching.asked.liar).toBeLessThan(10)
  })

  test('a transfer finishes over lossy links, and over very slow ones', () => {
    const random = seeded(1)
    const lossy = { machine: source, alter: (response: Uint8Array) => (random(3) ? response : undefined) }
    for (const peer of [lossy, { machine: source, delayTicks: 60 }]) {
      const machine = new Machine()
      new Fetching(machine, { a: peer, b: peer }).aim(target).finish()
      expectContents(machine.store, source.model)
    }
  })

  test('a replica that missed 1% of the keys fetches under 5% and reads little of its own disk', () => {
    const [ahead, behind] = [source.restart(), source.restart()]
    const fetching = new Fetching(behind, { ahead: { machine: ahead } })
    fetching.aim(ahead.fill(4000, 4100, 1, 1000).save()).finish()
    expect(fetching.receivedBytes).toBeLessThan(0.05 * source.disk.bytes)
    expect(behind.disk.reads).toBeLessThan(0.05 * source.disk.recordKeys.length)
    expectContents(behind.store, ahead.model)
  })

  test('a transfer converges on a target that keeps moving, keeping what it fetched (failure 16)', () => {
    const random = seeded(2)
    const busy = source.restart()
    const machine = new Machine()
    const fetching = new Fetching(machine, {
      busy: { machine: busy },
      silent: { machine: busy, alter: () => undefined },
    })
    let retargets = 0
    for (; !fetching.done && retargets < 40; retargets++) {
      for (let i = 0; i < 100; i++) busy.set(keyOf(random(10_000)), Buffer.alloc(1000, retargets))
      fetching.aim(busy.save())
      for (let i = 0; i < 6; i++) fetching.tick()
    }
    expect(fetching.done).toBe(true)
    expect(retargets).toBeGreaterThan(2)
    expect(fetching.receivedBytes).toBeLessThan(1.3 * source.disk.bytes)
    expect(machine.disk.reads).toBeLessThan(2 * source.disk.recordKeys.length)
    machine.idle()
    expectContents(machine.store, busy.model)
    expect(machine.fill(0, 50, 9).save().roots).toEqual(busy.fill(0, 50, 9).save().roots)
  })

  test('an answer is bounded whatever is asked, and malformed requests get none (failure 21)', () => {
    const machine = new Machine()
    machine.set('\0large', Buffer.alloc(STATE_VALUE_LIMIT, 'abcdefg'))
    const saved = machine.save()
    const ask = (lane: number, id: number) =>
      machine.store.serve(
        'peer',
        encode(requestCodec, { position: Number.MAX_SAFE_INTEGER, records: Array(128).fill({ lane, id }) }),
      )
    expect(ask(8, 1)!.length).toBeLessThan(1024 * 1024 + 1000)
    expect(ask(0, Number.MAX_SAFE_INTEGER)!.length).toBeLessThan(200)
    expect(ask(9, 1)).toBeUndefined()

    const fetching = new Fetching(new Machine(), { peer: { machine } }).aim(saved)
    fetching.tick()
    fc.assert(
      fc.property(fc.uint8Array({ maxLength: 60, size: 'max' }), (bytes) => {
        expect(machine.store.serve('peer', bytes)?.length ?? 0).toBeLessThan(200)
        for (const peer of ['peer', 'stranger']) fetching.machine.store.receive(peer, bytes)
      }),
      { numRuns: 500, seed: 1 },
    )
    expectContents(fetching.finish().machine.store, machine.model)
  })
})

test('a peer keeps a checkpoint while it is being fetched, but not for ever (failure 16)', () => {
  const source = new Machine().fill(0, 2000)
  const [target, model, stateBytes] = [source.save(), new Map(source.model), source.disk.bytes]
  const fetching = new Fetching(new Machine(), { source: { machine: source } }).aim(target)
  fetching.tick()
  for (let round = 1; round <= 10; round++) source.fill(0, 2000, round).save()
  expectContents(fetching.finish().machine.store, model)
  source.idle(201)
  expect(source.disk.bytes).toBeLessThan(2.1 * stateBytes)

  const { position } = source
  for (let round = 1; round <= 25; round++) {
    source.store.serve('hoarder', encode(requestCodec, { position, records: [] }))
    source.fill(0, 2000, round).save()
    expect(source.disk.bytes).toBeLessThan(16.5 * stateBytes)
  }
})

test('a diverged replica drops its own checkpoints, fetches the difference and agrees again (failure 23)', () => {
  const source = new Machine().fill(0, 3000)
  source.save()
  const machine = source.restart()
  machine.fill(0, 500, 1).set(keyOf(7), Buffer.alloc(100))
  machine.hash()
  const fired: string[] = []
  machine.fill(0, 3000, 2).store.checkpoint(3, () => fired.push('checkpoint'))
  machine.store.commit(3, CERTIFICATE, () => fired.push('commit'))
  for (let i = 0; i < 3; i++) machine.step()
  machine.set('uncommitted', Uint8Array.of(1))

  const fetching = new Fetching(machine, { source: { machine: source } })
  fetching.aim(source.fill(0, 500, 1).save(), true)
  expect(() => machine.store.get(keyOf(1))).toThrow('not used during a transfer')
  fetching.finish()
  expect([fired, machine.store.backlog, machine.store.dirtyBytes]).toEqual([[], 0, 0])
  expect(machine.store.stats().fetchedBytes).toBeLessThan(3 * 4080)
  expectContents(machine.store, source.model)
  expect(machine.fill(0, 3000, 3).save().roots).toEqual(source.fill(0, 3000, 3).save().roots)
  expectContents(machine.restart().store, source.model)
})

test('damage found in the saved checkpoint during a transfer withdraws the trust in it (failure 22)', () => {
  const source = new Machine().fill(0, 3000)
  source.save()
  const machine = source.restart()
  for (const key of machine.disk.recordKeys) if (key.startsWith('n4')) machine.disk.flip(key)
  machine.disk.flip(machine.disk.recordKeys[3])
  new Fetching(machine, { source: { machine: source } }).aim(source.fill(0, 100, 1).save()).finish()
  expectContents(machine.store, source.model)
})

test('a transfer may begin or be retargeted at any step of a commit or of another transfer', () => {
  for (let steps = 0; steps < 30; steps++) {
    const source = new Machine().fill(0, 600)
    const first = source.save()
    const machine = source.restart()
    const pinned = machine.store.pin()
    const model = new Map(source.model)
    const second = source.fill(0, 300, 1).save()
    machine.fill(0, 300, 1).store.checkpoint(2, () => machine.store.commit(2, CERTIFICATE, () => {}))
    for (let i = 0; i < steps % 15; i++) machine.step()

    const fetching = new Fetching(machine, { source: { machine: source } })
    fetching.aim(steps < 15 ? second : first)
    for (let i = 0; i < steps % 5; i++) machine.step()
    fetching.aim(source.fill(200, 400, 2).save())
    // It still serves what it has saved.
    expectContents(new Fetching(new Machine(), { a: { machine } }).aim(first).finish().machine.store, model)
    fetching.finish()
    machine.idle()
    expectContents(pinned.view, model)
    pinned.release()
    // Long enough for the lease of the peer it served to run out.
    machine.idle(201)
    expectContents(machine.restart().store, source.model)
    expect(machine.disk.bytes).toBeLessThan(80_000)
  }
})
