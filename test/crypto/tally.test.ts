import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Tally, thresholdsOf } from '../../crypto/tally.js'

const tallyOf = <Vote>(votes: Vote[], size = 4, f = 1) =>
  votes.reduce((tally, vote, member) => tally.add(member, vote), new Tally<Vote>(thresholdsOf(size, f)))
const itself = (number: number) => number

test('a member counts once, by its latest vote, and a stranger not at all', () => {
  const tally = tallyOf(['a']).add(0, 'a').add(0, 'b').add(4, 'b').add(-1, 'b').add(undefined, 'b')
  expect([...tally]).toEqual([[0, 'b']])
  expect(tally.reaches('weakQuorum')).toBe(false)
  expect(tally.add(3, 'b').reaches('weakQuorum')).toBe(true)
})

test('only votes that match count toward a threshold', () => {
  const tally = tallyOf(['a', 'b', 'a', 'c'])
  expect(tally.reaches('quorum')).toBe(true)
  expect(tally.reaches('quorum', (vote) => vote === 'a')).toBe(false)
  expect(tally.reaches('weakQuorum', (vote) => vote === 'a')).toBe(true)
  expect(tally.reaches('weakQuorum', (vote) => vote === 'b')).toBe(false)
})

test('a tally made from another leaves it as it was', () => {
  const tally = tallyOf(['a', 'b'])
  expect(tally.with(2, 'c').values()).toEqual(['a', 'b', 'c'])
  expect([...tally.where((vote) => vote === 'b')]).toEqual([[1, 'b']])
  expect(tally.values()).toEqual(['a', 'b'])
})

test('f members cannot raise the number that a weak quorum has reached', () => {
  expect(tallyOf([1e9]).highest('weakQuorum', itself)).toBe(0)
  expect(tallyOf([3, 1e9, 5, 1]).highest('weakQuorum', itself)).toBe(5)
  expect(tallyOf([3, 1e9, 5, 1]).highest('quorum', itself)).toBe(3)
})

test('the fewest votes are sound ones, and no more are checked than are needed', () => {
  const checked: number[] = []
  const isSound = (member: number) => checked.push(member) > 0 && member !== 1
  const tally = tallyOf([10, 40, 30, 20])
  expect(tally.fewest('weakQuorum', (a, b) => b - a, isSound)).toEqual([
    [2, 30],
    [3, 20],
  ])
  expect(checked).toEqual([1, 2, 3])
  expect(tallyOf([10, 40, 30]).fewest('quorum', (a, b) => b - a, isSound)).toBeUndefined()
})

test('a tally is deadlocked exactly when no way of filling it reaches the threshold', () => {
  const cases = fc.record({
    votes: fc.array(fc.nat(3), { maxLength: 7 }),
    threshold: fc.constantFrom('quorum' as const, 'weakQuorum' as const),
  })
  fc.assert(
    fc.property(cases, ({ votes, threshold }) => {
      const canReach = [0, 1, 2, 3].some((value) => {
        const filled = Array.from({ length: 7 }, (_, member) => votes[member] ?? value)
        return tallyOf(filled, 7, 2).reaches(threshold, (vote) => vote === value)
      })
      expect(tallyOf(votes, 7, 2).isDeadlocked(threshold, (a, b) => a === b)).toBe(!canReach)
    }),
  )
})
