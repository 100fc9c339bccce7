/** What `status` says below its table. Each remark is the word of the replicas that it names. */
import { plural, printable } from '../config/problems.js'
import { differingCode, type ReplicaStatus } from '../runtime/index.js'
import { troublesOf } from '../runtime/troubles.js'
import { paint } from './output.js'

export function remarksOn(statuses: readonly ReplicaStatus[]): string[] {
  const problems = [...troublesOf(statuses), ...remedies(statuses), ...edits(statuses)]
  return [
    ...problems.map((remark) => paint('red', printable(remark))),
    ...mixedNodes(statuses).map((remark) => paint('yellow', printable(remark))),
    ...migrations(statuses).map(printable),
  ]
}

function remedies(statuses: readonly ReplicaStatus[]): Set<string> {
  return new Set(
    statuses.flatMap(({ group, report }) => {
      if (report?.stall?.reason === 'diverged' || report?.stall?.reason === 'no-checkpoint-quorum')
        return `If no quorum of ${group} comes to agree, choose whose state stands with \`byzgrove members adopt REPLICA\`.`
      return report?.stuck.length && report.protocol > 1
        ? `If ${group} does not void the command by itself, see \`byzgrove members void ${group}\`.`
        : []
    }),
  )
}

function edits(statuses: readonly ReplicaStatus[]): string[] {
  return statuses.flatMap((status) =>
    differingCode(status, statuses).map(
      (version) =>
        `${status.id}'s code for version ${version} (${status.report!.code[version]!.source}) differs from other replicas'.`,
    ),
  )
}

function mixedNodes(statuses: readonly ReplicaStatus[]): string[] {
  return [...new Set(statuses.map(({ group }) => group))].flatMap((group) => {
    const members = statuses.filter((status) => status.group === group)
    const majors = new Set(members.flatMap(({ report }) => (report?.node ? parseInt(report.node) : [])))
    if (majors.size < 2) return []
    return `${group} runs on Node ${[...majors].sort().join(' and ')}, whose \`Intl\` and newest built-ins may differ.`
  })
}

function migrations(statuses: readonly ReplicaStatus[]): string[] {
  const sweeps = new Map(
    statuses.flatMap(({ group, report }) => (report?.sweep ? [[group, report.sweep]] : [])),
  )
  return [...sweeps].map(
    ([group, { table, rows, halted }]) =>
      `${group} has migrated ${plural(rows, 'row')}, and ${halted ? 'has halted at a row of' : 'is at'} ${table || 'the start'}.`,
  )
}
