import { expect, test, vi } from 'vitest'
import type { WorkerListener } from '../../partitions/index.js'
import { withStandby } from '../../runtime/workers/standby.js'

const READY = Uint8Array.of(1)
const DEATH = { outOfMemory: false, reason: 'it exited' }

function watchedPool() {
  const workers: { listener: WorkerListener; send: () => void; stop: () => void }[] = []
  const timers: { task: () => void; delayMs: number }[] = []
  const pool = withStandby({
    count: 2,
    mirrorBytes: 0,
    pageEntries: 0,
    nowMs: () => 0,
    later: (task, delayMs) => void timers.push({ task, delayMs }),
    start(listener) {
      workers.push({ listener, send: vi.fn(), stop: vi.fn() })
      return workers.at(-1)!
    },
  })
  const heard: unknown[] = []
  const listener = {
    onMessage: (each: unknown) => heard.push(each),
    onDeath: (each: unknown) => heard.push(each),
  }
  const pass = (ms: number) => timers.filter(({ delayMs }) => delayMs <= ms).forEach(({ task }) => task())
  return { pool, workers, first: workers[0]!, listener, heard, pass }
}

test('the first caller gets the worker that was started early, and the next gets a new one', () => {
  const { pool, workers, first, listener, heard, pass } = watchedPool()
  pool.start(listener).send(READY)
  expect(workers).toHaveLength(1)
  expect(first.send).toHaveBeenCalledWith(READY)
  first.listener.onMessage(READY)
  expect(heard).toEqual([READY])
  pass(60_000)
  pool.dismiss()
  expect(first.stop).not.toHaveBeenCalled()
  pool.start(listener)
  expect(workers).toHaveLength(2)
})

test('what it said before it was taken is heard in a later turn, in order', () => {
  const { pool, first, listener, heard, pass } = watchedPool()
  first.listener.onMessage(READY)
  first.listener.onDeath(DEATH)
  pool.start(listener)
  expect(heard).toEqual([])
  pass(0)
  expect(heard).toEqual([READY, DEATH])
})

test('once it is stopped, nothing more is heard', () => {
  const { pool, first, listener, heard, pass } = watchedPool()
  first.listener.onMessage(READY)
  pool.start(listener).stop()
  pass(0)
  expect(heard).toEqual([])
  expect(first.stop).toHaveBeenCalledOnce()
})

test('a worker that nobody takes is stopped, and never handed out', () => {
  const { pool, workers, first, listener, pass } = watchedPool()
  pass(60_000)
  expect(first.stop).toHaveBeenCalledOnce()
  expect(pool.start(listener)).toBe(workers[1])
})
