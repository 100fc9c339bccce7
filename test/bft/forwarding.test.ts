/** However busy it is, a correct primary orders what a backup forwards before the backup has cause to blame it. */
import { expect, test } from 'vitest'
import {
  MAX_BATCH_ENTRIES,
  batchesToOrderIn,
  entriesToOrderIn,
  MAX_ENTRY_BYTES,
  ORDERING_LIMITS,
} from '../../bft/index.js'
import { names, range, simulateGroup } from './group.js'

const MIB = 1024 * 1024
const FAULTY = 3

/** Each round takes three ticks, and the keys keep the primary's pool full of entries of this size. */
function busyGroup({ f = 1, keys, bytes, pooled = 2 * keys, limits = {} }) {
  const group = simulateGroup({ f, interval: 64, timeoutTicks: 20, record: false, limits })
  group.delay({ kind: ['propose', 'prepare', 'commit'] }, 1)
  const primary = group.members[0].consensus
  let serial = 0
  const junk = (size: number) => Buffer.alloc(size).fill(`${serial++} `, 0, 16)
  const run = () => {
    for (let left = pooled - primary.sizes.pool; left > 0; left--)
      primary.submit({ bytes: junk(bytes), source: `key ${serial % keys}` })
    group.run(1)
  }
  run()
  return {
    group,
    junk,
    run,
    forward: (entries) => group.inject(FAULTY, 0, { kind: 'forward', entries }),
    /** Gives the batches that are decided before the one with this entry. */
    ahead(entry: string, eachTick = () => {}) {
      const { batches } = group.members[1]
      const from = batches.length
      const place = () => batches.findIndex(({ entries }) => entries.includes(entry.slice(0, 32)))
      for (let ticks = 0; ticks < 60 && place() < 0; ticks++) {
        eachTick()
        run()
      }
      expect(group.views()).toEqual(range(3 * f + 1).map(() => 0))
      expect(place()).toBeGreaterThanOrEqual(from)
      return batches.slice(from, place())
    },
  }
}

test.each([32, MIB + 2048, MAX_ENTRY_BYTES])(
  'failure 14: one of %i bytes, among requests that each fill a batch',
  (size) => {
    const { group, ahead } = busyGroup({ keys: 50, bytes: MIB + 100, pooled: 50 })
    const entry = 'timed'.padEnd(size, '.')
    group.offer(entry, { to: [1, 2, 3] })
    expect(ahead(entry).length).toBeLessThan(batchesToOrderIn(4))
  },
)

test('failure 14: one that a faulty backup has forwarded first, behind junk', () => {
  const { group, junk, forward, ahead } = busyGroup({ keys: 48, bytes: 200 * 1024, pooled: 200 })
  forward([...range(9).map(() => junk(MIB + 2048)), Buffer.from('timed')])
  group.offer('timed', { to: [1, 2] })
  expect(ahead('timed').length).toBeLessThan(batchesToOrderIn(4))
})

test('failure 14: the last of many, while a faulty backup fills every top-up', () => {
  const { group, junk, forward, ahead } = busyGroup({ keys: 48, bytes: 200 * 1024, pooled: 200 })
  const flood = () => forward(range(4).map(() => junk(MIB + 900)))
  flood()
  for (const place of [1, 2]) for (const name of names(64, `${place}-`)) group.offer(name, { to: [place] })
  expect(ahead('2-63', flood).length).toBeLessThan(batchesToOrderIn(4))
})

test('failure 14: those of every tick, among so many small requests that they would overtake them', () => {
  const limits = { undecided: 64 }
  const { group, run, ahead } = busyGroup({ keys: 3000, bytes: 100, limits })
  for (const name of names(30)) {
    group.offer(name, { to: [1, 2, 3] })
    run()
  }
  group.offer('timed', { to: [1, 2, 3] })
  const entries = ahead('timed').flatMap((batch) => batch.entries)
  expect(entries.length).toBeLessThan(entriesToOrderIn(4, { ...ORDERING_LIMITS, ...limits }, 20))
})

test('failure 14: those that take long to reach it, if the timeout allows for that', () => {
  const group = simulateGroup({ interval: 64, timeoutTicks: 80, record: false, limits: { undecided: 64 } })
  group.delay({ kind: 'forward' }, 36)
  while (group.ticks < 260) {
    for (const name of names(100, `${group.ticks}-`)) group.offer(name, { to: [0], source: name })
    if (group.ticks % 37 === 0) group.offer(`timed ${group.ticks}`.padEnd(4096, '.'), { to: [1, 2, 3] })
    group.run(1)
  }
  expect(group.views()).toEqual([0, 0, 0, 0])
})

test('failure 14: a large one from each of six backups, among small requests that fill every batch', () => {
  const { group, junk, ahead } = busyGroup({ f: 2, keys: 20_000, bytes: 16, pooled: 20_000 })
  for (const place of [1, 2, 3, 4, 5])
    group.members[place].consensus.submit({ bytes: junk(MIB + 1100), source: 'large' })
  group.offer('timed'.padEnd(MIB + 1100, '.'), { to: [6] })
  const entries = ahead('timed'.padEnd(32, '.')).flatMap((batch) => batch.entries)
  expect(entries.length).toBeGreaterThan(entriesToOrderIn(4, ORDERING_LIMITS, 20))
  expect(entries.length).toBeLessThan(entriesToOrderIn(7, ORDERING_LIMITS, 20))
})

test.each([4, 5])(
  'failure 14: one that comes again before it has seen the last decided, with a timeout of %i ticks',
  (timeoutTicks) => {
    const group = simulateGroup({ timeoutTicks })
    group.delay({ kind: 'commit', to: 0 }, 2)
    while (group.ticks < 2) {
      group.offer('same', { to: [1, 2] })
      group.run(1)
    }
    group.heal()
    group.run(3 * timeoutTicks)
    expect(group.views()).toEqual([0, 0, 0, 0])
    expect(group.members[0].batches.map(({ entries }) => entries)).toEqual([['same'], ['same']])
  },
)

test('no more in one batch than a backup accepts, however many may be undecided', () => {
  const group = simulateGroup({ record: false, limits: { undecided: 2 * MAX_BATCH_ENTRIES } })
  for (const name of names(MAX_BATCH_ENTRIES + 1000))
    group.members[0].consensus.submit({ bytes: Buffer.from(name), source: name, reserved: true })
  group.run(3)
  expect(group.members[1].log).toHaveLength(MAX_BATCH_ENTRIES + 1000)
})

test('all 5 MiB that a backup of release 0.1.0 forwards at once', () => {
  const group = simulateGroup({ record: false })
  const entries = names(64).map((name) => Buffer.from(name.padEnd(80_000, '.')))
  group.inject(1, 0, { kind: 'forward', entries })
  group.run(2)
  expect(group.members[1].batches.flatMap((batch) => batch.entries)).toHaveLength(64)
})
