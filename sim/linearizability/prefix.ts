import type { Call } from './timeline.js'

/** The calls of a prefix, last first. It holds no state, so states are freed once they are explored. */
export interface Trail<Input, Output> {
  readonly call: Call<Input, Output>
  readonly previous: Trail<Input, Output> | undefined
}

/** The start of an order that explains every output in it. */
export interface Prefix<State, Input, Output> {
  readonly trail: Trail<Input, Output> | undefined
  /** The rank of the first completed call that is not placed. */
  readonly due: number
  /** The ranks above `due` that are placed, ascending. */
  readonly early: readonly number[]
  /** The bits of the unknown calls that are placed. */
  readonly used: bigint
  readonly state: State
}

export const isPlaced = (
  { rank, bit }: Call<unknown, unknown>,
  prefix: Prefix<unknown, unknown, unknown>,
): boolean => (bit === 0n ? prefix.early.includes(rank) : (prefix.used & bit) !== 0n)

export function extend<State, Input, Output>(
  prefix: Prefix<State, Input, Output>,
  call: Call<Input, Output>,
  state: State,
): Prefix<State, Input, Output> {
  const trail = { call, previous: prefix.trail }
  let { due, early, used } = prefix
  if (call.bit !== 0n) used |= call.bit
  else if (call.rank !== due) early = [...early, call.rank].sort((a, b) => a - b)
  else {
    let passed = 0
    while (early[passed] === due + 1 + passed) passed++
    due += 1 + passed
    early = early.slice(passed)
  }
  return { trail, due, early, used, state }
}

/** Remembers where the search has been. Having used fewer unknown calls to get there is no worse. */
export class Visited {
  private readonly usedAt = new Map<string, bigint[]>()

  /** Whether this is an improvement on every earlier visit. */
  add({ early, used }: Prefix<unknown, unknown, unknown>, fingerprint: string): boolean {
    const place = early.join() + fingerprint
    const earlier = this.usedAt.get(place)
    if (earlier?.some((other) => (other & used) === other)) return false
    if (earlier) earlier.push(used)
    else this.usedAt.set(place, [used])
    return true
  }
}

/** Gives the cheapest first, and the newest among equals. Costs take few distinct values. */
export class CostQueue<Item> {
  private readonly byCost = new Map<number, Item[]>()

  push(cost: number, item: Item): void {
    const items = this.byCost.get(cost)
    if (items) items.push(item)
    else this.byCost.set(cost, [item])
  }

  pop(): Item | undefined {
    const cost = Math.min(...this.byCost.keys())
    const items = this.byCost.get(cost)
    if (items?.length === 1) this.byCost.delete(cost)
    return items?.pop()
  }
}
