import { randomBytes } from 'node:crypto'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { MemoryStore } from '../../storage/index.js'
import { open, synced, temporaryFolder } from './folders.js'
import { storeIn } from './stores.js'

const same = (a, b) => (a && b ? Buffer.compare(a, b) === 0 : a === b)

describe.each(['journal', 'log', 'state', 'memory'])('the %s store', (which) => {
  const create = async () =>
    which === 'memory' ? new MemoryStore() : storeIn(await open(temporaryFolder()), which)

  test('behaves as an ordered map, whatever is or is not yet on the disk', async () => {
    const store = await create()
    const model = new Map()
    const key = fc.string({ unit: fc.constantFrom('a', 'b', '/', '0', '~'), minLength: 1, maxLength: 3 })
    const bound = fc.oneof(key, fc.constant(''))
    const step = fc.record({
      action: fc.constantFrom('put', 'put', 'put', 'remove', 'remove', 'sync', 'yield'),
      key,
      size: fc.constantFrom(0, 1, 300, 4096, 70_000, 200_000),
      range: fc.tuple(bound, bound, fc.nat(20)),
    })
    for (const { action, key, size, range } of fc.sample(step, { numRuns: 1500, seed: 1 })) {
      if (action === 'put') store.put(key, model.set(key, randomBytes(size)).get(key))
      if (action === 'remove') store.remove(key)
      if (action === 'remove') model.delete(key)
      if (action === 'sync') store.sync(() => {})
      if (action === 'yield') await new Promise(setImmediate)
      const [from, to, limit] = range
      const inRange = [...model.keys()].filter((each) => each >= from && each < to).sort()
      expect(store.keys(from, to, limit)).toEqual(inRange.slice(0, limit))
      for (const each of [key, from || key]) expect(same(store.get(each), model.get(each))).toBe(true)
    }
  })

  test('completes syncs in order, and never in the same turn', async () => {
    const store = await create()
    const order = []
    for (let i = 0; i < 6; i++) {
      if (i % 3 === 1) store.put(`k${i}`, new Uint8Array(5 << 20))
      store.sync(() => order.push(i))
    }
    await Promise.resolve()
    expect(order).toEqual([])
    await synced(store)
    expect(order).toEqual([0, 1, 2, 3, 4, 5])
  })

  test('hands out bytes that later reads and writes leave alone', async () => {
    const store = await create()
    const values = [10, 10, 5000, 5000, 1 << 20, 8 << 20].map((size) => randomBytes(size))
    values.forEach((value, i) => store.put(`k${i}`, value))
    await synced(store)
    const kept = values.map((_, i) => store.get(`k${i}`))
    for (let round = 0; round < 3; round++) {
      values.forEach((value, i) => store.put(`k${i}`, new Uint8Array(value.length)))
      await synced(store)
    }
    expect(kept.map((value, i) => same(value, values[i]))).not.toContain(false)
  })
})

test('disk use levels off under endless overwrites', async () => {
  const folder = await open(temporaryFolder())
  const sizes = []
  for (let round = 0; round < 60; round++) {
    for (let i = 0; i < 100; i++) folder.state.put(`k${i}`, randomBytes(4000))
    await synced(folder.state)
    folder.state.get('k0')
    sizes.push(folder.diskBytes())
  }
  expect(sizes[59]).toBeLessThan(1.5 * sizes[20])
})

test('values of any size come back whole, and stay so after later reads', async () => {
  const { state } = await open(temporaryFolder())
  const values = [0, 1, 4080, 16_384, 16_385, 70_000, 1 << 20, 5].map((size) => randomBytes(size))
  values.forEach((value, i) => state.put(`k${i}`, value))
  await synced(state)
  const read = values.map((_, i) => state.get(`k${i}`))
  expect(read.map((value, i) => same(value, values[i]))).toEqual(values.map(() => true))
})
