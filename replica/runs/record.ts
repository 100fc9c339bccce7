/**
 * What the next life of this process must know of this one: which runs it may have finished, and so revealed, and
 * which commands it may have died of.
 *
 * It is written before anything is sent, and as a rule not synced. So it survives any end of the process, but after a
 * loss of power the journal must stand in for it: no batch is applied beyond what that holds durably.
 */
import { nameCodec } from '../../byzcast/index.js'
import { bool, type Infer, list, optional, struct, uint } from '../../codec/index.js'
import { openRecord, sealRecord } from '../../crypto/index.js'
import { runFields, type RunName } from '../../wire/index.js'
import type { RunFile } from './ports.js'

const ANY = Number.MAX_SAFE_INTEGER

const hookCodec = struct({ ...runFields, command: nameCodec, isVoidable: bool, deaths: uint })
export type RunningHook = Infer<typeof hookCodec>

const activityCodec = struct({
  /** False if no application code has begun in this process since it was last seen to be idle. */
  isRunning: bool,
  /** Those that may be running or are suspect, and a position that no run has passed. */
  commands: list(nameCodec, ANY),
  horizon: uint,
  /** Whether it is running again what an earlier life has finished. */
  isReplaying: bool,
  /** Named only for a command that is already suspect, since that takes two writes for each run. */
  hook: optional(hookCodec),
})
export type Activity = Infer<typeof activityCodec>

export const IDLE: Activity = {
  isRunning: false,
  commands: [],
  horizon: 0,
  isReplaying: false,
  hook: undefined,
}

const recordCodec = struct({
  /** Every run up to here may have finished, and of later ones, those in `beyond`. Absent if that is unknown. */
  upTo: optional(uint),
  beyond: list(struct(runFields), ANY),
  activity: activityCodec,
  /** This write was durable, and so will the next be. It can therefore be trusted after a loss of power. */
  isFinal: bool,
})

/** Whether the process that wrote this may have been running application code when it ended. */
export function mayHaveRunCode(bytes: Uint8Array): boolean {
  const activity = openRecord(recordCodec, bytes)?.activity
  return activity !== undefined && activity.isRunning
}

export class RunRecord {
  readonly lastActivity: Activity
  /** What `upTo` was at the start, as far as it is known. */
  readonly earlierUpTo: number
  private upTo: number | undefined
  private beyond: RunName[]
  private readonly earlierBeyond: ReadonlySet<number>
  private activity: Activity
  private isFinal = false
  private wasFinal: boolean
  private isChanged = false

  constructor(private readonly file: RunFile) {
    const found = file.found && openRecord(recordCodec, file.found.bytes)
    const trusted = found && (found.isFinal || file.found.isLatest) ? found : undefined
    this.upTo = trusted?.upTo
    this.earlierUpTo = trusted?.upTo ?? 0
    this.beyond = [...new Map(trusted?.beyond.map((run) => [`${run.position} ${run.id}`, run])).values()]
    this.earlierBeyond = new Set(this.beyond.map(({ id }) => id))
    this.activity = this.lastActivity = trusted?.activity ?? IDLE
    // A damaged record may hide an older one that is final, so the first write is durable then too.
    this.wasFinal = found?.isFinal ?? file.found !== undefined
  }

  /** Says how far earlier lives can have got, in case the record could not. */
  bound(position: number): void {
    if (this.upTo !== undefined) return
    this.upTo = position
    this.isChanged = true
  }

  mayHaveFinished({ position, id }: RunName): boolean {
    return position <= (this.upTo ?? Infinity) || this.beyond.some((run) => run.id === id)
  }

  /** Whether an earlier life is known to have got through the run. */
  finishedEarlier({ position, id }: RunName): boolean {
    return position > 0 && (position <= this.earlierUpTo || this.earlierBeyond.has(id))
  }

  onFinished(run: RunName): void {
    if (run.position <= (this.upTo ?? Infinity)) return
    this.beyond.push(run)
    this.isChanged = true
  }

  /** No run up to this position is open. */
  advance(position: number): void {
    if (position <= (this.upTo ?? Infinity)) return
    this.upTo = position
    // Only finished runs must reach the file, and they have marked it as changed.
    if (this.beyond.length > 0) this.beyond = this.beyond.filter((run) => run.position > position)
  }

  /** Written at once, since what follows may end the process. */
  announce(activity: Activity): void {
    this.activity = activity
    this.isChanged = true
    this.flush()
  }

  /** While this is set, every write is durable. */
  setFinal(isFinal: boolean): void {
    this.isChanged ||= isFinal !== this.isFinal
    this.isFinal = isFinal
  }

  /** Call before anything leaves the process that could depend on a run. */
  flush(): void {
    if (!this.isChanged) return
    const { upTo, beyond, activity, isFinal } = this
    this.file.write(sealRecord(recordCodec, { upTo, beyond, activity, isFinal }), isFinal || this.wasFinal)
    this.wasFinal = isFinal
    this.isChanged = false
  }
}
