/** How many members of a group are enough. */
export interface Thresholds {
  readonly size: number
  /** Any two sets of this many share a correct member, so the group cannot say two things. */
  readonly quorum: number
  /** Any set of this many holds a correct member, so what they all say is true. */
  readonly weakQuorum: number
}

export type Threshold = keyof Thresholds

const everyVote = (): boolean => true

/**
 * What each member of a group has said on one question, and whether enough of them have said it. Every count
 * against a quorum goes through here.
 *
 * Members are named by their place in the group. Each has one vote, so a second replaces its first. The caller
 * checks that a vote is the member's own, by its signature or by the link it came over.
 */
export class Tally<Vote = void> implements Iterable<[member: number, vote: Vote]> {
  private readonly votes = new Map<number, Vote>()

  constructor(private readonly thresholds: Thresholds) {}

  /** How many members have voted. */
  get size(): number {
    return this.votes.size
  }

  /** A vote from outside the group is ignored. */
  add(member: number | undefined, vote: Vote): this {
    if (member !== undefined && member >= 0 && member < this.thresholds.size) this.votes.set(member, vote)
    return this
  }

  get(member: number): Vote | undefined {
    return this.votes.get(member)
  }

  has(member: number): boolean {
    return this.votes.has(member)
  }

  delete(member: number): void {
    this.votes.delete(member)
  }

  clear(): void {
    this.votes.clear()
  }

  /** In the order in which members first voted. */
  [Symbol.iterator](): Iterator<[member: number, vote: Vote]> {
    return this.votes.entries()
  }

  values(): Vote[] {
    return [...this.votes.values()]
  }

  /** A new tally of the votes that match. */
  where(matches: (vote: Vote) => boolean): Tally<Vote> {
    const matching = new Tally<Vote>(this.thresholds)
    for (const [member, vote] of this.votes) if (matches(vote)) matching.votes.set(member, vote)
    return matching
  }

  /** A new tally with one more vote. */
  with(member: number, vote: Vote): Tally<Vote> {
    return this.where(everyVote).add(member, vote)
  }

  /** Whether enough members have cast a vote that matches. */
  reaches(threshold: Threshold, matches: (vote: Vote) => boolean = everyVote): boolean {
    const needed = this.thresholds[threshold]
    return this.votes.size >= needed && this.count(matches) >= needed
  }

  /** Whether no vote could reach the threshold, even if every member yet to vote joined the largest party. */
  isDeadlocked(threshold: Threshold, agree: (a: Vote, b: Vote) => boolean): boolean {
    const needed = this.thresholds[threshold] - (this.thresholds.size - this.votes.size)
    for (const vote of this.votes.values()) {
      if (this.count((other) => agree(vote, other)) >= needed) return false
    }
    return needed > 0
  }

  /** The highest number that enough members have named or passed, or 0 if too few have voted. */
  highest(threshold: Threshold, numberIn: (vote: Vote) => number): number {
    return this.ranked(this.thresholds[threshold], numberIn)
  }

  /** The `rank`th highest number named, counting from 1, or 0 if too few have voted. */
  ranked(rank: number, numberIn: (vote: Vote) => number): number {
    const numbers = this.values().map(numberIn)
    return numbers.sort((a, b) => b - a)[rank - 1] ?? 0
  }

  /**
   * The fewest votes that reach the threshold, taken in the given order, or nothing if all of them do not.
   * `isSound` is asked only about votes that are needed, since it may have a signature to check.
   */
  fewest(
    threshold: Threshold,
    order: (a: Vote, b: Vote) => number,
    isSound: (member: number) => boolean = everyVote,
  ): [member: number, vote: Vote][] | undefined {
    if (!this.reaches(threshold)) return undefined
    const taken: [number, Vote][] = []
    for (const entry of [...this.votes].sort(([, a], [, b]) => order(a, b))) {
      if (isSound(entry[0])) taken.push(entry)
      if (taken.length >= this.thresholds[threshold]) return taken
    }
    return undefined
  }

  private count(matches: (vote: Vote) => boolean): number {
    let count = 0
    for (const vote of this.votes.values()) if (matches(vote)) count++
    return count
  }
}

export function thresholdsOf(size: number, f: number): Thresholds {
  // Two sets of q among n share 2q - n members. One of those must be correct, so 2q - n > f, which gives
  // q = ceil((n + f + 1) / 2). That is 2f + 1 only when n = 3f + 1.
  return { size, quorum: Math.ceil((size + f + 1) / 2), weakQuorum: f + 1 }
}
