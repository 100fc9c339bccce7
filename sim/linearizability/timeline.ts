import { canonical } from './canonical.js'
import type { Footprint, Operation } from './model.js'

/** An operation, with what the search needs to know about it. */
export interface Call<Input, Output> {
  readonly operation: Operation<Input, Output>
  /** For a completed call, its index in the order of return. Otherwise -1. */
  readonly rank: number
  /** For a call of unknown outcome, its own bit in a set of them. Otherwise zero. */
  readonly bit: bigint
  /** The bit of the previous unknown call with an equal input, which may as well be used first. */
  readonly twin: bigint
  readonly footprint: Footprint
}

const EVERYTHING: Footprint = { writes: 'all' }

/** A history, indexed by which calls may come before which. */
export class Timeline<Input, Output> {
  /** In the order of return. */
  readonly completed: Call<Input, Output>[]
  /** In the order of start. */
  readonly unknown: Call<Input, Output>[]
  /** For each rank, the earliest start among the completed calls from that rank on. */
  private readonly earliestStart: number[] = []

  constructor(operations: readonly Operation<Input, Output>[], footprintOf?: (input: Input) => Footprint) {
    const calls = operations.map((operation) => {
      const footprint = footprintOf?.(operation.input) ?? EVERYTHING
      return { operation, footprint, rank: -1, bit: 0n, twin: 0n }
    })
    this.completed = calls
      .filter(({ operation }) => operation.end !== undefined)
      .sort((a, b) => endOf(a) - endOf(b))
      .map((call, rank) => ({ ...call, rank }))
    const lastWithInput = new Map<unknown, bigint>()
    this.unknown = calls
      .filter((call) => call.operation.end === undefined && !isReadOnly(call))
      .sort((a, b) => a.operation.start - b.operation.start)
      .map((call, index) => {
        const bit = 1n << BigInt(index)
        const input = identityOf(call.operation)
        const twin = lastWithInput.get(input) ?? 0n
        lastWithInput.set(input, bit)
        return { ...call, bit, twin }
      })
    let earliest = Infinity
    for (const { operation } of this.completed.toReversed()) {
      earliest = Math.min(earliest, operation.start)
      this.earliestStart.push(earliest)
    }
    this.earliestStart.reverse()
  }

  /** The calls that may come before `due`, other than those that returned before it. */
  overlapping(due: Call<Input, Output>): Call<Input, Output>[] {
    const end = endOf(due)
    let limit = due.rank + 1
    while ((this.earliestStart[limit] ?? Infinity) <= end) limit++
    const later = this.completed.slice(due.rank + 1, limit)
    return [...later, ...this.unknown].filter(({ operation }) => operation.start <= end)
  }
}

const endOf = ({ operation }: Call<unknown, unknown>): number => operation.end ?? Infinity

function identityOf(operation: Operation<unknown, unknown>): unknown {
  try {
    return canonical(operation.input)
  } catch {
    // An input that is not plain data is allowed, and counts as equal to no other.
    return operation
  }
}

export const isReadOnly = ({ footprint }: Call<unknown, unknown>): boolean => !footprint.writes?.length

/** Those of `others` that a chain of conflicts ties to `due`. The rest can as well come after it. */
export function entangled<C extends Call<unknown, unknown>>(due: C, others: readonly C[]): C[] {
  const tied = new Set([due])
  for (const member of tied) {
    if (tied.size > others.length) break
    for (const other of others) if (conflict(member.footprint, other.footprint)) tied.add(other)
  }
  return others.filter((other) => tied.has(other))
}

const conflict = (a: Footprint, b: Footprint): boolean =>
  intersect(a.writes, b.writes) || intersect(a.writes, b.reads) || intersect(a.reads, b.writes)

function intersect(a: Footprint['reads'], b: Footprint['reads']): boolean {
  if (!a?.length || !b?.length) return false
  return a === 'all' || b === 'all' || a.some((key) => b.includes(key))
}
