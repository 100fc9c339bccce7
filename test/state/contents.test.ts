import fc from 'fast-check'
import { expect, test } from 'vitest'
import { STATE_KEY_LIMIT, STATE_VALUE_LIMIT } from '../../base/index.js'
import { toHex } from '../../codec/index.js'
import { digestOf } from '../../crypto/index.js'
import { differingLanes, ROOTS_LIMIT } from '../../state/index.js'
import { CERTIFICATE, END, expectContents, Fetching, keyOf, Machine, type Random, seeded } from './world.js'

/** Long keys make tall trees from few entries. */
function keyAt(index: number) {
  const prefix = ['\0', 'a', '\xff'][Math.floor(index / 200) % 3]
  return index === 0
    ? ''
    : prefix + String(index).padStart(4, '0') + 'x'.repeat([0, 3, 700, 1200, 2040][index % 5])
}

function randomWrites(random: Random): [string, Uint8Array | undefined][] {
  const start = random(600)
  const stride = [1, 1, 37][random(3)]
  const deleting = [0, 3, 9, 10][random(4)]
  return Array.from({ length: random(random(3) ? 40 : 600) }, (_, i) => [
    keyAt((start + i * stride) % 600),
    random(10) < deleting ? undefined : Buffer.alloc([0, 8, 64, 1000, 1990, 5000][random(6)], random(2)),
  ])
}

test('reads agree with a plain map at every stage of background work', () => {
  fc.assert(
    fc.property(fc.nat(), (seed) => {
      const random = seeded(seed)
      const machine = new Machine({ cacheBytes: [0, 50_000, undefined][random(3)], firstLane: random(20) })
      const { store } = machine
      for (let round = 0; round < 25; round++) {
        for (const [key, value] of randomWrites(random)) machine.set(key, value)
        const position = ++machine.position
        if (random(2)) store.checkpoint(position, () => store.commit(position, CERTIFICATE, () => {}))
        for (let steps = random(25); steps > 0; steps--) machine.step()
        for (let i = 0; i < 10; i++) {
          const key = keyAt(random(600))
          const value = store.get(key)
          expect(value && toHex(value)).toBe(
            machine.model.has(key) ? toHex(machine.model.get(key)!) : undefined,
          )
        }
        if (random(2)) expectContents(store, machine.model, keyAt(random(600)), keyAt(random(600)))
      }
      machine.save()
      expectContents(machine.restart().store, machine.model)

      // Whatever the merges failed to list as replaced would be left for the sweep to find.
      machine.save()
      const restarted = machine.restart()
      restarted.idle()
      expect(restarted.disk.recordKeys).toEqual(machine.disk.recordKeys)
      expectContents(restarted.store, machine.model)
    }),
    { numRuns: 30, seed: 1 },
  )
})

test('roots depend on the contents at each checkpoint, not on order, idle writes, restarts or transfers', () => {
  fc.assert(
    fc.property(fc.nat(), (seed) => {
      const random = seeded(seed)
      const steady = new Machine()
      let other = new Machine({ firstLane: 5, cacheBytes: 0 })
      for (let round = 0; round < 10; round++) {
        const writes = randomWrites(random)
        for (const [key, value] of writes) steady.set(key, value)
        const saved = steady.save()
        if (random(5) === 0) {
          new Fetching(other, { steady: { machine: steady } }).aim(saved).finish()
          continue
        }
        const touched = [...randomWrites(random), ...writes].map(([key]) => key).reverse()
        for (const key of touched) other.set(key, Buffer.from('passing'))
        for (const key of touched) other.set(key, steady.model.get(key))
        expect(differingLanes(other.save().roots, saved.roots)).toEqual([])
        if (random(3) === 0) other = other.restart({ firstLane: random(9) })
      }
    }),
    { numRuns: 20, seed: 2 },
  )
})

test.each([false, true])(
  'a scan sees the writes made during it, however far checkpoints have got (reverse: %s)',
  (reverse) => {
    for (let seed = 0; seed < 10; seed++) {
      const random = seeded(seed)
      const machine = new Machine().fill(0, 300)
      machine.save()
      let last = reverse ? END : ''
      const ahead = () =>
        [...machine.model.keys()].filter((key) => (reverse ? key < last : key > last)).sort()
      const expected = () => ahead().at(reverse ? -1 : 0)
      for (const [key, value] of machine.store.scan('', END, reverse)) {
        expect([key, toHex(value)]).toEqual([expected(), toHex(machine.model.get(key)!)])
        last = key
        if (random(3) === 0)
          machine.set(keyOf(random(400)), random(2) ? Buffer.from([random(256)]) : undefined)
        if (random(20) === 0) machine.store.checkpoint(++machine.position, () => {})
        if (random(2)) machine.step()
      }
      expect(expected()).toBeUndefined()
    }
  },
)

test('narrow and wide scans find every one of many unsorted writes', () => {
  const machine = new Machine()
  for (let i = 0; i < 40_000; i++) machine.set(keyOf((i * 7919) % 40_000), Uint8Array.of(i))
  expectContents(machine.store, machine.model, keyOf(20_000), keyOf(20_100))
  expectContents(machine.store, machine.model)
  machine.save()
  expectContents(machine.store, machine.model)
})

test('the encoding of roots, nodes and manifests is pinned', () => {
  const machine = new Machine().fill(0, 2000)
  machine.set('\0session', Buffer.alloc(600_000, 7))
  machine.save()
  for (let i = 100; i < 1500; i++) machine.set(keyOf(i), undefined)
  const { roots } = machine.fill(1900, 2100, 1).save()
  expect(roots.length).toBe(ROOTS_LIMIT)
  expect(toHex(digestOf(roots))).toMatchInlineSnapshot(
    `"341d7ce6bfac91744043880be71e2c62fb9d2eccc14dd00b53489c2769c70ec6"`,
  )
  expect(toHex(digestOf(machine.disk.get('manifest-0')!))).toMatchInlineSnapshot(
    `"5e783b7ab16b7f06a71f47f880d434a5762fdfd46e3229b66337ab151b32c552"`,
  )
})

test('a diverged replica can name the lane (failure 23)', () => {
  const [a, b, c] = [0, 1, 2].map(() => new Machine().fill(0, 100))
  b.set(keyOf(7), Buffer.from('wrong'))
  c.set('\0clock', Buffer.from('wrong'))
  const roots = a.hash()
  expect(differingLanes(roots, b.hash())).toEqual([expect.stringMatching(/^data-[0-7]$/)])
  expect(differingLanes(roots, c.hash())).toEqual(['system'])
})

test('a checkpoint does no work until deferred, and queued ones finish in order', () => {
  const machine = new Machine()
  const finished: number[] = []
  for (const position of [1, 2, 3]) {
    machine.fill(0, 10, position)
    machine.set(keyOf(0), undefined)
    expect(machine.store.dirtyBytes).toBe(11 * keyOf(0).length + 10 * 100)
    machine.store.checkpoint(position, () => finished.push(position))
  }
  expect([machine.store.backlog, machine.store.dirtyBytes, machine.disk.bytes]).toEqual([3, 0, 0])
  machine.drain()
  expect([machine.store.backlog, finished]).toEqual([0, [1, 2, 3]])
})

test('lanes are written from the first lane on, in slices of bounded size', () => {
  const machine = new Machine({ firstLane: 3, cacheBytes: 1_000_000 }).fill(0, 20_000, 0, 1000)
  machine.store.checkpoint(1, () => {})
  for (let written = 0; machine.step(); written = machine.store.stats().writtenBytes) {
    expect(machine.store.stats().writtenBytes - written).toBeLessThan(1_000_000)
    expect(machine.store.stats().cacheBytes).toBeLessThanOrEqual(1_000_000)
  }
  expect([...new Set([...machine.disk.current.keys()].map((key) => key[1]))].join('')).toBe('34567012')
  expect(Math.max(...[...machine.disk.current.values()].map((node) => node.length))).toBeLessThanOrEqual(4080)
})

test('ten times the state with the same writes costs under twice the bytes', () => {
  const [small, large] = [5000, 50_000].map((size) => {
    const machine = new Machine().fill(0, size, 0, 1000)
    machine.save()
    const before = machine.store.stats().writtenBytes
    for (let i = 0; i < 500; i++) machine.set(keyOf((i * 9) % size), Buffer.alloc(1000, 1))
    machine.save()
    return machine.store.stats().writtenBytes - before
  })
  expect(large).toBeLessThan(2 * small)
})

test('deleting most keys shrinks the trees', () => {
  const machine = new Machine().fill(0, 20_000)
  machine.save()
  const full = machine.disk.recordKeys.length
  for (let start = 0; start < 20_000; start += 500) {
    for (let i = start; i < start + 500; i++) if (i % 50 > 0) machine.set(keyOf(i), undefined)
    machine.save()
  }
  machine.save()
  expect(machine.disk.recordKeys.length).toBeLessThan(full / 8)
  for (const key of [...machine.model.keys()]) machine.set(key, undefined)
  machine.save()
  machine.save()
  expect(machine.disk.recordKeys).toEqual([])
})

test('the largest value is stored, and a change to it rewrites one piece', () => {
  const machine = new Machine()
  const value = Buffer.alloc(STATE_VALUE_LIMIT + 5, 'abcdefg').subarray(5)
  machine.set('large', value)
  machine.save()
  const before = machine.store.stats().writtenBytes
  machine.set('large', Buffer.from(value).fill(0, 3_000_000, 3_000_010))
  machine.save()
  expect(machine.store.stats().writtenBytes - before).toBeLessThan(600_000)
  expectContents(machine.restart().store, machine.model)
  machine.set('large', value.subarray(0, 700_000))
  machine.save()
  machine.save()
  expect(machine.disk.bytes).toBeLessThan(710_000)
})

test('keys and values beyond the limits are refused', () => {
  const machine = new Machine()
  expect(() => machine.set('k'.repeat(STATE_KEY_LIMIT + 1), undefined)).toThrow('a key is within its limit')
  expect(() => machine.set('k', new Uint8Array(STATE_VALUE_LIMIT + 1))).toThrow('value is within its limit')
  machine.set('\u20ac', Uint8Array.of(1))
  expect(() => machine.hash()).toThrow('one byte per character')
})
