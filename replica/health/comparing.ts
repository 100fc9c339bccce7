/**
 * Finds out within a second that members' runs have ended differently, where a checkpoint would show it much later,
 * and not say where. Each sends the others a sum for every batch since its checkpoint. Two that differ then exchange
 * that batch's outcomes one by one.
 */
import { MAX_WINDOW_BATCHES } from '../../bft/index.js'
import type { Tally } from '../../crypto/index.js'
import type { DifferenceReport, MessageOf } from '../../wire/index.js'
import { type Difference, lastPositionOf } from '../runs/outcomes.js'
import type { HealthHost } from './host.js'

const ROUND_TICKS = 5
/** Sums that have not changed are sent again this often. */
const REPEAT_TICKS = 40
/** How long a peer that differs has to bring a checkpoint about by itself. A faulty one gets no more than one in this time. */
const REPAIR_TICKS = 100

interface Found extends Difference {
  readonly command: string | undefined
  /** Whether the peer has listed the batch's outcomes. */
  readonly isExamined: boolean
}

/** One sentence for each place where peers differ. */
export function describeDifferences(differences: readonly DifferenceReport[]): string[] {
  const sentences = new Map<string, string[]>()
  for (const { replica, position, command = 'a command', inWrites } of differences) {
    const start = `At position ${position}, ${command} ${inWrites ? 'wrote other values' : 'gave another result'}`
    sentences.set(start, [...(sentences.get(start) ?? []), replica])
  }
  return [...sentences].map(([start, replicas]) => `${start} here than at ${replicas.join(', ')}`)
}

export class Comparing {
  private readonly words: Tally<MessageOf<'outcomes'>>
  private readonly found: Tally<Found>
  private sent = { upTo: 0, tick: 0 }
  /** For how long some peer has differed in writes, with no checkpoint taken after this one. */
  private unrepaired = { lastTaken: 0, ticks: 0 }
  private logged: readonly string[] = []

  constructor(private readonly host: HealthHost) {
    this.words = host.committee.tally()
    this.found = host.committee.tally()
  }

  get differences(): DifferenceReport[] {
    return this.reportsOf(this.found)
  }

  /** If so many members wrote other values that no quorum can have this replica's state, where all of them had. */
  get divergedAt(): number | undefined {
    const { size, quorum } = this.host.committee
    if (this.found.size === 0) return undefined
    const differing = this.found.where(({ inWrites }) => inWrites)
    return differing.size > size - quorum
      ? -differing.ranked(size - quorum + 1, ({ position }) => -position)
      : undefined
  }

  /** Where a peer wrote other values, if it has long waited for a checkpoint. Alone it cannot move a faulty primary. */
  get unrepairedAt(): number | undefined {
    return this.unrepaired.ticks >= REPAIR_TICKS ? this.differingAt : undefined
  }

  /** A position that some correct peer has executed. */
  get executedByPeers(): number {
    return this.words.highest('weakQuorum', lastPositionOf)
  }

  receive(from: number, message: MessageOf<'outcomes'>): void {
    this.words.add(from, message)
  }

  tick(): void {
    const { context, applier } = this.host
    if (context.ticks % ROUND_TICKS !== 0) return
    if (!applier.machine) return this.found.clear()
    const news = [...this.words].filter(([member, word]) => this.compare(member, word))
    const isDue = applier.executed !== this.sent.upTo || context.ticks - this.sent.tick >= REPEAT_TICKS
    if (isDue || news.length > 0) this.send()
    if (this.found.size > 0 || this.logged.length > 0) this.log()
    const { lastTaken } = applier
    const goesOn = this.differingAt !== undefined && lastTaken === this.unrepaired.lastTaken
    this.unrepaired = { lastTaken, ticks: goesOn ? this.unrepaired.ticks + ROUND_TICKS : 0 }
  }

  /** The latest position at which a peer is found to have written other values. */
  private get differingAt(): number | undefined {
    const positions = this.found.values().flatMap(({ inWrites, position }) => (inWrites ? [position] : []))
    return positions.length > 0 ? Math.max(...positions) : undefined
  }

  /** Says whether it has found a difference that it did not know of. */
  private compare(member: number, word: MessageOf<'outcomes'>): boolean {
    const { applier, supervisor } = this.host
    const known = this.found.get(member)
    const difference = supervisor.outcomes.compare(word, applier.savedPosition, applier.executed)
    if (!difference) return (this.found.delete(member), false)
    const isKnown = known?.position === difference.position && known.inWrites === difference.inWrites
    if (isKnown && known.isExamined) return false
    const listed = word.detail?.position === difference.position ? word.detail.runs : undefined
    const command = listed && supervisor.outcomes.blame(difference, listed)
    this.found.add(member, { ...difference, command, isExamined: listed !== undefined })
    return !isKnown
  }

  private send(): void {
    const { context, applier, supervisor, committee, place } = this.host
    const { outcomes } = supervisor
    const from = applier.savedPosition + 1
    const sums = outcomes.sums(from, Math.min(applier.executed, from + MAX_WINDOW_BATCHES))
    this.sent = { upTo: applier.executed, tick: context.ticks }
    if (sums.length === 0) return
    const message = { kind: 'outcomes', epoch: committee.epoch, from, sums, detail: undefined } as const
    const agreeing = committee.keys.filter((_, member) => member !== place && !this.found.has(member))
    context.send(agreeing, message)
    for (const [member, { position }] of this.found)
      context.send(committee.keys[member]!, {
        ...message,
        detail: { position, runs: outcomes.list(position) },
      })
  }

  private log(): void {
    const differences = this.reportsOf(this.found.where(({ isExamined }) => isExamined))
    const sentences = describeDifferences(differences)
    const level = this.divergedAt === undefined ? 'warn' : 'error'
    for (const sentence of sentences)
      if (!this.logged.includes(sentence))
        this.host.context.note(level, 'outcomes-differ', sentence, { differences })
    this.logged = sentences
  }

  private reportsOf(found: Tally<Found>): DifferenceReport[] {
    return this.host.committee.membership.replicas.flatMap(({ id: replica }, member) => {
      const { position, inWrites, command } = { ...found.get(member) }
      if (position === undefined) return []
      return { replica, position, inWrites: inWrites!, ...(command !== undefined && { command }) }
    })
  }
}
