/**
 * The search for an order. Calls are placed in the order they returned, and others are brought
 * forward only where that makes a difference, in the manner of Lowe's just-in-time linearization.
 *
 * Depth-first search would exhaust every combination at a dead end before it undid a wrong choice made
 * a little earlier. Here every prefix stays open, and at a dead end they all get more effort in
 * rounds, the nearest most. No prefix is dropped until it is exhausted, so the search is complete.
 */
import type { Machine } from './machine.js'
import { extensionsOf, type Prefix, Visited } from './prefix.js'
import type { Timeline } from './timeline.js'

export type Verdict = 'linearizable' | 'not-linearizable' | 'undecided'

/** The steps that the furthest prefix may take in the first round. Each round doubles it. */
const FIRST_EFFORT = 16

interface OpenPrefix<State, Input, Output> {
  readonly due: number
  readonly extensions: Iterator<Prefix<State, Input, Output> | undefined, void>
  steps: number
}

export class Search<State, Input, Output> {
  /** The prefix that explains the history up to the latest return. */
  furthest: Prefix<State, Input, Output>
  private readonly openByDue: (Set<OpenPrefix<State, Input, Output>> | undefined)[] = []
  private openCount = 0
  private readonly visited = new Visited()

  constructor(
    private readonly timeline: Timeline<Input, Output>,
    private readonly machine: Machine<State, Input, Output>,
    private readonly maxSteps: number,
  ) {
    const state = machine.model.initial()
    this.furthest = { block: [], due: 0, early: [], used: 0n, state, fingerprint: machine.fingerprint(state) }
    this.open(this.furthest)
  }

  run(): Verdict {
    let effort = FIRST_EFFORT
    while (this.furthest.due < this.timeline.completed.length) {
      if (this.openCount === 0) return 'not-linearizable'
      if (this.machine.steps >= this.maxSteps) return 'undecided'
      effort = this.round(effort) ? FIRST_EFFORT : 2 * effort
    }
    return 'linearizable'
  }

  /** Whether it got further than before. */
  private round(effort: number): boolean {
    const frontier = this.furthest.due
    for (let due = frontier; due >= 0 && frontier - due < effort; due--) {
      const stack = [...(this.openByDue[due] ?? [])]
      for (let top = stack.at(-1); top !== undefined; top = stack.at(-1)) {
        if (this.machine.steps >= this.maxSteps) return false
        const extension = this.advance(top, effort / (frontier - top.due + 1))
        if (extension === undefined) {
          stack.pop()
          continue
        }
        const opened = this.open(extension)
        if (extension.due > frontier) {
          this.furthest = extension
          return true
        }
        if (opened !== undefined) stack.push(opened)
      }
    }
    return false
  }

  /** The prefix's next extension, unless it has used up its allowance or has no more. */
  private advance(
    open: OpenPrefix<State, Input, Output>,
    allowance: number,
  ): Prefix<State, Input, Output> | undefined {
    while (open.steps < allowance && this.machine.steps < this.maxSteps) {
      const before = this.machine.steps
      const { done, value } = open.extensions.next()
      open.steps += this.machine.steps - before
      if (done) {
        if (this.openByDue[open.due]?.delete(open)) this.openCount--
        return undefined
      }
      if (value !== undefined) return value
    }
    return undefined
  }

  private open(prefix: Prefix<State, Input, Output>): OpenPrefix<State, Input, Output> | undefined {
    const { due, early, fingerprint, used } = prefix
    const call = this.timeline.completed[due]
    if (call === undefined || !this.visited.add([due, ...early], fingerprint, used)) return undefined
    const open = { due, extensions: extensionsOf(prefix, call, this.timeline, this.machine), steps: 0 }
    const level = (this.openByDue[due] ??= new Set())
    level.add(open)
    this.openCount++
    return open
  }
}
