import { expect, test } from 'vitest'
import { TICK_MS } from '../../base/index.js'
import { LEAST_LONGEST_TIMEOUT_TICKS, MAX_BACKOFF } from '../../bft/index.js'
import { names, range, simulateGroup } from './group.js'

const DAY_MS = 24 * 60 * 60 * 1000
const everywhere = (group, entry) => () => group.logs().every((log) => log.includes(entry))

test.each([1, 2, 3])('%i dead primaries in a row are passed over', (f) => {
  const group = simulateGroup({ f })
  for (const place of range(f)) group.members[place].crash()
  group.submit('x')
  group.runUntil(everywhere(group, 'x'), 2 ** f * group.timeoutTicks)
  expect(new Set(group.views())).toEqual(new Set([f]))
})

test('a value committed at one replica survives two view changes (failure 4)', () => {
  const group = simulateGroup()
  group.drop({ kind: 'commit', to: [0, 1, 2] })
  group.submit('x', { to: [0] })
  expect(group.logs()).toEqual([[], [], [], ['x']])
  group.isolate(3)
  group.forceViewChange({ among: [0, 1, 2] })
  group.forceViewChange({ among: [0, 1, 2] })
  group.heal()
  group.isolate(3)
  group.submit('y', { to: [2] })
  group.run(10)
  group.heal()
  group.run(10)
  expect(group.views()).toEqual([2, 2, 2, 2])
  group.expectLogs(['x', 'y'])
})

test('a replayed new-view does not take the view back, even after a restart (failure 4)', () => {
  const group = simulateGroup()
  group.forceViewChange()
  group.forceViewChange()
  const [{ message }] = group.sent({ kind: 'new-view', view: 1 })
  group.inject(1, [0, 2], message)
  group.members[3].restart()
  group.inject(1, 3, message)
  expect(group.views()).toEqual([2, 2, 2, 2])
})

test('of two values prepared at one position, the one from the later view is kept', () => {
  const group = simulateGroup()
  group.drop({ kind: 'prepare', to: [1, 2, 3] })
  group.submit('old', { to: [0] })
  group.heal()
  group.isolate(0)
  group.drop({ kind: 'commit', to: [1, 2] })
  group.forceViewChange({ among: [1, 2, 3] })
  group.submit('new', { to: [1] })
  expect(group.logs()).toEqual([[], [], [], ['new']])
  group.heal()
  group.isolate(3)
  group.forceViewChange({ among: [0, 1, 2] })
  group.run(3)
  expect(group.logs().map(([first]) => first)).toEqual(['new', 'new', 'new', 'new'])
})

test('a new view fills a gap with an empty batch', () => {
  const group = simulateGroup()
  group.drop({ kind: 'propose', position: 1 })
  group.submit(['lost', 'kept'], { to: [0] })
  group.run(1)
  group.members[0].crash()
  group.heal()
  group.forceViewChange()
  expect(group.members[2].batches.map(({ entries }) => entries)).toEqual([[], ['kept']])
})

test('a new primary fetches the body of a batch that it carries but never saw', () => {
  const group = simulateGroup()
  group.drop({ kind: 'propose', to: 1 })
  group.drop({ kind: 'commit', view: 0 })
  group.drop({ kind: 'decided' })
  group.submit('x', { to: [0] })
  group.members[0].crash()
  group.forceViewChange()
  group.run(3)
  group.expectLogs(['x'])
})

test('a replica that has left a view votes no more in it', () => {
  const group = simulateGroup()
  group.delay({ kind: 'prepare' }, 2)
  group.drop({ kind: 'view-change' })
  group.submit('x')
  group.forceViewChange()
  group.run(2)
  group.inject(0, [1, 2, 3], group.proposal(0, group.body(['y']), { position: 2 }))
  group.inject(1, [0, 2, 3], group.proposal(1, group.body(['z']), { view: 1, position: 3 }))
  expect(group.sent({ kind: 'commit' })).toEqual([])
  expect(group.sent({ kind: 'prepare', position: [2, 3] })).toEqual([])
})

test('a replica that missed a view change is shown the new view by a backup', () => {
  const group = simulateGroup()
  group.isolate(3)
  group.forceViewChange({ among: [0, 1, 2] })
  group.heal()
  group.drop({ kind: 'new-view', from: 1 })
  group.run(6)
  group.members[0].crash()
  group.submit('x')
  group.expectLogs(['x'])
})

test('a client that sends only to backups cannot unseat the primary (failure 14)', () => {
  const group = simulateGroup()
  for (const name of names(500)) group.offer(name, { to: [1, 2, 3] })
  group.run(40)
  group.expectLogs(names(500))
  expect(group.views()).toEqual([0, 0, 0, 0])
})

test('a busy primary that censors one source is replaced after one timeout (failure 15)', () => {
  const group = simulateGroup()
  group.drop({ kind: 'forward', to: 0 })
  group.submit('censored', { to: [1, 2, 3], source: 'victim' })
  for (const name of names(group.timeoutTicks + 2)) {
    group.submit(name)
    group.run(1)
  }
  expect(everywhere(group, 'censored')()).toBe(true)
  expect(group.views()).toEqual([1, 1, 1, 1])
})

test('a primary that stays just under the timeout is replaced within six timeouts (failure 15)', () => {
  const group = simulateGroup()
  group.delay({ kind: 'propose', from: 0 }, group.timeoutTicks - 2)
  for (const name of names(6 * group.timeoutTicks)) {
    group.submit(name)
    group.run(1)
  }
  expect(group.members[1].events).toContain('primary-slow')
  expect(group.views()).toEqual([1, 1, 1, 1])
})

test('a replica that asked alone for a new view still votes when another dies (failure 18)', () => {
  const group = simulateGroup()
  group.isolate(3)
  group.submit('x')
  group.run(100)
  expect(group.members[3].events).toContain('primary-suspected')
  group.heal()
  group.run(10)
  group.members[2].crash()
  group.submit('y')
  group.expectLogs(['x', 'y'])
  expect(group.views()).toEqual([0, 0, 0])
})

test('a replica with nothing waiting joins the wish of f + 1 others', () => {
  const group = simulateGroup()
  group.members[0].crash()
  group.submit('x', { to: [2, 3] })
  group.run(2 * group.timeoutTicks)
  group.expectLogs(['x'])
})

test('after a day without a quorum, the group decides within two seconds (failure 19)', () => {
  const group = simulateGroup({ record: false })
  group.drop({ kind: 'commit' })
  group.submit('before')
  group.drop(() => true)
  group.submit('during')
  group.run(100)
  const { consensus, disk } = group.members[1]
  const writes = disk.writes
  // Only one replica lives through every tick, to keep the test short.
  const { send } = group
  group.send = () => {}
  for (let ms = 0; ms < DAY_MS; ms += TICK_MS) consensus.tick()
  group.send = send
  group.nowMs += DAY_MS
  expect(disk.writes).toBe(writes)
  group.heal()
  group.runUntil(everywhere(group, 'during'), 2000 / TICK_MS)
  group.expectLogs(['before', 'during'])
})

test.each([
  [6, LEAST_LONGEST_TIMEOUT_TICKS],
  [25, MAX_BACKOFF * 25],
])(
  'after a hundred views in a row a timeout of %i ticks is only %i, and progress resets it',
  (timeoutTicks, longest) => {
    const group = simulateGroup({ record: false, timeoutTicks })
    group.drop({ kind: 'new-view' })
    group.submit('x', { to: [1, 2, 3] })
    group.drop({ kind: 'forward' })
    group.runUntil(() => group.views()[0] === 100, 101 * longest)
    expect(group.ticks).toBeGreaterThan(90 * longest)
    group.heal()
    group.runUntil(everywhere(group, 'x'), longest)
    group.members[group.members[0].consensus.primary].crash()
    group.submit('y')
    group.runUntil(everywhere(group, 'y'), group.timeoutTicks + 2)
  },
)
