/** Comparisons with another build, as tables and plots. */
import { type Comparison, runsIn } from '../against/compare.js'
import { GAUGES, type Quantity, ratioOf, type Spread } from '../against/ratios.js'
import type { Result } from '../measure.js'
import { type Chart, chartOf, type Series } from './charts.js'
import { conditionNotes, countTables, figure, type Table } from './tables.js'

const QUANTITIES = Object.keys(GAUGES) as Quantity[]

export const describeRange = ({ least, most }: Spread): string => `${figure(least)} to ${figure(most)}`

function pairsTable(comparisons: readonly Comparison[]): Table {
  const heading = QUANTITIES.flatMap((quantity) => {
    const { unit } = GAUGES[quantity]
    const prefix = { throughput: '', latency: ' p50 ', cpu: ' CPU ' }[quantity]
    return [`this${prefix}${unit}`, `other${prefix}${unit}`, 'ratio']
  })
  const rows = comparisons.flatMap(({ label, pairs }) =>
    pairs.map(({ first, own, other }, place) => [
      label,
      String(place + 1),
      first === 'own' ? 'this' : 'other',
      ...QUANTITIES.flatMap((quantity) => {
        const { read } = GAUGES[quantity]
        return [read(own), read(other), ratioOf(quantity, own, other)].map(figure)
      }),
      `${figure(own.signatureMicros)}, ${figure(other.signatureMicros)}`,
    ]),
  )
  const notes = conditionNotes(comparisons.map(({ label, pairs }): Result => ({ ...pairs[0]!.own, label })))
  return { title: 'Pairs', rows: [['run', 'pair', 'first', ...heading, 'signature µs'], ...rows], notes }
}

function ratiosTable(comparisons: readonly Comparison[]): Table {
  const rows = comparisons.flatMap(({ label, ratios }) =>
    QUANTITIES.map((each) => [
      label,
      GAUGES[each].name,
      figure(ratios[each].median),
      describeRange(ratios[each]),
    ]),
  )
  const levelsOf = (side: 'own' | 'other'): string =>
    [...new Set(comparisons.map(({ pairs }) => pairs[0]![side].level))].join(' or ')
  const cut = comparisons.filter((comparison) => runsIn(comparison).some(({ abandoned }) => abandoned > 0))
  const { release, path } = comparisons[0]!.against
  const notes = [
    "Above 1, this build is the better: the ratios are this build's throughput over the other's, and the other's latency and CPU over this one's.",
    `other build: ${path}, at protocol level ${levelsOf('other')}. This one is at level ${levelsOf('own')}.`,
    ...cut.map(
      ({ label }) =>
        `[${label}] The other build's last calls were not waited for. Its latency leaves them out, and its final state was not checked.`,
    ),
  ]
  return {
    title: `Against Byzgrove ${release}`,
    rows: [['run', 'figure', 'median ratio', 'spread'], ...rows],
    notes,
  }
}

export function comparisonTables(comparisons: readonly Comparison[]): Table[] {
  if (comparisons.length === 0) return []
  const series = comparisons.flatMap(({ label, pairs }) => [
    { label: `${label}, this build`, results: pairs.map(({ own }) => own) },
    { label: `${label}, other build`, results: pairs.map(({ other }) => other) },
  ])
  return [pairsTable(comparisons), ratiosTable(comparisons), ...countTables(series)]
}

export function comparisonCharts(comparisons: readonly Comparison[]): Chart[] {
  const [first] = comparisons
  if (!first) return []
  const x = { title: 'pair', labels: first.pairs.map((_, place) => String(place + 1)) }
  return QUANTITIES.map((quantity) => {
    const series = comparisons.map(({ label, pairs }): Series => {
      const points = pairs.map(({ own, other }, place) => [place, ratioOf(quantity, own, other)] as const)
      return { name: label, points: points.filter(([, ratio]) => Number.isFinite(ratio)) }
    })
    const title = `Against ${first.against.release}: ${GAUGES[quantity].name}`
    const chart = chartOf(`against-${quantity}`, title, x, { title: 'times as good' }, series)
    return { ...chart, caveat: comparisons.flatMap(runsIn).find(({ caveat }) => caveat)?.caveat }
  })
}
