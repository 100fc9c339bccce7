import { expect, onTestFinished, test, vi } from 'vitest'
import { Journal } from '../../bft/index.js'
import { Pacer } from '../../replica/apply/pacer.js'
import { Counters, startCluster, times } from './support.js'

const SLICES = 100

/** A checkpoint of a hundred slices, which run as soon as the pacer lets them. */
function hashing({ dirtyBytes = 1e6, isAwaited = false, isReplaying = false } = {}) {
  const state = { slices: 0, filled: 0, later: 0, hashed: 4, isReplaying }
  const pacer = new Pacer(
    {
      backlog: () => Number(state.slices < SLICES) + state.later,
      hashed: () => state.hashed,
      progress: () => (state.slices % SLICES) / SLICES,
      filled: () => state.filled,
      isReplaying: () => state.isReplaying,
    },
    (slice) => slice(),
  )
  const slice = () => void (++state.slices < SLICES && pacer.schedule(slice))
  pacer.onCheckpoint(dirtyBytes, isAwaited)
  pacer.schedule(slice)
  const fillTo = (filled: number) => {
    state.filled = filled
    pacer.onBatch()
    return state.slices
  }
  return { state, pacer, fillTo }
}

test('hashing follows the log, and ends before the next checkpoint is due', () => {
  const { fillTo } = hashing()
  expect([0, 0.1, 0.5, 0.75].map(fillTo)).toEqual([1, 14, 67, 100])
})

test('under a trickle it takes a slice each tick, and once the log is idle it finishes', () => {
  const { state, pacer, fillTo } = hashing()
  for (let tick = 0; tick < 20; tick++) {
    fillTo(0)
    pacer.tick()
  }
  expect(state.slices).toBe(21)
  for (let tick = 0; tick < 8; tick++) pacer.tick()
  expect(state.slices).toBe(SLICES)
})

test('a small checkpoint, an awaited one and one with another behind it are not spread', () => {
  expect(hashing({ dirtyBytes: 100 }).state.slices).toBe(SLICES)
  expect(hashing({ isAwaited: true }).state.slices).toBe(SLICES)
  const { state, fillTo } = hashing()
  state.later = 1
  expect(fillTo(0)).toBe(SLICES)
})

test('the log waits once it is half an interval ahead of hashing', () => {
  const { state, pacer } = hashing()
  state.filled = 0.5
  expect(pacer.isLogAhead).toBe(false)
  state.filled = 0.52
  expect(pacer.isLogAhead).toBe(true)
})

test('a replica that has just started may run two intervals further, and gives that back bit by bit', () => {
  const { state, pacer } = hashing()
  const mostAhead = (hashed: number) => {
    Object.assign(state, { hashed, filled: 0.4, later: 0 })
    while (!pacer.isLogAhead) state.later++
    return state.later - 1
  }
  expect([0, 2, 4, 100].map(mostAhead)).toEqual([2, 1, 0, 0])
})

test('a replay goes first, until it ends or would have to wait for hashing', () => {
  const ended = hashing({ isReplaying: true })
  expect(ended.fillTo(0.5)).toBe(0)
  ended.state.isReplaying = false
  expect(ended.fillTo(0.5)).toBe(67)
  expect(hashing({ isReplaying: true }).fillTo(0.7)).toBe(20)
})

test('a replay that is stuck holds nothing back', () => {
  const { state, pacer } = hashing({ isReplaying: true })
  for (let tick = 0; tick < 8; tick++) pacer.tick()
  expect(state.slices).toBe(SLICES)
})

test('a restarted replica reads each batch of its log once, to apply it', async () => {
  const { call, world, simulation } = startCluster(Counters, { tree: { main: { f: 0 } } })
  for (let n = 0; n < 20; n++) await call.add('ann')
  simulation.crash('main-0')
  const body = vi.spyOn(Journal.prototype, 'body')
  onTestFinished(() => body.mockRestore())
  simulation.restart('main-0')
  await simulation.advance(20)
  const { position } = world.host('main-0').replica!.applier
  expect(position).toBeGreaterThanOrEqual(20)
  expect(body.mock.calls.filter(([at]) => at <= 20).map(([at]) => at)).toEqual(times(20, (n) => n + 1))
})

test('a replica under steady load spreads a checkpoint over the batches that follow', async () => {
  const setup = { tree: { main: { f: 0 } }, tuning: { checkpointBatches: 32 } }
  const { call, world } = startCluster(Counters, setup)
  await Promise.all(times(200, (n) => call.fill(`key-${n}`, 1000)))
  const { applier } = world.host('main-0').replica!
  while (applier.state.stats().checkpoints === 0) await call.add('ann')
  expect(applier.position).toBeGreaterThan(32 + 16)
  expect(applier.position).toBeLessThan(64)
})

test('a log that waits for hashing reads no batch meanwhile', async () => {
  const { call, world, simulation } = startCluster(Counters, { tree: { main: { f: 0 } } })
  await call.add('ann')
  const { applier, epochs } = world.host('main-0').replica!
  const isLogAhead = vi.spyOn(applier['pacer'], 'isLogAhead', 'get').mockReturnValue(true)
  const batchAt = vi.spyOn(epochs.consensus, 'batchAt')
  const answer = call.add('ann')
  await simulation.advance(200)
  expect(epochs.consensus.decided).toBeGreaterThan(applier.position)
  expect(batchAt).not.toHaveBeenCalled()
  isLogAhead.mockRestore()
  applier.wake()
  expect(await answer).toBe(2)
})

test('a replica whose disk saves checkpoints more slowly than they come does not keep ever more of the log', async () => {
  const { call, world } = startCluster(Counters, { tuning: { checkpointBatches: 4 } })
  const slow = world.host('main-3')
  const sync = slow.disks.state.sync.bind(slow.disks.state)
  slow.disks.state.sync = (done) => world.timeline.after(30, () => sync(done))
  let mostSlots = 0
  for (let n = 0; n < 600; n++) {
    await call.add('a')
    mostSlots = Math.max(mostSlots, slow.replica!.epochs.consensus!.sizes.slots)
  }
  // About 60 batches come during a save, and the log reaches back three saves at most.
  expect(mostSlots).toBeLessThan(200)
  expect(slow.counters['transfer-started']).toBeUndefined()
})
