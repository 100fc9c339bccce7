/**
 * When the reads that entered here are given up. A read that waits for a dead partition must go, since it stalls
 * writes, but one that waits its turn must not. So its time starts again at each sign of work on what it waits for.
 */
import { isWideTry } from './items.js'
import type { Unsettled } from './unsettled.js'

/** However busy the groups, a read is given up after this many timeouts. */
const MOST_TIMEOUTS = 120

/**
 * A read may be given up, unless it is a follow-up that leaves tasks and has no one to tell: they would be lost. So may
 * a try that claims more than it declares, if a client chose those claims or they are wide. The agenda issues its own again.
 */
export function mayBeGivenUp({ command, kind, children }: Unsettled): boolean {
  if (children.length === 0 || kind.isTrial) return false
  if (isWideTry(command) || (command.origin && command.extension?.declared)) return true
  const mustRun =
    kind.ending.leavesTasks && command.issued !== undefined && command.issued.replyTo === undefined
  return !mustRun && !command.claims.some((claim) => claim.write)
}

function renew(read: Unsettled, now: number): void {
  if (now > read.command.now) read.renewedAt = now
}

export class ReadDeadlines {
  /** Oldest first. */
  private readonly reads = new Set<Unsettled>()
  /** The reads after this place in the order have been renewed at this time. It only saves doing so again. */
  private renewed = { after: Infinity, now: 0 }

  constructor(private readonly timeoutMs: () => number) {}

  get next(): number | undefined {
    let next: number | undefined
    for (const read of this.reads) {
      next = Math.min(next ?? Infinity, this.deadlineOf(read))
      // Every later read came later, or has been renewed.
      if (read.renewedAt === undefined) break
    }
    return next
  }

  add(read: Unsettled): void {
    this.reads.add(read)
  }

  delete(read: Unsettled): void {
    if (this.reads.size > 0) this.reads.delete(read)
  }

  /** Only so many commands come before a read, so this cannot keep it for ever. */
  onSettled({ order }: Unsettled, now: number): void {
    if (this.reads.size === 0 || (now === this.renewed.now && order >= this.renewed.after)) return
    this.renewed = { after: order, now }
    for (const read of this.reads) if (read.order > order) renew(read, now)
  }

  /** Its shares have come, and it asks for more. Only so many rounds are made. */
  onFetch(read: Unsettled, now: number): void {
    if (this.reads.has(read)) renew(read, now)
  }

  /** A group is behind with its work. `isChild` says that only the reads that wait for its report may care. */
  onBusy(group: string, isChild: boolean, now: number): void {
    for (const read of this.reads) {
      const place = read.children.indexOf(group)
      if (!isChild || read.reportsDue === 0 || (place >= 0 && !read.reports[place])) renew(read, now)
    }
  }

  isOverdue(read: Unsettled, now: number): boolean {
    return this.reads.has(read) && now >= this.deadlineOf(read)
  }

  *overdue(now: number): Generator<Unsettled> {
    for (const read of this.reads) {
      if (now >= this.deadlineOf(read)) yield read
      else if (read.renewedAt === undefined) return
    }
  }

  private deadlineOf({ command, renewedAt = command.now }: Unsettled): number {
    const timeoutMs = this.timeoutMs()
    return Math.min(renewedAt + timeoutMs, command.now + MOST_TIMEOUTS * timeoutMs)
  }
}
