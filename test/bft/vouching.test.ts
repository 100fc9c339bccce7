import { expect, test } from 'vitest'
import { VOUCH_TICKS } from '../../bft/index.js'
import { digestOf } from '../../crypto/index.js'
import { names, simulateGroup } from './group.js'

const sharing = (options = {}) =>
  simulateGroup({ twoSteps: true, sharesChecking: true, timeoutTicks: 1000, ...options })
const vouchForAll = (body) => ({
  kind: 'vouch',
  position: 1,
  digest: digestOf(body),
  good: Uint8Array.of(0xff),
})

function orderTogether(group, entries) {
  for (const entry of entries) group.offer(entry, { to: [0] })
  group.run(1)
}

test.each([1, 2])(
  'each backup checks a third of a batch, and then all is known to be good, at f = %i',
  (f) => {
    const group = sharing({ f })
    orderTogether(group, names(12))
    for (const { place, checked, trusted } of group.members)
      expect([checked.length, trusted]).toEqual([place === 0 ? 0 : 4, names(12)])
  },
)

test('the share rotates, so that batches of one entry fall to each backup in turn', () => {
  const group = sharing()
  group.submit(names(6), { to: [0] })
  expect(group.members.map(({ checked }) => checked.length)).toEqual([0, 2, 2, 2])
})

test("nothing waits for a dead backup's share, which is left to be checked", () => {
  const group = sharing()
  group.members[3].crash()
  orderTogether(group, names(12))
  group.expectLogs(names(12))
  expect(group.members[1].trusted).toHaveLength(8)
})

test('the primary checks what is forwarded, and vouches only for what is good', () => {
  const group = sharing()
  group.inject(3, 0, { kind: 'forward', entries: ['fine', 'parcel', 'bad'].map((text) => Buffer.from(text)) })
  expect(group.members[0].checked).toEqual(['fine', 'parcel', 'bad'])
  expect(group.members.map(({ trusted }) => trusted)).toEqual([['fine'], ['fine'], ['fine'], ['fine']])
})

test('one vouch is not enough, however often it comes, and no vote counts as one', () => {
  const group = sharing()
  const body = group.body(names(3, 'bad'))
  group.members[0].crash()
  for (let repeat = 0; repeat < 3; repeat++) group.inject(0, [1, 2, 3], vouchForAll(body))
  group.inject(0, [1, 2, 3], group.proposal(0, body))
  group.expectLogs(names(3, 'bad'))
  expect(group.running.flatMap(({ trusted }) => trusted)).toEqual([])
})

test('a vouch counts only for the batch that it names', () => {
  const group = sharing()
  const [shown, decided] = [group.body(names(3)), group.body(names(3, 'bad'))]
  group.members[0].crash()
  group.inject(0, 1, group.proposal(0, shown))
  group.inject(0, [2, 3], group.proposal(0, decided))
  group.inject(0, [2, 3], vouchForAll(decided))
  for (const phase of ['prepare', 'commit']) group.inject(0, [1, 2, 3], group.vote(0, phase, decided))
  group.run(3)
  group.expectLogs(names(3, 'bad'))
  expect(group.running.flatMap(({ trusted }) => trusted)).toEqual([])
})

test('what a member vouched while it was faulty does not join the word of the next to fail', () => {
  const group = sharing()
  const body = group.body(['bad'])
  group.inject(3, [1, 2], vouchForAll(body))
  group.run(VOUCH_TICKS + 1)
  group.members[0].crash()
  group.inject(0, [1, 2, 3], vouchForAll(body))
  group.inject(0, [1, 2, 3], group.proposal(0, body))
  group.expectLogs(['bad'])
  expect(group.running.flatMap(({ trusted }) => trusted)).toEqual([])
})

test('junk costs a backup one check before it votes, and a vouch far ahead costs it no room', () => {
  const group = sharing()
  group.members[0].crash()
  group.inject(0, [1, 2, 3], group.proposal(0, group.body(names(30, 'bad'))))
  group.inject(0, 1, { ...vouchForAll(group.body([])), position: 2 ** 40 })
  expect([group.members[1].checked.length, group.members[1].consensus.sizes.slots]).toEqual([1, 1])
})
