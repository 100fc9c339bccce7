import { expect, test, vi } from 'vitest'
import { Journal } from '../../bft/index.js'
import { BODY_CACHE_BYTES } from '../../bft/limits.js'
import { digestOf } from '../../crypto/index.js'
import { SimulatedDisk } from '../../sim/world/disk.js'
import { Random } from '../../sim/world/random.js'

test('reading the bodies of a long frame in order reads it a few times, and not once for each', () => {
  const tasks: (() => void)[] = []
  const disk = new SimulatedDisk('log', new Random(1), (task) => tasks.push(task))
  const bodies = Array.from({ length: 48 }, (_, n) => Buffer.alloc(BODY_CACHE_BYTES / 32, n))
  const writer = new Journal(disk, 0, (task) => tasks.push(task))
  bodies.forEach((body, n) => writer.keepBody(n + 1, digestOf(body), body))
  for (const task of tasks) task()

  const journal = new Journal(disk, 0, () => {})
  journal.open()
  const get = vi.spyOn(disk, 'get')
  const read = bodies.map((body, n) => body.equals(journal.body(n + 1, digestOf(body))!))
  expect(read).toEqual(bodies.map(() => true))
  expect(get).toHaveBeenCalledTimes(3)
})
