import { describe, expect, test } from 'vitest'
import { type Claim, endOf } from '../../partitions/routing/claims.js'
import { ConflictIndex, type Indexed } from '../../partitions/scheduling/conflict-index.js'
import { Hold } from '../../partitions/scheduling/hold.js'
import { SpanBlock } from '../../partitions/scheduling/span-block.js'
import { SpanLog } from '../../partitions/scheduling/span-log.js'
import { seeded } from './harness.js'

const key = (n: number): string => String(n).padStart(7, '0')
const overlap = (claim: Claim, from: string, end: string): boolean => claim.from < end && endOf(claim) > from

interface Held extends Claim {
  readonly item: number
}

/** What a search must answer, from a list of all claims, oldest first. */
function naiveSearch(held: readonly Held[], claims: readonly Claim[], allowance: number): unknown {
  const found: number[] = []
  const visit = (from: string, end: string, write: boolean): void => {
    if (from >= end) return
    const at = held.findLastIndex((each) => each.write && overlap(each, from, end))
    const writer = held[at]
    if (writer) {
      found.push(writer.item)
      if (writer.from > from) visit(from, (from = writer.from), write)
      if (endOf(writer) < end) visit(endOf(writer), end, write)
      if (endOf(writer) < end) end = endOf(writer)
    }
    if (!write) return
    for (const each of held.slice(at + 1)) if (!each.write && overlap(each, from, end)) found.push(each.item)
  }
  for (const claim of claims) visit(claim.from, endOf(claim), claim.write)
  const items = [...new Set(found)].sort((a, b) => a - b)
  const cost = Math.max(items.length, found.length - 2 * claims.length)
  return cost > allowance ? undefined : { items, cost }
}

test.each([1, 2, 3, 4, 5, 6])('searches and waits agree with a naive reference, with seed %i', (seed) => {
  const random = seeded(seed)
  const below = (bound: number): number => Math.floor(random() * bound)
  const keys = seed % 2 ? 40 : 3000
  const claim = (): Claim => {
    const from = below(keys)
    const to = below(3) ? key(from + 1 + below(below(8) ? 4 : keys)) : undefined
    return { from: key(from), to, write: random() < (seed > 3 ? 0.5 : 0.05) }
  }
  const index = new ConflictIndex<number>()
  const live: { member: Indexed<number>; claims: Claim[] }[] = []
  let held: Held[] = []
  const blocks = (each: Held, claims: Claim[]): boolean =>
    claims.some((own) => (own.write || each.write) && overlap(each, own.from, endOf(own)))
  for (let item = 0; item < 3000; item++) {
    // It fills and drains twice.
    if (live.length > 0 && random() < (item % 1500 < 900 ? 0.15 : 0.9)) {
      const { member } = live.splice(below(live.length), 1)[0]!
      held = held.filter((each) => each.item !== member.item)
      const waiters = live.filter((each) => each.member.awaited?.earlier === member)
      const free = waiters.filter(
        (w) => !held.some((each) => each.item < w.member.item && blocks(each, w.claims)),
      )
      expect(new Set(index.remove(member))).toEqual(new Set(free.map((each) => each.member.item)))
      continue
    }
    const claims = Array.from({ length: 1 + below(3) }, claim)
    const allowance = below(2) ? Infinity : below(30)
    expect(index.search(claims, allowance)).toEqual(naiveSearch(held, claims, allowance))
    const member = index.insert(item, claims)
    index.wait(member)
    const earlier = held.filter((each) => blocks(each, claims)).map((each) => each.item)
    expect(earlier.length > 0 ? earlier : [undefined]).toContain(member.awaited?.earlier.item)
    live.push({ member, claims })
    held.push(...claims.map((each) => ({ ...each, item })))
  }
})

test('each older hold that overlaps is picked about as often, and no other', () => {
  const log = new SpanLog<number>()
  const hold = (order: number, from: string, to: string): Hold<number> =>
    new Hold(order, { from, to, write: true }, order, undefined, '')
  const overlaps = (n: number): boolean => n <= 20 || n % 32 === 0 || n % 97 === 1
  for (let n = 1; n <= 1000; n++) log.add(hold(n, 'a', overlaps(n) ? 'z' : 'b'))
  const picks = new Map<number, number>()
  const eligible = Array.from({ length: 699 }, (_, n) => n + 1).filter(overlaps)
  for (let n = 0; n < 400 * eligible.length; n++) {
    const { owner } = log.pick(hold(2000 + n, 'm', 'n'), 700)!
    picks.set(owner, (picks.get(owner) ?? 0) + 1)
  }
  expect(new Set(picks.keys())).toEqual(new Set(eligible))
  for (const count of picks.values()) expect(Math.abs(count - 400)).toBeLessThan(100)
})

describe('steps', () => {
  let steps = 0
  const keys = new Map<number, unknown>()
  /** A key that counts the comparisons made with it. Equal keys are one object, so that `===` holds. */
  const counted = (n: number): string => {
    const text = key(n)
    if (!keys.has(n)) keys.set(n, { [Symbol.toPrimitive]: (): string => (steps++, text) })
    return keys.get(n) as string
  }

  /** Comparisons of keys, and nodes visited in blocks, which compare none. */
  function stepsOf(run: () => void): number {
    const block = SpanBlock.prototype as unknown as { walk(...args: unknown[]): boolean }
    const { walk } = block
    block.walk = function (...args: unknown[]): boolean {
      return (steps++, walk.apply(this, args))
    }
    steps = 0
    try {
      run()
    } finally {
      block.walk = walk
    }
    return steps
  }

  const FAR = 1_000_000
  /** Long ranges reach the far key, and short ones start among them and do not. Mirrored, they end among them. */
  function ranges(
    mirrored: boolean,
  ): Record<'long' | 'short' | 'far', (n: number, write: boolean) => Claim[]> {
    const span = (from: number, to: number, write: boolean): Claim[] => [
      { from: counted(mirrored ? 2 * FAR - to : from), to: counted(mirrored ? 2 * FAR - from : to), write },
    ]
    return {
      long: (n, write) => span(2 * n, FAR + 1, write),
      short: (n, write) => span(2 * n, 2 * n + 1, write),
      far: (_, write) => span(FAR, FAR + 1, write),
    }
  }

  type Shape = (index: ConflictIndex<number>, count: number, claims: ReturnType<typeof ranges>) => void
  const repeat = <T>(count: number, make: (n: number) => T): T[] =>
    Array.from({ length: count }, (_, n) => make(n))

  const SHAPES: Record<string, Shape> = {
    'collecting among old long reads and new short ones'(index, count, { long, short, far }) {
      repeat(count, (n) => index.insert(n, long(n, false)))
      index.insert(-1, far(0, true))
      repeat(count, (n) => index.insert(n, short(n, false)))
      repeat(count, (n) => expect(index.search(far(n, true), 1)?.items).toEqual([-1]))
    },
    'finding the newest among old long writes and new short ones'(index, count, { long, short, far }) {
      repeat(count, (n) => index.insert(n, long(n, true)))
      repeat(count, (n) => index.insert(n, short(n, true)))
      repeat(count, (n) => expect(index.search(far(n, false), 1)?.items).toEqual([count - 1]))
    },
    'picking among old short writes and new long ones'(index, count, { long, short, far }) {
      repeat(count, (n) => index.insert(n, short(n, true)))
      const last = index.insert(-1, far(0, true))
      repeat(count, (n) => index.wait(index.insert(n, far(n, false))))
      repeat(count, (n) => index.insert(n, long(n, true)))
      expect(index.remove(last)).toHaveLength(count)
    },
    'searching while ranges come and go'(index, count, { long, short, far }) {
      const members = repeat(count, (n) => index.insert(n, long(n, true)))
      repeat(count, (n) => {
        index.remove(members[(n * 7919) % count]!)
        index.insert(n, short(n, true))
        index.remove(index.insert(n, long(n, true)))
        index.search(far(n, false), 1)
      })
    },
  }

  describe.each([false, true])('mirrored: %s', (mirrored) => {
    test.each(Object.keys(SHAPES))('%s grows little faster than their number', (name) => {
      const [few, many] = [500, 4000].map((count) =>
        stepsOf(() => SHAPES[name]!(new ConflictIndex(), count, ranges(mirrored))),
      )
      // Quadratic growth would be 64 times.
      expect(many).toBeLessThan(20 * few!)
    })
  })
})
