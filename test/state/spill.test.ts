import { expect, test } from 'vitest'
import { StateDamagedError } from '../../state/index.js'
import { expectContents, keyOf, Machine } from './world.js'

const spilledKeys = (machine: Machine) =>
  [...machine.disk.durable.keys()].filter((key) => key.startsWith('s'))
const write = (machine: Machine) =>
  machine.fill(0, 3000, 0, 300).fill(2000, 2100, 1, 9000).fill(2050, 2070, 2, 50)

test('writes that wait on disk read and hash as those in memory do, and leave nothing behind', () => {
  const machine = write(new Machine({ residentBytes: 20_000, cacheBytes: 200_000 }))
  machine.idle()
  expect(spilledKeys(machine).length).toBeGreaterThan(2800)
  expect(machine.store.stats().residentBytes).toBeLessThanOrEqual(20_000 + 16_384)
  expectContents(machine.store, machine.model)
  expect(machine.save().roots).toEqual(write(new Machine()).save().roots)
  machine.idle()
  expect([spilledKeys(machine), machine.store.stats().residentBytes]).toEqual([[], 0])
})

test('a key that is written again and again takes the room of one value', () => {
  const machine = new Machine({ residentBytes: 20_000 })
  for (let round = 0; round < 100; round++) machine.fill(0, 1, round, 9000)
  expect(machine.store.stats()).toMatchObject({ residentBytes: 9000, writtenBytes: 0 })
})

test('tiny values stay in memory, so that a checkpoint need not fetch a chunk for each', () => {
  const machine = new Machine({ residentBytes: 0 }).fill(0, 3000, 0, 100)
  machine.idle()
  expect(spilledKeys(machine)).toEqual([])
})

test('further writes are asked to wait while the disk is behind with those that went to it', () => {
  const machine = new Machine({ residentBytes: 0 }).fill(0, 20, 0, 1e6)
  expect(machine.store.isCongested).toBe(true)
  machine.idle()
  expect(machine.store.isCongested).toBe(false)
})

test('what a crash leaves of them is removed, and one that has changed is not believed', () => {
  const machine = new Machine({ residentBytes: 0 }).fill(0, 1500, 0, 5000)
  machine.idle()
  const restarted = machine.restart()
  restarted.idle()
  expect([spilledKeys(machine).length, spilledKeys(restarted).length]).toEqual([1500, 0])
  machine.disk.put('s1', new Uint8Array(5000))
  expect(() => machine.store.get(keyOf(0))).toThrow(StateDamagedError)
})
