/** Results as rows of text, for the terminal and the report alike. */
import { plural } from '../../config/problems.js'
import type { BatchCounts } from '../counts.js'
import { cpuMicrosOf, latencyAt, type Result } from '../measure.js'
import { highest, median, sum } from '../usage.js'

export interface Table {
  readonly title: string
  /** The first row is the heading. */
  readonly rows: readonly (readonly string[])[]
  readonly notes: readonly string[]
}

/** Three significant digits, or all those before the point. */
export function figure(value: number | undefined): string {
  if (value === undefined || !Number.isFinite(value)) return '-'
  return value.toLocaleString(
    'en-US',
    value >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 },
  )
}

/** Says once what all results share, and then what sets each apart. */
export function conditionNotes(results: readonly Result[]): string[] {
  const entries = (result: Result, shared: boolean): string[] =>
    Object.entries<string>(result.conditions).flatMap(([name, text]) => {
      const isShared = results.every((other) => other.conditions[name as keyof Result['conditions']] === text)
      return isShared === shared ? [`${name}: ${text}`] : []
    })
  const own = results.flatMap((result) => {
    const differing = entries(result, false)
    return differing.length === 0 ? [] : [`[${result.label}] ${differing.join('; ')}`]
  })
  return [...entries(results[0]!, true), ...own]
}

export function troubleOf({ label, errors, wrong, problems }: Result): string[] {
  const failed = Object.entries(errors).map(
    ([code, count]) => `${plural(count, 'call')} failed with ${code}.`,
  )
  const all = [...failed, ...(wrong > 0 ? [`${plural(wrong, 'call')} got a wrong answer.`] : []), ...problems]
  return all.map((text) => `${label}: ${text}`)
}

function speedTable(results: readonly Result[]): Table {
  const { simulated } = results[0]!
  const heading = [
    'run',
    'commands/s',
    'p50 ms',
    'p99 ms',
    'p99.9 ms',
    'max ms',
    'refused',
    'errors',
    'wrong',
  ]
  const rows = results.map((result) => [
    result.label,
    ...[result.perSecond, ...[50, 99, 99.9, 100].map((each) => latencyAt(result, each))].map(figure),
    ...[result.refused, sum(Object.values(result.errors)), result.wrong + result.problems.length].map(figure),
    ...(simulated ? [figure(result.messagesPerCommand)] : []),
  ])
  return {
    title: simulated ? 'Simulated throughput and latency' : 'Throughput and latency',
    rows: [simulated ? [...heading, 'messages/command'] : heading, ...rows],
    notes: conditionNotes(results),
  }
}

function costTable(results: readonly Result[]): Table {
  const heading = [
    'run',
    'µs by group',
    'all replicas µs',
    'busiest µs',
    'clients µs',
    'resident MB',
    'signature µs',
    'projected/s',
  ]
  const rows = results.map((result) => [
    result.label,
    result.groups
      .map(({ group, cpuMicrosPerCommand }) => `${group}: ${figure(cpuMicrosPerCommand)}`)
      .join(', '),
    figure(cpuMicrosOf(result)),
    figure(highest(result.groups.map((group) => group.busiestMicrosPerCommand))),
    figure(result.generatorMicrosPerCommand),
    figure(highest(result.vitals.map(({ residentBytes }) => residentBytes)) / 1e6),
    figure(result.signatureMicros),
    figure(result.projectedPerSecond),
  ])
  const speed =
    'The signature column is one Ed25519 check just after the run, to show how fast the machine was.'
  const note =
    'The last column is a projection, not a measurement: the rate at which the busiest replica would fill ' +
    'one core, given a host per replica and no limit from network or disk.'
  return { title: 'CPU per command', rows: [heading, ...rows], notes: [speed, note] }
}

const COUNT_HEADINGS: Readonly<Record<keyof BatchCounts, string>> = {
  commands: 'commands',
  journalSyncs: 'syncs',
  signaturesMade: 'signed',
  signaturesChecked: 'checked',
  votesSent: 'votes sent',
  otherMessagesSent: 'other messages',
}

/** Runs of one case on one build. */
interface Repeats {
  readonly label: string
  readonly results: readonly Result[]
}

/** Gives no table if nothing was counted. */
export function countTables(series: readonly Repeats[]): Table[] {
  const names = Object.keys(COUNT_HEADINGS) as (keyof BatchCounts)[]
  const rows = series.flatMap(({ label, results }) => {
    const all = results.flatMap(({ counts = [] }) => counts)
    return [...new Set(all.map(({ member }) => member))].map((member) => {
      const own = all.filter((each) => each.member === member)
      const role = own.every(({ primary }) => primary) ? ' (primary)' : ''
      const figures = names.map((name) => figure(median(own.map(({ perBatch }) => perBatch[name]))))
      return [label, member + role, ...figures]
    })
  })
  const notes = [
    'Votes are proposals, prepares and commits. A message counts once for each recipient.',
    ...(series.some(({ results }) => results.length > 1) ? ['Each figure is the median of the runs.'] : []),
  ]
  const heading = ['run', 'member', ...Object.values(COUNT_HEADINGS)]
  return rows.length === 0 ? [] : [{ title: 'Counts for each batch', rows: [heading, ...rows], notes }]
}

function checksTable(results: readonly Result[]): Table {
  const rows = results.flatMap(({ label, checks = [] }) =>
    checks.map(({ name, held }) => [label, name, held ? 'held' : 'violated']),
  )
  return { title: 'Checks after the run', rows: [['run', 'check', 'verdict'], ...rows], notes: [] }
}

export function resultTables(results: readonly Result[]): Table[] {
  const costed = results.filter(({ groups }) => groups.length > 0)
  return [
    ...(results.length > 0 ? [speedTable(results)] : []),
    ...(costed.length > 0 ? [costTable(costed)] : []),
    ...countTables(results.map((result) => ({ label: result.label, results: [result] }))),
    ...(results.some(({ checks }) => checks) ? [checksTable(results)] : []),
  ]
}
