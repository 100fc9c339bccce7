import { expect, test } from 'vitest'
import { casesOf, findingsTable } from '../../bench/index.js'
import { formatReport } from '../../bench/output/html.js'
import { Scorecard } from '../../bench/scorecard.js'
import { atLeast, judge, under } from '../../bench/suites/findings.js'
import { simulatedSpeedUp } from '../../bench/suites/timed-workers.js'
import { usageOf } from '../../bench/usage.js'

test('the warm-up is left out, and an answer after the end adds only its latency', () => {
  const scorecard = new Scorecard(1000, 1500)
  scorecard.noteAnswer(0, 999)
  scorecard.noteAnswer(1000, 1010)
  scorecard.noteAnswer(1010, 1030)
  scorecard.noteAnswer(1030, 1530)
  expect(scorecard.measured).toBe(2)
  expect(scorecard.timeline().map(({ perSecond }) => perSecond)).toEqual([8, 0])
  expect(scorecard.longestPauseMs).toBe(500)
  const latencies = new Map(
    scorecard.percentiles().map((each) => [each.percentile, Math.round(each.latencyMs)]),
  )
  expect([latencies.get(10), latencies.get(50), latencies.get(100)]).toEqual([10, 20, 500])
})

test('CPU is summed by group, without a replica that restarted', () => {
  const reading = (id, pid, cpuMs) => ({ id, report: { group: id[0], host: { pid, cpuMs } } })
  const first = {
    answered: 100,
    readings: [reading('a0', 1, 10), reading('a1', 2, 10), reading('b0', 3, 0), reading('b1', 4, 99)],
  }
  const last = {
    answered: 1100,
    readings: [reading('a0', 1, 40), reading('a1', 2, 20), reading('b0', 3, 5), reading('b1', 5, 1)],
  }
  expect(usageOf(first, last)).toEqual([
    { group: 'a', replicas: 2, cpuMicrosPerCommand: 40, busiestMicrosPerCommand: 30 },
    { group: 'b', replicas: 1, cpuMicrosPerCommand: 5, busiestMicrosPerCommand: 5 },
  ])
})

test('a target is met only by a real figure from a clean run', () => {
  const clean = { wrong: 0, errors: {}, problems: [] }
  const found = (measured, target, run = clean) =>
    judge({ case: 'c', what: 'w', unit: '/s', measured, target }, [run])
  const findings = [
    found(5, atLeast(5)),
    found(5, under(5)),
    found(Infinity, atLeast(5)),
    found(NaN, under(5)),
    found(9, atLeast(5), { ...clean, errors: { overloaded: 1 } }),
    found(9, undefined),
  ]
  const verdicts = findingsTable('s', findings).rows.map((row) => row[4])
  expect(verdicts).toEqual(['verdict', 'met', 'missed', 'missed', 'missed', 'missed', ''])
})

test('cases are picked by name, or by its first or last word', () => {
  expect([...casesOf('targets', ['batched'])]).toEqual(['batched'])
  expect([...casesOf('checkpoints', ['lag', 'cost'])]).toEqual(['lag-100mb', 'lag-1gb', 'cost'])
  expect(() => casesOf('reads', ['x'])).toThrow(
    'reads has no case "x". Its cases are single, ycsb-b, ycsb-c.',
  )
})

test('simulated workers gain up to their number, and nothing when every command conflicts', () => {
  expect(simulatedSpeedUp(8, 0, 1000, 0)).toBeGreaterThan(7)
  expect(simulatedSpeedUp(8, 0, 1000, 0)).toBeLessThanOrEqual(8)
  expect(simulatedSpeedUp(8, 100, 200, 0)).toBeCloseTo(1, 1)
})

test("a user's text stays text in the report and its plots", () => {
  const text = '<script>"x"</script>'
  const axis = { title: text }
  const html = formatReport({
    command: text,
    trouble: [text],
    tables: [{ title: text, rows: [[text], [text]], notes: [text] }],
    charts: [{ name: 'n', title: text, x: axis, y: axis, series: [{ name: text, points: [[1, 2]] }] }],
  })
  expect(html).toMatch(/<svg.*&lt;script&gt;/s)
  expect(html).not.toMatch(/<script|"x"|src=|href=/)
})
