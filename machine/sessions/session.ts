/** One session: which call numbers it has seen, and what it keeps of those calls. */
import { type Address, clientAddress } from '../../base/index.js'
import type { PublicKey } from '../../crypto/index.js'
import type { Run } from '../../wire/index.js'
import { systemKey } from '../keys.js'

/** A call that has been ordered, and that its client has not said it is done with. */
export interface CallRecord {
  concluded: boolean
  answer: Uint8Array | undefined
}

/** What a client asks for a session with. `serial` grows with each that its process asks this group for. */
export interface Opening {
  readonly key: PublicKey
  readonly instance: string
  readonly serial: number
}

export const nameOf = ({ key, instance, serial }: Opening): string => `${key} ${instance} ${serial}`

export class Session {
  readonly address: Address
  /** Where the state keeps it. These sort as ids do. */
  readonly stateKey: string
  lastUsed = 0
  /** Whether it is known not to come from a replayed opening. No call runs in it before that. */
  isConfirmed = false
  /** No call from this number on has been seen. Below it, only those in `unseen` may still run. */
  next = 0
  unseen: Run[] = []
  readonly calls = new Map<number, CallRecord>()
  /** How many of those have yet to conclude. */
  running = 0
  answerBytes = 0

  constructor(
    readonly id: number,
    readonly key: PublicKey,
    readonly instance: string,
    readonly serial: number,
  ) {
    this.address = clientAddress(key, instance)
    this.stateKey = systemKey('session', id)
  }

  /** Whether any of these calls could still run. */
  lacks(first: number, count: number): boolean {
    const end = first + count
    return end > this.next || (count > 0 && (this.unseen[this.firstGapPast(first)]?.first ?? end) < end)
  }

  /** Those of these numbers that could still run. */
  lacking({ first, count }: Run): Run[] {
    const end = first + count
    const runs: Run[] = []
    for (let place = this.firstGapPast(first); (this.unseen[place]?.first ?? end) < end; place++) {
      const gap = this.unseen[place]!
      runs.push(between(Math.max(first, gap.first), Math.min(end, endOf(gap))))
    }
    if (end > this.next) runs.push(between(Math.max(first, this.next), end))
    return runs
  }

  /** Rules out these numbers, and returns those of them that could still have run. */
  see({ first, count }: Run): Run[] {
    const end = first + count
    if (first === this.next) {
      this.next = end
      return [{ first, count }]
    }
    const { unseen } = this
    if (end > this.next) unseen.push({ first: this.next, count: end - this.next })
    this.next = Math.max(this.next, end)
    const low = this.firstGapPast(first)
    let high = low
    while (count > 0 && (unseen[high]?.first ?? end) < end) high++
    const gaps = unseen.slice(low, high)
    if (gaps.length === 0) return gaps
    const rests = [between(gaps[0]!.first, first), between(end, endOf(gaps.at(-1)!))]
    unseen.splice(low, gaps.length, ...rests.filter((rest) => rest.count > 0))
    return gaps.map((gap) => between(Math.max(first, gap.first), Math.min(end, endOf(gap))))
  }

  /** The place of the first gap that ends after `number`. The gaps are in order. */
  private firstGapPast(number: number): number {
    let low = 0
    for (let high = this.unseen.length; low < high;) {
      const middle = (low + high) >>> 1
      if (endOf(this.unseen[middle]!) <= number) low = middle + 1
      else high = middle
    }
    return low
  }
}

export const endOf = ({ first, count }: Run): number => first + count
export const between = (first: number, end: number): Run => ({ first, count: end - first })

export const countOf = (runs: readonly Run[]): number => runs.reduce((sum, { count }) => sum + count, 0)

/** Least recently used first. Ids break ties, since a restored replica knows no finer order. */
export const byLastUse = (a: Session, b: Session): number => a.lastUsed - b.lastUsed || a.id - b.id
