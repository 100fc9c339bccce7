/**
 * Keeps the log from running far ahead of those who apply it. A correct primary checks entries before it proposes them,
 * and so orders no faster than its backups can check them. A faulty one could order minutes of checks in a second.
 */
export class Backlog {
  /** The entries of each batch that this replica has voted for as a backup, and has yet to apply. */
  private readonly entries = new Map<number, number>()
  private total = 0

  constructor(
    private readonly limit: number,
    private applied: number,
  ) {}

  /** Later batches cannot be applied before the one after the frontier, so they must not keep that one out. */
  hasRoomAt(position: number, frontier: number): boolean {
    if (this.total <= this.limit) return true
    if (position > frontier + 1) return false
    let decided = 0
    for (const [at, entries] of this.entries) if (at <= frontier) decided += entries
    return decided <= this.limit
  }

  add(position: number, entries: number): void {
    if (position <= this.applied) return
    this.total += entries - (this.entries.get(position) ?? 0)
    this.entries.set(position, entries)
  }

  onApplied(upTo: number): void {
    while (this.applied < upTo && this.entries.size > 0) {
      this.total -= this.entries.get(++this.applied) ?? 0
      this.entries.delete(this.applied)
    }
    this.applied = Math.max(this.applied, upTo)
  }
}
