/** What each member did for one batch, from its own counters. */
import type { Work } from '../runtime/index.js'
import type { Reading } from './testbeds/testbed.js'
import { type Sample, spans } from './usage.js'

/** Means over the batches that a member decided within the measured time. */
export interface BatchCounts {
  readonly commands: number
  readonly journalSyncs: number
  readonly signaturesMade: number
  readonly signaturesChecked: number
  readonly votesSent: number
  readonly otherMessagesSent: number
}

export interface MemberCounts {
  readonly member: string
  /** At the end of the measured time. */
  readonly primary: boolean
  readonly batches: number
  readonly perBatch: BatchCounts
}

/** Leaves out a member that decided nothing, and one whose build has no such counters. */
export function countsOf(first: Sample, last: Sample): MemberCounts[] {
  return spans(first, last).flatMap(([before, after]) => {
    const batches = after.report.decided - before.report.decided
    const each = (figure: (reading: Reading) => number): number => (figure(after) - figure(before)) / batches
    const work = (name: keyof Work): number => each(({ report }) => Number(report.host[name]))
    const perBatch: BatchCounts = {
      commands: each(({ report }) => report.counters.commands ?? 0),
      journalSyncs: work('journalSyncs'),
      signaturesMade: work('signaturesMade'),
      signaturesChecked: work('signaturesChecked'),
      votesSent: work('votesSent'),
      otherMessagesSent: work('messagesSent') - work('votesSent'),
    }
    const isCounted = batches > 0 && Object.values(perBatch).every(Number.isFinite)
    return isCounted ? [{ member: after.id, primary: after.report.primary, batches, perBatch }] : []
  })
}
