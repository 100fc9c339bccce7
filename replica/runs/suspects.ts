/**
 * Which commands may end this process. One call into the engine can, with no warning, so each command's name is
 * recorded before it runs. Those that were running when the last life ended are *suspect*, until the log is past
 * where that life had got. Their bodies run in a process of their own, and their hooks are recorded one by one.
 */
import type { Run } from '../../partitions/index.js'
import { isSameRun } from '../../wire/index.js'
import { IDLE, type RunningHook, type RunRecord } from './record.js'

/** The horizon is kept between one and two of these ahead of the log. */
const HORIZON_BATCHES = 32

export class Suspects {
  private readonly recent = new Set<string>()
  private readonly inherited: Set<string>
  /** Commands that have got stuck in this life. They stay suspect, since their caller may well call again. */
  private readonly culprits = new Set<string>()
  private horizon: number
  private isReplaying: boolean
  /** The hook that ended the last life, until it has been dealt with. */
  lastHook: RunningHook | undefined
  private runningHook: RunningHook | undefined

  constructor(private readonly record: RunRecord) {
    const { commands, horizon, hook } = record.lastActivity
    this.inherited = new Set(commands)
    this.horizon = horizon
    this.isReplaying = record.earlierUpTo > 0
    this.lastHook = hook && { ...hook, deaths: hook.deaths + 1 }
    if (hook) this.culprits.add(hook.command)
  }

  /** What an earlier life got through is not suspect, unless the last one ended while going through it again. */
  includes(run: Run): boolean {
    const { inherited, culprits, record } = this
    if (inherited.size + culprits.size === 0) return false
    if (!inherited.has(run.command) && !culprits.has(run.command)) return false
    return record.lastActivity.isReplaying || !record.finishedEarlier(run)
  }

  convict(command: string): void {
    this.culprits.add(command)
    this.announce()
  }

  /** The run is about to begin in this process. */
  onStarting(run: Run, isHook: boolean): void {
    if (isHook && this.includes(run)) {
      const { lastHook } = this
      this.runningHook = { ...run, deaths: lastHook && isSameRun(lastHook, run) ? lastHook.deaths : 0 }
    } else if (this.recent.has(run.command)) return
    this.recent.add(run.command)
    this.announce()
  }

  onLeftMainThread(): void {
    if (!this.runningHook) return
    if (this.lastHook && isSameRun(this.lastHook, this.runningHook)) this.lastHook = undefined
    this.runningHook = undefined
    this.announce()
  }

  /** The batch at this position is about to be applied. */
  onBatch(position: number): void {
    if (position + HORIZON_BATCHES < this.horizon) return
    this.horizon = position + 2 * HORIZON_BATCHES
    this.announce()
  }

  /** No run up to this position is open. */
  advance(position: number): void {
    const { lastActivity, earlierUpTo } = this.record
    const isCleared = this.inherited.size > 0 && position >= lastActivity.horizon
    const hasReplayed = this.isReplaying && position >= earlierUpTo
    if (isCleared) this.inherited.clear()
    if (hasReplayed) this.isReplaying = false
    if (isCleared || hasReplayed) this.announce()
    // Reads run outside the log, which may be idle.
    this.onBatch(position)
  }

  /** Nothing is running. Call it now and then, and not after each run, which would cost two writes for each. */
  onIdle(): void {
    if (this.recent.size === 0) return
    this.recent.clear()
    this.announce()
  }

  /** The process is stopping of its own accord, so it passes on only what it knows. */
  close(): void {
    const { horizon, lastHook: hook } = this
    this.record.announce({ ...IDLE, commands: [...this.culprits], horizon, hook })
  }

  private announce(): void {
    const { horizon, isReplaying } = this
    const commands = [...new Set([...this.recent, ...this.inherited, ...this.culprits])]
    const hook = this.runningHook ?? this.lastHook
    this.record.announce({ isRunning: this.recent.size > 0, commands, horizon, isReplaying, hook })
  }
}
