import fc from 'fast-check'
import { expect, test } from 'vitest'
import { ConflictIndex } from '../../partitions/index.js'
import { covers } from '../../partitions/routing/claims.js'

const read = (from, to?) => ({ from, to, write: false })
const write = (from, to?) => ({ from, to, write: true })

/** Keeps each item's place, as the scheduler and the settler do. */
class ByItem extends ConflictIndex<unknown> {
  places = new Map()

  conflicts(claims) {
    return this.search(claims, Infinity)!.items
  }

  add(item, claims) {
    const conflicts = this.conflicts(claims)
    this.places.set(item, this.insert(item, claims))
    return conflicts
  }

  remove(item) {
    return super.remove(this.places.get(item))
  }
}

test('a read follows the last writer, and a write the readers since too', () => {
  const index = new ByItem()
  expect(index.add('w1', [write('b')])).toEqual([])
  expect(index.add('r1', [read('b')])).toEqual(['w1'])
  expect(index.add('r2', [read('a', 'c')])).toEqual(['w1'])
  expect(index.conflicts([write('b')])).toEqual(['w1', 'r1', 'r2'])
  expect(index.conflicts([write('c')])).toEqual([])
  index.remove('r2')
  index.remove('r1')
  expect(index.add('w2', [write('a', 'z'), write('b')])).toEqual(['w1'])
  expect(index.conflicts([read('a', 'z')])).toEqual(['w2'])
  expect(index.size).toBe(2)
})

const letter = fc.constantFrom(...'abcdef')
const claim = fc
  .tuple(letter, fc.option(letter, { nil: undefined, freq: 2 }), fc.boolean())
  .map(([from, to, write]) => ({ from, to: to > from ? to : undefined, write }))
const points = [...'abcdef'].flatMap((key) => [key, `${key}~`])
const conflict = (a, b) =>
  a.claims.some((x) =>
    b.claims.some((y) => (x.write || y.write) && points.some((p) => covers(x, p) && covers(y, p))),
  )

test('whatever is removed, every conflict is reached, none is invented, and a rebuilt index agrees', () => {
  const steps = fc.array(fc.oneof(fc.nat(), { arbitrary: fc.array(claim, { maxLength: 3 }), weight: 2 }), {
    maxLength: 40,
    size: 'max',
  })
  const property = fc.property(steps, (steps) => {
    const index = new ByItem()
    const live = []
    steps.forEach((step, id) => {
      if (typeof step === 'number')
        return live.splice(step % live.length, 1).forEach((item) => index.remove(item))
      const item = { id, claims: step }
      const rebuilt = new ByItem()
      const edges = new Map([...live, item].map((each) => [each, rebuilt.add(each, each.claims)]))
      const direct = index.add(item, item.claims)
      expect(direct.map(({ id }) => id)).toEqual(edges.get(item).map(({ id }) => id))
      const reached = new Set(direct)
      expect(reached.size).toBe(direct.length)
      for (const each of reached) edges.get(each).forEach((earlier) => reached.add(earlier))
      expect(direct.every((each) => conflict(each, item))).toBe(true)
      expect(live.every((each) => reached.has(each) || !conflict(each, item))).toBe(true)
      live.push(item)
      expect(index.size).toBe(live.length)
    })
  })
  fc.assert(property, { numRuns: 300 })
})

test('an item waits until the last earlier one that it conflicts with has gone, in whatever order they go', () => {
  const steps = fc.array(fc.oneof(fc.nat(), { arbitrary: fc.array(claim, { maxLength: 3 }), weight: 2 }), {
    maxLength: 60,
    size: 'max',
  })
  const property = fc.property(steps, (steps) => {
    const index = new ByItem()
    const live = []
    const waiting = () => live.filter((item, at) => live.slice(0, at).some((each) => conflict(each, item)))
    steps.forEach((step, id) => {
      if (typeof step !== 'number') {
        live.push({ id, claims: step })
        index.add(live.at(-1), step)
        index.wait(index.places.get(live.at(-1)))
      } else if (live.length > 0) {
        const before = waiting()
        const freed = index.remove(live.splice(step % live.length, 1)[0])
        const after = waiting()
        expect(new Set(freed)).toEqual(
          new Set(before.filter((item) => live.includes(item) && !after.includes(item))),
        )
      }
      expect(live.filter((item) => index.places.get(item).awaited)).toEqual(waiting())
    })
  })
  fc.assert(property, { numRuns: 200 })
})

test.each(['oldest', 'newest'])(
  'an item that waits for 4,000 watches few of them, if the %s go first',
  (first) => {
    const index = new ByItem()
    const writers = Array.from({ length: 4000 }, (_, item) => item)
    for (const item of writers) index.add(item, [write(`k${10_000 + item}`)])
    index.add('reader', [read('a', 'z')])
    const reader = index.places.get('reader')
    index.wait(reader)
    const watched = new Set()
    for (const item of first === 'oldest' ? writers : writers.reverse()) {
      watched.add(reader.awaited.earlier)
      index.remove(item)
    }
    expect(reader.awaited).toBeUndefined()
    expect(watched.size).toBeLessThan(30)
  },
)

test('a long queue gives each item only its nearest conflicts', () => {
  const index = new ByItem()
  const shapes = [[write('k')], [read('a', 'z')], [write('a', 'm')], [read('k')]]
  let edges = 0
  for (let item = 0; item < 40_000; item++) edges += index.add(item, shapes[item % 4]).length
  expect(edges).toBeLessThan(2 * 40_000)
  for (let item = 0; item < 40_000; item++) index.remove(item)
  expect(index.size).toBe(0)
})
