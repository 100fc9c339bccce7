/** Sends rows side by side, tries again where that is safe, and reports their outcomes in the file's order. */
import { setTimeout as sleep } from 'node:timers/promises'
import Denque from 'denque'
import { ByzgroveError } from '../../base/index.js'
import { INDEX_NOT_READY, Refusal } from '../../partitions/index.js'
import { explained, particulars } from '../advice.js'
import type { Reason, Row } from './row.js'

/** These say nothing of the row. It may have run, but under its idempotency key it cannot run twice. */
const PASSING = new Set(['overloaded', 'outcome-unknown', 'partition-unavailable', INDEX_NOT_READY])

/** These are not the row's fault, and the other rows would meet them too. */
const STOPPING = new Set([
  'async-body',
  'bad-option',
  'closed',
  'cluster-mismatch',
  'idempotency-mismatch',
  'level-too-low',
  'not-authorized',
  'unknown-command',
  'unknown-model',
  'unreachable',
  'version-missing',
  'wrong-group',
])

export const MAX_CHARACTERS_IN_FLIGHT = 8 * 1024 * 1024
const FIRST_PAUSE_MS = 50
const LONGEST_PAUSE_MS = 1000

export interface SenderOptions {
  readonly inFlight: number
  /** How long one row is tried. */
  readonly timeoutMs: number
  /** Calls the command. For one line it must always use the same idempotency key. */
  call(line: number, value: unknown, timeoutMs: number): Promise<unknown>
  /** With a reason if the row was refused. */
  onOutcome(row: Row, reason: Reason | undefined): void
}

type Outcome = Reason | 'accepted' | 'unknown'

export class Sender {
  /** False while it is certain that no row has taken effect. */
  mayHaveRun = false
  private failure: Error | undefined
  private readonly window = new Denque<{ row: Row; outcome: Promise<Outcome> }>()
  private characters = 0
  private hasGap = false

  constructor(private readonly options: SenderOptions) {}

  /** Sends no more rows. `send` throws the first such error, once the calls under way have ended. */
  stop(error: Error): void {
    this.failure ??= error
  }

  async send(batches: AsyncIterable<readonly Row[]>): Promise<void> {
    try {
      for await (const rows of batches) {
        for (const row of rows) {
          while (!this.hasRoomFor(row)) await this.reportOldest()
          if (this.failure) throw this.failure
          this.characters += row.size
          this.window.push({ row, outcome: this.outcomeOf(row) })
        }
      }
    } catch (error) {
      this.stop(error as Error)
    }
    while (!this.window.isEmpty()) await this.reportOldest()
    if (this.failure) throw this.failure
  }

  private hasRoomFor({ size }: Row): boolean {
    const { length } = this.window
    return (
      length === 0 || (length < this.options.inFlight && this.characters + size <= MAX_CHARACTERS_IN_FLIGHT)
    )
  }

  private async reportOldest(): Promise<void> {
    const { row, outcome: awaited } = this.window.shift()!
    const outcome = await awaited
    this.characters -= row.size
    if (outcome === 'unknown') this.hasGap = true
    else if (!this.hasGap) this.options.onOutcome(row, outcome === 'accepted' ? undefined : outcome)
  }

  private async outcomeOf({ line, content }: Row): Promise<Outcome> {
    if (!('value' in content)) return content
    const deadline = performance.now() + this.options.timeoutMs
    for (let pauseMs = FIRST_PAUSE_MS; !this.failure; pauseMs = Math.min(2 * pauseMs, LONGEST_PAUSE_MS)) {
      try {
        await this.options.call(line, content.value, Math.max(1, Math.ceil(deadline - performance.now())))
        this.mayHaveRun = true
        return 'accepted'
      } catch (error) {
        const outcome = this.judge(line, error as Error, performance.now() + pauseMs < deadline)
        if (outcome) return outcome
      }
      if (!this.failure) await sleep(pauseMs)
    }
    return 'unknown'
  }

  /** Gives nothing if the error leaves the row without an outcome. */
  private judge(line: number, error: Error, hasTime: boolean): Outcome | undefined {
    if (!(error instanceof ByzgroveError)) return void this.stop(error)
    const { code } = error
    const reason = { code, message: [error.message, ...particulars(error)].join(' ') }
    // An application may give its refusal any code, even one of Byzgrove's own.
    if (error instanceof Refusal) return reason
    if (code === 'outcome-unknown' || code === 'result-unavailable') this.mayHaveRun = true
    if (code === 'result-unavailable') return 'accepted'
    if (!PASSING.has(code) && !STOPPING.has(code)) return reason
    if (STOPPING.has(code) || !hasTime) {
      this.stop(new ByzgroveError(code, `The import stopped at line ${line}. ${explained(error).message}`))
    }
    return undefined
  }
}
