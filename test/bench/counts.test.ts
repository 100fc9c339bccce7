import { expect, test } from 'vitest'
import { countsOf } from '../../bench/counts.js'
import { countTables } from '../../bench/output/tables.js'

const work = (times) => ({
  journalSyncs: 2 * times,
  signaturesMade: 3 * times,
  signaturesChecked: 5 * times,
  messagesSent: 13 * times,
  votesSent: 6 * times,
})
const reading = (id, decided, host) => ({
  id,
  report: { decided, primary: id === 'a', counters: { commands: 40 * decided }, host: { pid: 1, ...host } },
})

test('counts are divided by the batches of the same member, within the measured time', () => {
  const first = [reading('a', 10, work(99)), reading('b', 20, work(0))]
  const last = [reading('a', 20, work(109)), reading('b', 25, work(10))]
  const [a, b] = countsOf({ readings: first }, { readings: last })
  expect(a).toEqual({
    member: 'a',
    primary: true,
    batches: 10,
    perBatch: {
      commands: 40,
      journalSyncs: 2,
      signaturesMade: 3,
      signaturesChecked: 5,
      votesSent: 6,
      otherMessagesSent: 7,
    },
  })
  expect(b).toMatchObject({ primary: false, batches: 5, perBatch: { journalSyncs: 4 } })
})

test('nothing is given for a member that lacks counters, decided nothing or restarted', () => {
  const first = [reading('old', 0, {}), reading('idle', 5, work(1)), reading('new', 0, work(1))]
  const last = [reading('old', 9, {}), reading('idle', 5, work(2)), reading('new', 9, { ...work(2), pid: 2 })]
  const counts = countsOf({ readings: first }, { readings: last })
  expect(counts).toEqual([])
  expect(countTables([{ label: 'run', results: [{ counts }, {}] }])).toEqual([])
})

test('the table gives the median of several runs', () => {
  const results = [1, 9, 2].map((times) => ({
    counts: countsOf({ readings: [reading('a', 0, work(0))] }, { readings: [reading('a', 1, work(times))] }),
  }))
  const [{ rows }] = countTables([{ label: 'run', results }])
  expect(rows[1]).toEqual(['run', 'a (primary)', '40', '4', '6', '10', '12', '14'])
})
