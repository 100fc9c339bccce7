/** What is plotted, apart from how. */
import { latencyAt, type Result } from '../measure.js'

export interface Axis {
  readonly title: string
  readonly logarithmic?: boolean
  /** With these, a point's position is the place of its label. */
  readonly labels?: readonly string[]
}

export interface Series {
  readonly name: string
  readonly points: readonly (readonly [x: number, y: number])[]
}

export interface Chart {
  /** Names its file. */
  readonly name: string
  readonly title: string
  readonly caveat?: string
  readonly x: Axis
  readonly y: Axis
  readonly series: readonly Series[]
}

/** More lines than this cannot be told apart. */
const MAX_SERIES = 10

export function chartOf(name: string, title: string, x: Axis, y: Axis, series: readonly Series[]): Chart {
  const cut = series.length > MAX_SERIES ? ` (the first ${MAX_SERIES} of ${series.length})` : ''
  return { name, title: title + cut, x, y, series: series.slice(0, MAX_SERIES) }
}

export function timelineChart(name: string, title: string, results: readonly Result[]): Chart {
  const series = results.map(({ label, timeline }): Series => {
    return { name: label, points: timeline.map(({ seconds, perSecond }) => [seconds, perSecond]) }
  })
  return chartOf(name, title, { title: 'seconds' }, { title: 'commands/s' }, series)
}

export function vitalsChart(
  name: string,
  title: string,
  figure: 'residentBytes' | 'diskBytes',
  results: readonly Result[],
): Chart {
  const series = results.map(({ label, vitals }): Series => {
    return { name: label, points: vitals.map((each) => [each.seconds, each[figure] / 1e6]) }
  })
  return chartOf(name, title, { title: 'seconds' }, { title: 'MB' }, series)
}

export function percentileChart(name: string, title: string, results: readonly Result[]): Chart {
  const labels = results.find(({ percentiles }) => percentiles.length > 0)?.percentiles ?? []
  const x = { title: 'percentile', labels: labels.map(({ percentile }) => String(percentile)) }
  const series = results.map(({ label, percentiles }): Series => {
    return { name: label, points: percentiles.map(({ latencyMs }, place) => [place, latencyMs]) }
  })
  return chartOf(name, title, x, { title: 'latency, ms', logarithmic: true }, series)
}

/** Runs that differ only in the last flag swept form one line. */
function loadChart(name: string, title: string, results: readonly Result[]): Chart {
  const lineOf = ({ label }: Result): string => label.replace(/(^| )[^ ]*$/, '')
  const lines = [...new Set(results.map(lineOf))]
  const series = lines.flatMap((line) =>
    (lines.length > 1 ? [50] : [50, 99]).map((percentile): Series => ({
      name: `${line} p${percentile}`.trim(),
      points: results.flatMap((each) =>
        lineOf(each) === line ? [[each.perSecond, latencyAt(each, percentile)]] : [],
      ),
    })),
  )
  return chartOf(name, title, { title: 'commands/s' }, { title: 'latency, ms', logarithmic: true }, series)
}

export function resultCharts(results: readonly Result[]): Chart[] {
  const caveat = results.find((result) => result.caveat)?.caveat
  const note = results[0]?.simulated ? ', simulated' : ''
  return [
    loadChart('throughput-latency', `Throughput against latency${note}`, results),
    percentileChart('percentiles', `Latency by percentile${note}`, results),
    timelineChart('timeline', `Throughput over time${note}`, results),
  ].map((chart) => ({ ...chart, caveat }))
}
