import { expect, test } from 'vitest'
import { DEFAULT_TUNING, differingTuning, formatClusterFile } from '../../config/index.js'
import { BANK, brief, parse, problemsOf } from './samples.js'

const withTuning = (tuning) => parse(`${BANK}tuning: { ${tuning} }\n`).file

test('a file that names no step limit, zone or locale has no opinion, and gains none when it is written', () => {
  const { file } = parse(BANK)
  expect(file.tuning).toStrictEqual(DEFAULT_TUNING)
  expect(formatClusterFile(file)).not.toMatch(/maxSteps|timeZone|locale/)
  const inForce = { ...DEFAULT_TUNING, maxSteps: 5000, timeZone: 'UTC' }
  expect(differingTuning(inForce, file.tuning)).toEqual([])
  expect(differingTuning(inForce, withTuning('maxSteps: 6000, timeZone: UTC, locale: de').tuning)).toEqual([
    'maxSteps',
    'locale',
  ])
})

test('they are read and written as they were typed', () => {
  const file = withTuning('maxSteps: 1e15, timeZone: Asia/Kolkata, locale: no')
  expect(file.tuning).toEqual({ ...DEFAULT_TUNING, maxSteps: 1e15, timeZone: 'Asia/Kolkata', locale: 'no' })
  expect(parse(formatClusterFile(file)).file.tuning).toEqual(file.tuning)
})

test.each([
  ['maxSteps: 999', /`maxSteps` .* is 999\. It must be a whole number from 1000 to 1000000000000000\./],
  ['timeZone: Asia/Tokio', /"Asia\/Tokio"\. It must be the IANA name .* that Node v[\d.]+ knows\./],
  ['timeZone: "+09:00"', /It must be the IANA name of a time zone, such as UTC or Asia\/Tokyo\./],
  ['locale: de_DE.UTF-8', /It must be a BCP 47 language tag, such as en-US or de-DE\./],
  ['locale: zz-ZZ', /"zz-ZZ"\. It must be a BCP 47 .* knows\./],
  ['locale: en-a', /It must be a BCP 47 .* knows\./],
  ['timezone: UTC', /Did you mean `timeZone`/],
])('%s is refused', (tuning, message) => {
  expect(problemsOf(() => withTuning(tuning)).map(brief)).toEqual([expect.stringMatching(message)])
})
