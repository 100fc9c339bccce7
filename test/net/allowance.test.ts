import { expect, onTestFinished, test, vi } from 'vitest'
import { Allowance } from '../../net/allowance.js'
import { DEFAULT_PEER_RATE } from '../../net/limits.js'

/** Reads again and again for ten seconds of a false clock, and returns how much of that was paused. */
function pausedShare(readingAt: (index: number) => object, everyMs = 0) {
  let nowMs = 1_000_000
  let pausedMs = 0
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => nowMs)
  onTestFinished(() => clock.mockRestore())
  const link = {
    pauseReading(durationMs) {
      nowMs += durationMs
      pausedMs += durationMs
    },
  }
  const allowance = new Allowance(DEFAULT_PEER_RATE)
  for (let index = 0; nowMs < 1_010_000; index++) {
    const reading = { bytes: 100, items: 1, busyMs: 0, ...readingAt(index) }
    nowMs += Math.max(everyMs, reading.busyMs)
    allowance.charge(link, reading)
  }
  return pausedMs / 10_000
}

test('a peer at several times real use is never paused', () => {
  expect(pausedShare(() => ({ bytes: 2_000_000, items: 200, busyMs: 4 }), 10)).toBe(0)
})

test('a peer that would take all the time gets half, after its burst', () => {
  expect(pausedShare(() => ({ busyMs: 10 }))).toBeCloseTo(0.45, 2)
})

test('a stall of the process during a read does not pause the peer', () => {
  expect(pausedShare((index) => ({ busyMs: index === 5 ? 5000 : 1 }), 10)).toBe(0)
})
