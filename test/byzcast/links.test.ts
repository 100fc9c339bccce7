import { describe, expect, test } from 'vitest'
import { type Command, linkBudgetFor, TRIAL } from '../../byzcast/index.js'
import { encodeValue } from '../../codec/index.js'
import { Hold } from '../../partitions/scheduling/hold.js'
import { seeded } from '../partitions/harness.js'
import { GROUPS, read, Settlers, type Setup, write } from './settlers.js'

const times = <T>(count: number, make: (index: number) => T): T[] =>
  Array.from({ length: count }, (_, n) => make(n))
const key = (prefix: string, n: number): string => prefix + String(n).padStart(6, '0')

/** Sends `count` commands of each of two sorts, that claim keys under b. `also` makes them span partitions. */
type Burst = (groups: Settlers, count: number, also: (n: number) => Command['claims']) => unknown

const writeOne = (groups: Settlers, n: number, also) => groups.multicast(write(key('b', n)), ...also(n))
const readAll = (groups: Settlers, n: number, also) => groups.multicast(read('b', 'c'), ...also(n))

const BURSTS: Record<string, Burst> = {
  'writes and then range reads'(groups, count, also) {
    times(count, (n) => writeOne(groups, n, also))
    times(count, (n) => readAll(groups, n, also))
  },
  'range reads and then writes'(groups, count, also) {
    times(count, (n) => readAll(groups, n, also))
    times(count, (n) => writeOne(groups, n, also))
  },
  'writes and range reads in turn'(groups, count, also) {
    times(count, (n) => [writeOne(groups, n, also), readAll(groups, n, also)])
  },
  'writes among reads of all extents'(groups, count, also) {
    const random = seeded(1)
    const place = () => Math.floor(random() * count)
    times(count, (n) => {
      const [from, to] = [place(), place()].sort((a, b) => a - b)
      groups.multicast(read(key('b', from), key('b', to + 1)), ...also(n))
      const start = place()
      groups.multicast(write(key('b', start), n % 2 ? undefined : key('b', start + 2)), ...also(n))
    })
  },
  'commands that each reach many others through one local command'(groups, count, also) {
    times(count, (n) => writeOne(groups, n, also))
    groups.drain()
    groups.multicast(read('b', 'c'), write('d'))
    times(count, (n) => groups.multicast(read('d'), ...also(n)))
  },
  'commands that each end a longer chain of local ones'(groups, count, also) {
    times(count, (n) => {
      writeOne(groups, n, also)
      groups.drain()
      groups.multicast(read(key('b', n)), write('d'))
      groups.multicast(read('d'), ...also(n))
    })
  },
}
const REACHES = { 'in one partition': () => [], 'across partitions': (n: number) => [read(key('n', n))] }

/** What a burst costs behind a command that waits for a dead partition, until all have settled. */
function measure(burst: Burst, also, count: number, setup?: Setup) {
  // A search reads the end of each hold that it looks at or sorts.
  let looks = 0
  const { get } = Object.getOwnPropertyDescriptor(Hold.prototype, 'end')!
  Object.defineProperty(Hold.prototype, 'end', {
    get() {
      return (looks++, get!.call(this))
    },
  })
  try {
    const groups = new Settlers({ limits: { spareLinks: 4096 }, ...setup })
    groups.down.add('dead')
    groups.multicast(write('b', 'c'), write('x'))
    groups.drain()
    burst(groups, count, also)
    groups.drain()
    const sum = (of: (group: string) => number) => GROUPS.reduce((total, group) => total + of(group), 0)
    const [commands, links] = [
      sum((group) => groups.at(group).size),
      sum((group) => groups.at(group).sizes.links),
    ]
    const records = GROUPS.flatMap((group) => groups.at(group).records().unsettled)
    expect(records.reduce((total, { after }) => total + after.length, 0)).toBe(links)
    const budget = sum((group) => linkBudgetFor(groups.limits, groups.at(group).sizes.peakUnsettled))
    const keptBytes = sum((group) => Buffer.concat(groups.checkpoint(group)).length)
    groups.down.clear()
    groups.drain()
    expect(sum((group) => groups.at(group).size + groups.at(group).sizes.links)).toBe(0)
    expect(groups.events.filter(({ what }) => what === 'answered').length).toBeGreaterThan(2 * count)
    const sentBytes = groups.sent.reduce((total, { bytes }) => total + bytes.length, 0)
    return { commands, links, budget, keptBytes, sentBytes, looks }
  } finally {
    Object.defineProperty(Hold.prototype, 'end', { get })
  }
}

describe.each(Object.keys(REACHES))('behind an open command, %s', (reach) => {
  test.each(Object.keys(BURSTS))('four times as many %s cost about four times as much', (name) => {
    const [few, many] = [400, 1600].map((count) => measure(BURSTS[name], REACHES[reach], count))
    expect(many.commands).toBeGreaterThan(3200)
    expect(many.links).toBeLessThanOrEqual(many.budget)
    for (const cost of ['links', 'keptBytes', 'sentBytes'] as const)
      expect(many[cost], cost).toBeLessThan(5 * few[cost])
    expect(many.looks).toBeLessThan(8 * few.looks)
  })
})

test('at protocol level 1, every link is made', () => {
  const burst = BURSTS['writes and then range reads']
  const { links } = measure(burst, REACHES['in one partition'], 300, { level: 1 })
  expect(links).toBeGreaterThan(300 * 300)
})

describe('with no links to spend', () => {
  /** `open` waits for the dead partition, and has run in east. */
  function withOpenWrite() {
    const groups = new Settlers({ limits: { ownLinks: 0, spareLinks: 0 } })
    groups.down.add('dead')
    const open = groups.multicast(write('b'), write('x'))
    groups.drain()
    return { groups, open }
  }

  test('a deferred command runs when the last that it conflicts with has settled, and holds up no other key', () => {
    const { groups } = withOpenWrite()
    groups.multicast(write('c'), write('n'))
    groups.deliver('hub', 'east')
    const deferred = groups.multicast(read('a', 'd'))
    const unrelated = groups.multicast(write('e'), write('n'))
    groups.drain()
    expect([groups.has('ran', deferred), groups.has('answered', unrelated)]).toEqual([false, true])
    groups.down.clear()
    groups.drain()
    expect(groups.has('answered', deferred)).toBe(true)
  })

  test('a deferred command still waits after a restart', () => {
    const { groups } = withOpenWrite()
    const deferred = groups.multicast(read('b'))
    groups.restart('east')
    groups.multicast(read('b', 'c'), write('n'))
    groups.drain()
    expect(groups.has('ran', deferred)).toBe(false)
    groups.down.clear()
    groups.drain()
    expect(groups.has('answered', deferred)).toBe(true)
  })

  test('a deferred trial is asked for its share only when its turn has come', () => {
    const { groups } = withOpenWrite()
    groups.enter([read('a', 'c')], { name: TRIAL })
    expect(groups.at('east').trial!.awaitsShare).toBe(false)
    groups.restart('east')
    expect(groups.at('east').trial!.awaitsShare).toBe(false)
    groups.down.clear()
    groups.drain()
    groups.at('east').shareTrial({ value: encodeValue([]), failures: [] })
    expect(groups.at('east').size).toBe(0)
  })

  test('a group counts the turns that are taken ahead of a deferred command, and so says that it is busy', () => {
    const { groups } = withOpenWrite()
    groups.multicast(read('b'), read('n'))
    groups.drain()
    groups.down.clear()
    groups.drain()
    expect(groups.at('east').turnsTaken).toBe(1)
  })
})

test('a command that cannot afford to name its dependencies is reported once they have settled', () => {
  const groups = new Settlers({ limits: { ownLinks: 1, spareLinks: 0 } })
  groups.down.add('dead')
  groups.multicast(write('b'), write('x'))
  groups.drain()
  times(20, () => groups.multicast(write('b')))
  const last = times(3, (n) => groups.multicast(read('b'), write(key('n', n)))).at(-1)!
  groups.drain()
  expect(groups.has('ran', last, 'east')).toBe(true)
  expect([groups.itemsAbout(last, 'east', 'hub'), groups.has('answered', last)]).toEqual([[], false])
  groups.down.clear()
  groups.drain()
  expect(groups.itemsAbout(last, 'east', 'hub')).toMatchObject([{ kind: 'report', on: [] }])
})
