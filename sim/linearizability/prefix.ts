import type { Machine } from './machine.js'
import { type Call, entangled, isReadOnly, type Timeline } from './timeline.js'

/** Most calls of unknown outcome explain nothing, so one is tried as late as this many others. */
const UNKNOWN_COST = 4

/** The start of an order: a chain of blocks, each ending with the call that was due to return. */
export interface Prefix<State, Input, Output> {
  readonly previous?: Prefix<State, Input, Output>
  readonly block: readonly Call<Input, Output>[]
  /** The rank of the first completed call that is not placed. */
  readonly due: number
  /** The ranks above `due` that are placed, ascending. */
  readonly early: readonly number[]
  /** The bits of the unknown calls that are placed. */
  readonly used: bigint
  readonly state: State
  readonly fingerprint: string
}

/** Remembers where the search has been. Having used fewer unknown calls to get there is no worse. */
export class Visited {
  private readonly usedAt = new Map<string, bigint[]>()

  /** Whether this is an improvement on every earlier visit. */
  add(ranks: readonly number[], fingerprint: string, used: bigint): boolean {
    const place = ranks.join() + fingerprint
    const earlier = this.usedAt.get(place)
    if (earlier?.some((other) => (other & used) === other)) return false
    if (earlier) earlier.push(used)
    else this.usedAt.set(place, [used])
    return true
  }
}

/** The calls that a prefix has left unplaced and that may come before its due call. */
export function candidatesAfter<Input, Output>(
  { early, used }: Prefix<unknown, Input, Output>,
  due: Call<Input, Output>,
  timeline: Timeline<Input, Output>,
): Call<Input, Output>[] {
  const placed = new Set(early)
  return timeline.overlapping(due).filter(({ rank, bit }) => !placed.has(rank) && (used & bit) === 0n)
}

/**
 * Every useful way to place the call that is due, cheapest first: alone, then after one overlapping
 * call, and so on. It yields `undefined` between attempts, so that the search can turn elsewhere.
 */
export function* extensionsOf<State, Input, Output>(
  prefix: Prefix<State, Input, Output>,
  due: Call<Input, Output>,
  timeline: Timeline<Input, Output>,
  machine: Machine<State, Input, Output>,
): Generator<Prefix<State, Input, Output> | undefined, void> {
  type Block = readonly Call<Input, Output>[]
  const alone = machine.apply(prefix.state, due.operation)
  yield alone && extend(prefix, [due], alone.state, machine.fingerprint(alone.state))
  // A read that fits now gains nothing by waiting.
  if (alone && isReadOnly(due)) return

  const candidates = entangled(due, candidatesAfter(prefix, due, timeline))
  const completed = candidates.filter(({ bit }) => bit === 0n)
  const unknown = candidates.filter(({ bit }) => bit !== 0n)
  const visited = new Visited()
  visited.add([], prefix.fingerprint, prefix.used)
  // States are replayed and not kept, since there can be millions of these.
  const byCost: ({ lead: Block; choices: Block }[] | undefined)[] = []
  const schedule = (lead: Block, cost: number): void => {
    if (completed.length > 0) (byCost[cost + 1] ??= []).push({ lead, choices: completed })
    if (unknown.length > 0) (byCost[cost + UNKNOWN_COST] ??= []).push({ lead, choices: unknown })
  }
  schedule([], 0)
  for (let cost = 1; cost < byCost.length; cost++) {
    for (const { lead, choices } of byCost[cost] ?? []) {
      const used = usedAfter(prefix, lead)
      const open = choices.filter((call) => !lead.includes(call) && (used & call.twin) === call.twin)
      const start = open.length > 0 ? machine.applyAll(prefix.state, lead) : undefined
      if (start === undefined) continue
      for (const call of open) {
        yield undefined
        const next = machine.apply(start.state, call.operation)
        if (next === undefined) continue
        const longer = [...lead, call]
        if (!visited.add(ranksOf(longer), machine.fingerprint(next.state), used | call.bit)) continue
        schedule(longer, cost)
        const end = machine.apply(next.state, due.operation)
        if (end === undefined) continue
        const block = [...longer, due]
        const fingerprint = machine.fingerprint(end.state)
        if (!canShorten(prefix.state, block, fingerprint, machine))
          yield extend(prefix, block, end.state, fingerprint)
      }
    }
    byCost[cost] = undefined
  }
}

/**
 * Whether some call could move from the block to just after it, or vanish if its outcome is unknown,
 * to the same effect. The shorter block then leads everywhere this one does.
 */
function canShorten<State, Input, Output>(
  state: State,
  block: readonly Call<Input, Output>[],
  fingerprint: string,
  machine: Machine<State, Input, Output>,
): boolean {
  return block.slice(0, -1).some((call, index) => {
    const without = machine.applyAll(state, block.toSpliced(index, 1))
    if (without === undefined) return false
    const after = machine.apply(without.state, call.operation)
    if (after !== undefined && machine.fingerprint(after.state) === fingerprint) return true
    return call.bit !== 0n && machine.fingerprint(without.state) === fingerprint
  })
}

function extend<State, Input, Output>(
  previous: Prefix<State, Input, Output>,
  block: readonly Call<Input, Output>[],
  state: State,
  fingerprint: string,
): Prefix<State, Input, Output> {
  const placed = [...previous.early, ...ranksOf(block)].sort(ascending)
  let count = 0
  while (placed[count] === previous.due + count) count++
  const used = usedAfter(previous, block)
  return { previous, block, due: previous.due + count, early: placed.slice(count), used, state, fingerprint }
}

const ascending = (a: number, b: number): number => a - b

const ranksOf = (calls: readonly Call<unknown, unknown>[]): number[] =>
  calls
    .map(({ rank }) => rank)
    .filter((rank) => rank >= 0)
    .sort(ascending)

const usedAfter = ({ used }: { readonly used: bigint }, calls: readonly Call<unknown, unknown>[]): bigint =>
  calls.reduce((bits, { bit }) => bits | bit, used)
