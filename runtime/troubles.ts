import { plural } from '../config/problems.js'
import { describeDifferences } from '../replica/index.js'
import type { ReplicaReport } from '../wire/index.js'
import type { ReplicaStatus } from './inspect.js'

/** What replicas say is wrong, as sentences. Each is the word of the replicas that it starts with. */
export const troublesOf = (statuses: readonly ReplicaStatus[]): string[] =>
  bySpeakers(statuses, ({ stall, differences, clockAheadMs }) => [
    ...(stall ? [stall.message] : describeDifferences(differences)),
    ...wrongClock(clockAheadMs),
  ])

/** Says each sentence once, after the replicas that say it. */
function bySpeakers(statuses: readonly ReplicaStatus[], say: (report: ReplicaReport) => string[]): string[] {
  const speakers = new Map<string, string[]>()
  for (const { id, report } of statuses)
    for (const sentence of report ? say(report) : [])
      speakers.set(sentence, [...(speakers.get(sentence) ?? []), id])
  return [...speakers].map(([sentence, ids]) => `${ids.join(', ')}: ${sentence}.`)
}

const UNITS = [
  ['day', 86_400_000],
  ['hour', 3_600_000],
  ['minute', 60_000],
  ['second', 1000],
] as const

function wrongClock(aheadMs: number): string[] {
  const unit = UNITS.find(([, unitMs]) => aheadMs >= 2 * unitMs)
  if (!unit) return []
  const amount = plural(Math.round(aheadMs / unit[1]), unit[0])
  return [
    `The \`now\` of commands is ${amount} ahead of this host's clock. If the clock is right, run \`byzgrove members reset-clock\``,
  ]
}
