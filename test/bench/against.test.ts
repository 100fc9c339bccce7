import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { afterAll, expect, test } from 'vitest'
import { checkWorkloadOf, loadToolkit } from '../../bench/against/build.js'
import { alternate } from '../../bench/against/compare.js'
import { ratiosOf, spreadOf } from '../../bench/against/ratios.js'
import { casesOf, findBuild, findingsTable, settingsOf } from '../../bench/index.js'
import { confirmLevel } from '../../bench/levels.js'
import { aimAt, atLeast, judge } from '../../bench/suites/findings.js'
import { findAll } from '../../bench/suites/targets.js'
import { TOOLS_BY_FILE } from '../../bench/toolkit.js'

const folder = mkdtempSync(join(tmpdir(), 'against-test-'))
afterAll(() => rmSync(folder, { recursive: true }))

function packageOf(files: Record<string, string>): string {
  const path = mkdtempSync(join(folder, 'package-'))
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(path, name)), { recursive: true })
    writeFileSync(join(path, name), text)
  }
  return path
}

const MANIFEST = { 'package.json': '{ "name": "byzgrove", "version": "0.0.7", "type": "module" }' }
const builtOf = (text: string) =>
  packageOf({
    ...MANIFEST,
    ...Object.fromEntries(
      ['bin/byzgrove.js', ...Object.keys(TOOLS_BY_FILE)].map((file) => [`dist/${file}`, text]),
    ),
  })

const runOf = (perSecond, latencyMs = 1, cpuMicrosPerCommand = 1, errors = {}) => ({
  perSecond,
  percentiles: [{ percentile: 50, latencyMs }],
  groups: [{ cpuMicrosPerCommand }, { cpuMicrosPerCommand }],
  errors,
  wrong: 0,
  problems: [],
})

test('a spread is the median, the least and the most, and one figure that is missing spoils it', () => {
  expect(spreadOf([10, 2, 9])).toEqual({ median: 9, least: 2, most: 10 })
  expect(spreadOf([4, 1, 2, 30])).toEqual({ median: 3, least: 1, most: 30 })
  for (const values of [[], [1, NaN, 2], [1, Infinity, 2]]) expect(spreadOf(values).median).toBeNaN()
})

test('ratios are taken within each pair, and are above 1 for the better run', () => {
  const own = [runOf(100, 2, 10), runOf(900, 4, 10), runOf(200, 8, 10)]
  const other = [runOf(50, 8, 5), runOf(300, 8, 5), runOf(400, 8, 30)]
  expect(ratiosOf('throughput', own, other)).toEqual({ median: 2, least: 0.5, most: 3 })
  expect(ratiosOf('latency', own, other)).toEqual({ median: 2, least: 1, most: 4 })
  expect(ratiosOf('cpu', own, other)).toEqual({ median: 0.5, least: 0.5, most: 3 })
  expect(ratiosOf('cpu', [runOf(1)], [{ ...runOf(0), groups: [] }]).median).toBeNaN()
})

test('runs take turns, one at a time, and the order is reversed in each round', async () => {
  const events: string[] = []
  const outcomes = await alternate(['a', 'b', 'c'], 3, async (run, round) => {
    events.push(run)
    await Promise.resolve()
    events.push('.')
    return run + round
  })
  expect(events.join('')).toBe('a.b.c.c.b.a.a.b.c.')
  expect(outcomes.map((each) => each.join(' '))).toEqual(['a0 a1 a2', 'b0 b1 b2', 'c0 c1 c2'])
})

test('a path that is no built Byzgrove is refused, with the cause', () => {
  expect(() => findBuild(join(folder, 'none'))).toThrow('does not exist')
  expect(() => findBuild(packageOf({}))).toThrow('is not Byzgrove: it has no package.json')
  expect(() => findBuild(packageOf({ 'package.json': '{' }))).toThrow('package.json cannot be read')
  expect(() => findBuild(packageOf({ 'package.json': '{ "name": "x" }' }))).toThrow(
    'its package is named "x"',
  )
  expect(() => findBuild(packageOf(MANIFEST))).toThrow('is not built: it has no dist/bin/byzgrove.js')
})

test('what the other build cannot do is named', async () => {
  const build = findBuild(builtOf('export {}'))
  expect(() => checkWorkloadOf(build, settingsOf({ workload: 'tpc-c' }))).toThrow(
    /Byzgrove 0.0.7 at .* cannot honour --workload tpc-c/,
  )
  await expect(loadToolkit(build)).rejects.toThrow('dist/bench/trees.js lacks clusterFileOf')
  await expect(loadToolkit(findBuild(builtOf('throw new Error("no lmdb")')))).rejects.toThrow(
    'cannot be loaded: no lmdb',
  )
  expect(() => confirmLevel(2, [{ report: {} }])).toThrow('level 1, so it cannot honour --level 2')
  confirmLevel(1, [{ report: {} }])
})

function verdictsOf(each, own, other?, references = []) {
  const findings = []
  const comparison = other && { pairs: other.map((run) => ({ other: run })) }
  const trial = { find: (found, basis = []) => findings.push(judge(found, basis)) }
  findAll(trial, { name: 'n', what: 'w', ...each }, { own, references, comparison })
  return findingsTable('s', findings)
    .rows.slice(1)
    .map((row) => row.slice(2))
}

test('a target is judged by the median ratio, and errors on either build miss it', () => {
  const [own, other] = [[100, 1200, 1100].map((rate) => runOf(rate)), Array(3).fill(runOf(100))]
  expect(verdictsOf({ target: atLeast(10) }, own, other)).toEqual([
    ['11 times', 'at least 10 times', 'met', '1 to 12; 1,100/s against 100/s'],
  ])
  expect(verdictsOf({ target: atLeast(12) }, own, other)[0][2]).toBe('missed')
  expect(
    verdictsOf({ target: atLeast(10) }, own, other.with(0, runOf(100, 1, 1, { timeout: 1 })))[0][2],
  ).toBe('missed')
  expect(verdictsOf({ target: aimAt(1.5), quantity: 'latency' }, [runOf(9, 5)], [runOf(1, 6)])).toEqual([
    ['1.2 times', 'aim: 1.5 times', 'short', '5 ms against 6 ms'],
  ])
})

test('with no other build a figure stands alone, and is still judged against its reference', () => {
  const each = { target: atLeast(10), reference: { what: 'r', target: atLeast(0.6) } }
  expect(verdictsOf(each, [runOf(50)], undefined, [runOf(100)])).toEqual([
    ['50/s', '', '', ''],
    ['0.5 times', 'at least 0.6 times', 'missed', '50/s against 100/s'],
  ])
})

test('retired cases run only when they are asked for', () => {
  const retired = ['cpu', 'models', 'multi-batched', 'transfers']
  expect([...casesOf('targets', retired)]).toEqual(retired)
  expect(retired.filter((name) => casesOf('targets', undefined).has(name))).toEqual([])
  expect(casesOf('targets', ['dead']).size).toBe(6)
})
