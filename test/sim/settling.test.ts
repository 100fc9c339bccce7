import { afterEach, expect, test, vi } from 'vitest'
import { Dependencies } from '../../byzcast/dependencies.js'
import { runSeed } from '../../sim/campaign/index.js'

const dependencies = Dependencies.prototype as unknown as Record<string, (...args) => unknown>
const run = (seed: number, levels: number) => runSeed(seed, { faults: 'links', levels })

afterEach(() => vi.restoreAllMocks())

test.each([1, 2, 3, 4, 5])(
  'on %i levels, with skewed links and view changes, multicast is ordered and histories are linearizable',
  (levels) => {
    const results = [1, 2, 3].map((seed) => run(seed, levels))
    expect(results.map(({ failure }) => failure)).toEqual([undefined, undefined, undefined])
    expect(results.some(({ counters }) => counters['view-installed'] > 0)).toBe(true)
  },
)

/** Keys are still held for atomic commands, so each of these takes away only what it names. */
const WEAKENINGS = {
  'settling is disabled'() {
    const { link } = dependencies
    vi.spyOn(dependencies, 'link').mockImplementation(function (slot, earlier) {
      if (earlier.holdsKeys || !earlier.hasRun) link.call(this, slot, earlier)
    })
  },
  'reports omit dependencies'() {
    vi.spyOn(dependencies, 'inheritedBy').mockReturnValue([])
  },
  'local commands pass nothing on'() {
    vi.spyOn(dependencies, 'inheritedBy').mockImplementation((slot) =>
      [...slot.after].flatMap(({ enteredHere, command }) => (enteredHere ? [] : command.id)),
    )
  },
}

/** The last is rare, so each search starts at a seed known to expose it. It goes on if the simulator has changed. */
test.each([
  ['settling is disabled', 49],
  ['reports omit dependencies', 5],
  ['local commands pass nothing on', 509],
])('the same simulations fail when %s', (name, known) => {
  WEAKENINGS[name]()
  let seed = known
  while (seed < known + 240 && run(seed, 2).failure?.property !== 'linearizability') seed++
  expect(seed).toBeLessThan(known + 240)
  vi.restoreAllMocks()
  expect(run(seed, 2).failure).toBeUndefined()
})
