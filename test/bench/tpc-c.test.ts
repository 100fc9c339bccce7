import { expect, test } from 'vitest'
import {
  resultCharts,
  resultTables,
  runAll,
  type Settings,
  settingsOf,
  troubleOf,
} from '../../bench/index.js'
import { measure, type Result } from '../../bench/measure.js'
import { formatReport } from '../../bench/output/html.js'
import { drawChart } from '../../bench/output/svg.js'
import { withSimulatedTestbed } from '../../bench/testbeds/simulated.js'
import type { Testbed } from '../../bench/testbeds/testbed.js'
import { Draws, lastNameOf, scaleOf } from '../../bench/tpc-c/draws.js'
import { warehouseIds } from '../../bench/tpc-c/placement.js'
import type { Wanted, Who } from '../../bench/tpc-c/schema.js'
import { Terminal } from '../../bench/tpc-c/terminal.js'
import { clusterFileOf } from '../../bench/trees.js'
import { encodeKey } from '../../partitions/index.js'
import { Random } from '../../sim/world/index.js'
import { Layout } from '../../wire/index.js'
import { Counters, startCluster, times } from '../replica/support.js'

const LABEL = 'derived from TPC-C, and not comparable with published TPC-C results'
const QUIET = { label: 'run', progress: () => {} }
const SMALL = {
  workload: 'tpc-c',
  populationPercent: 0.2,
  clients: 4,
  warmUpSeconds: 0,
  durationSeconds: 0.2,
}

function simulate<T = Result>(
  given: Partial<Settings>,
  use: (run: (on?: Testbed) => Promise<Result>, testbed: Testbed) => Promise<T>,
): Promise<T> {
  const settings = settingsOf({ ...SMALL, ...given }, true)
  return withSimulatedTestbed(clusterFileOf(settings, false), settings, (testbed) =>
    use((on = testbed) => measure(on, settings, QUIET), testbed),
  )
}

test('the conditions hold on a tree whose every group loses its primary meanwhile', () =>
  simulate(
    { tree: 'two-level-auxiliary', kills: 3, durationSeconds: 6, wideDelayMs: 20, inFlight: 2 },
    async (run, testbed) => {
      const result = await run()
      expect(troubleOf(result)).toEqual([])
      expect(result.checks!.map(({ held }) => held)).toEqual(times(6, () => true))
      expect(result.kills!.map(({ replica }) => replica.split('-')[0])).toEqual(['g0', 'g1', 'g2'])
      expect(result.conditions.mix).toMatch(/\([1-9]\d* with remote stock.*\([1-9]\d* remote\)/)
      const primaries = (await testbed.read()).filter(({ report }) => report.primary && report.view > 0)
      expect(primaries.map(({ report }) => report.group)).toEqual(['g0', 'g1', 'g2'])
    },
  ))

test('every output carries the label and the verdicts, and a second run starts afresh', () =>
  simulate({ f: 0, warehouses: 1 }, async (run) => {
    const [first, result] = [await run(), await run()]
    expect([first, result].flatMap(troubleOf)).toEqual([])
    expect(result.conditions.workload).toBe(
      `${LABEL}: 1 warehouse at 0.2% of the specified size (200 items, 6 customers in a district)`,
    )
    const [tables, charts] = [resultTables([result]), resultCharts([result])]
    expect(tables[0].notes.join()).toContain(LABEL)
    expect(
      tables
        .at(-1)!
        .rows.slice(1, 5)
        .map(([, name, verdict]) => `${name.slice(0, 7)} ${verdict}`),
    ).toEqual(times(4, (n) => `3.3.2.${n + 1} held`))
    expect(formatReport({ command: '', trouble: [], tables, charts: [] })).toContain(LABEL)
    expect(charts.map((chart) => drawChart(chart).includes(LABEL))).toEqual([true, true, true])
  }))

test('orders that are acknowledged and never made fail the run', () =>
  simulate({ f: 0 }, async (run, testbed) => {
    let last: unknown
    const forget = (request, real) => {
      if (request.name !== 'newOrder') return real.submit(request)
      if (last) return testbed.after(5, () => request.resolve(last))
      real.submit({ ...request, resolve: (answer) => request.resolve((last = answer)) })
    }
    const result = await run({
      ...testbed,
      withClients: (count, use) =>
        testbed.withClients(count, (connections) =>
          use(
            connections.map((real) =>
              Object.create(real, { submit: { value: (request) => forget(request, real) } }),
            ),
          ),
        ),
    })
    expect(result.problems).toEqual([expect.stringMatching(/new orders that callers were told of.*failed/)])
    expect(resultTables([result]).at(-1)!.rows[5][2]).toBe('violated')
  }))

test('kills that cannot be made are refused, or fail the run', async () => {
  const run = (given: Partial<Settings>) =>
    runAll([{ label: 'run', settings: settingsOf({ ...SMALL, workload: 'bank', ...given }, true) }], {
      ...QUIET,
      simulated: true,
    })
  expect((await run({ f: 0, kills: 1 })).failure?.message).toMatch(/g0 has f = 0/)
  expect((await run({ kills: 2 })).results[0].problems).toEqual([
    expect.stringMatching(/only 1 of 2 primaries/),
  ])
})

test('calls follow the specified mix and shares', () => {
  const terminal = new Terminal(new Draws(new Random(1), scaleOf(1)), [1, 2, 3])
  const steps = times(100_000, () => terminal.next())
  expect(terminal.sent).toEqual({
    newOrder: 45_000,
    payment: 43_000,
    orderStatus: 4000,
    delivery: 4000,
    stockLevel: 4000,
  })
  const percent = <T>(all: T[], is: (each: T) => boolean): number =>
    (100 * all.filter(is).length) / all.length
  const argsOf = (wanted: string) => steps.flatMap(({ name, args }) => (name === wanted ? [args] : []))
  const orders = argsOf('newOrder').map(([w, , , wanted]) =>
    (wanted as Wanted[]).map((line) => ({ w, ...line })),
  )
  const payments = argsOf('payment').map(([home, , who]) => ({ home, ...(who as Who) }))
  expect(new Set(orders.map(({ length }) => length))).toEqual(new Set(times(11, (n) => n + 5)))
  expect(percent(orders.flat(), ({ w, supplier }) => w !== supplier)).toBeCloseTo(1, 1)
  expect(Math.abs(percent(orders, (lines) => lines.at(-1)!.item > 1000) - 1)).toBeLessThan(0.2)
  expect(Math.abs(percent(payments, ({ home, w }) => home !== w) - 15)).toBeLessThan(1)
  expect(Math.abs(percent(payments, ({ customer }) => typeof customer === 'string') - 60)).toBeLessThan(1)
})

test.each([1, 100])('at %d percent of the size, NURand stays in range and favours some customers', (size) => {
  const draws = new Draws(new Random(1), scaleOf(size))
  const counts = new Map<number, number>()
  for (const c of times(100_000, () => draws.customer())) counts.set(c, (counts.get(c) ?? 0) + 1)
  expect([...counts.keys()].filter((c) => !(c >= 1 && c <= 30 * size))).toEqual([])
  expect(Math.max(...counts.values())).toBeGreaterThan((3 * 100_000) / (30 * size))
  expect([lastNameOf(371), lastNameOf(40)]).toEqual(['PRICALLYOUGHT', 'BARPRESBAR'])
})

test.each([
  ['hash', { a: { children: { b: {}, c: {} } } }],
  ['range', { a: { children: { b: { from: 1 }, c: { from: 'm' } } } }],
])('warehouses are dealt out evenly under %s partitioning', (partitioning, tree) => {
  const { cluster } = startCluster(Counters, { tree, partitioning }).world
  const ids = warehouseIds(cluster, 7)
  expect(new Set(ids).size).toBe(7)
  expect(ids.map((id) => new Layout(cluster).partitioner.ownerOfKey(encodeKey(id))).join('')).toBe('abcabca')
})
