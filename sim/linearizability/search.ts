/**
 * The search for an order. Prefixes are grouped into levels by the call that is *due*: the first to
 * return among those not yet placed. Only calls that overlap it can come before it.
 *
 * Depth-first search would try every combination at a dead end before it undid a wrong choice made a
 * little earlier. Here every level keeps its untried choices, likeliest first. At a dead end the
 * levels before it are swept in rounds of doubling effort, the nearest getting most. Costs only order
 * the choices and none is dropped for its cost, so the search is complete.
 */
import type { Machine } from './machine.js'
import { CostQueue, extend, isPlaced, type Prefix, Visited } from './prefix.js'
import { type Call, entangled, isReadOnly, type Timeline } from './timeline.js'

/** Whether some order explains a history. */
export type Verdict = 'linearizable' | 'not-linearizable' | 'undecided'

/** How many choices the furthest level may try in the first round. */
const FIRST_EFFORT = 4
const COST = {
  /** A change is best left until it is due, when more is known. */
  change: 1,
  /** A read that fits is evidence that the changes before it are right. */
  read: -1,
  /** Most calls of unknown outcome explain nothing, so combinations of completed ones go first. */
  unknown: 16,
  /** Passing over a call that fits and changes nothing helps only if it would change another state. */
  passOver: 8,
}

/** A prefix, and which kind of call to try after it. */
interface Choice<State, Input, Output> {
  readonly prefix: Prefix<State, Input, Output>
  readonly cost: number
  readonly next: 'completed' | 'unknown'
}

interface Level<State, Input, Output> {
  /** The due call and those that overlap it, where they never write. */
  readonly reads: readonly Call<Input, Output>[]
  /** The due call and those that could affect it, where they may write. */
  readonly completed: readonly Call<Input, Output>[]
  readonly unknown: readonly Call<Input, Output>[]
  readonly choices: CostQueue<Choice<State, Input, Output>>
  readonly visited: Visited
}

export class Search<State, Input, Output> {
  /** The prefix that explains the history up to the latest return. */
  furthest: Prefix<State, Input, Output>
  private readonly levels = new Map<number, Level<State, Input, Output>>()
  private untried = 0

  constructor(
    private readonly timeline: Timeline<Input, Output>,
    private readonly machine: Machine<State, Input, Output>,
    private readonly maxSteps: number,
  ) {
    this.furthest = { trail: undefined, due: 0, early: [], used: 0n, state: machine.model.initial() }
    this.offer(this.furthest, 0)
  }

  run(): Verdict {
    let reach = 1
    while (this.furthest.due < this.timeline.completed.length) {
      if (this.untried === 0) return 'not-linearizable'
      if (this.machine.steps >= this.maxSteps) return 'undecided'
      reach = this.sweep(reach) ? 1 : 2 * reach
    }
    return 'linearizable'
  }

  /** Works through the last `reach` levels, earliest first. Says whether it got further than before. */
  private sweep(reach: number): boolean {
    const frontier = this.furthest.due
    for (let due = Math.max(0, frontier - reach + 1); due <= frontier; due++) {
      const level = this.levels.get(due)
      let effort = (FIRST_EFFORT * reach) / (frontier - due + 1)
      while (level !== undefined && effort > 0 && this.machine.steps < this.maxSteps) {
        const choice = level.choices.pop()
        if (choice === undefined) break
        this.untried--
        effort -= this.explore(choice, level)
        if (this.furthest.due > frontier) return true
      }
    }
    return false
  }

  /** Offers what can follow the choice. Gives the effort that counts for. */
  private explore(
    { prefix, cost, next }: Choice<State, Input, Output>,
    level: Level<State, Input, Output>,
  ): number {
    if (next === 'unknown') {
      for (const call of level.unknown) this.offer(this.place(call, prefix), cost)
      return level.unknown.length
    }
    if (!level.visited.add(prefix, this.machine.fingerprint(prefix.state))) return 0
    for (const call of level.reads) {
      const longer = this.place(call, prefix)
      if (longer === undefined) continue
      // A read that fits now gains nothing by waiting, so there is no other choice to keep.
      this.offer(longer, cost + COST.read)
      return 1
    }
    const fitting = level.completed.flatMap((call) => this.place(call, prefix) ?? [])
    const idle = fitting.find(({ state }) => state === prefix.state)
    const otherwise = idle ? cost + COST.passOver : cost
    if (level.unknown.length > 0) this.offer(prefix, otherwise + COST.unknown, 'unknown')
    // Of choices that cost the same, the last offered is tried first. That should be the call that returned
    // first, so they are offered in reverse.
    for (const longer of fitting.reverse()) {
      const step = longer.state === prefix.state ? COST.read : COST.change
      this.offer(longer, (longer === idle ? cost : otherwise) + step)
    }
    return 1
  }

  private place(
    call: Call<Input, Output>,
    prefix: Prefix<State, Input, Output>,
  ): Prefix<State, Input, Output> | undefined {
    if (isPlaced(call, prefix) || (prefix.used & call.twin) !== call.twin) return undefined
    const next = this.machine.apply(prefix.state, call.operation)
    return next && extend(prefix, call, next.state)
  }

  private offer(
    prefix: Prefix<State, Input, Output> | undefined,
    cost: number,
    next: 'completed' | 'unknown' = 'completed',
  ): void {
    if (prefix === undefined) return
    if (prefix.due > this.furthest.due) this.furthest = prefix
    const due = this.timeline.completed[prefix.due]
    if (due === undefined) return
    this.levelOf(due).choices.push(cost, { prefix, cost, next })
    this.untried++
  }

  private levelOf(due: Call<Input, Output>): Level<State, Input, Output> {
    let level = this.levels.get(due.rank)
    if (level === undefined) {
      const overlapping = this.timeline.overlapping(due)
      const writes = [due, ...entangled(due, overlapping)].filter((call) => !isReadOnly(call))
      level = {
        reads: [due, ...overlapping].filter(isReadOnly),
        completed: writes.filter(({ bit }) => bit === 0n),
        unknown: writes.filter(({ bit }) => bit !== 0n),
        choices: new CostQueue(),
        visited: new Visited(),
      }
      this.levels.set(due.rank, level)
    }
    return level
  }
}
