import { TICK_MS } from '../../base/index.js'
import type { WritableState } from '../../state/index.js'
import type { Entry, Invocation } from '../execution/invocation.js'
import { type Run, timeLimitOf } from '../execution/run.js'
import type { Failure } from '../failure.js'
import type { Claim } from '../routing/claims.js'
import type { Indexed } from './conflict-index.js'

/** The result of work that may not have run yet. */
export interface Job<T> {
  readonly done: boolean
  /** Set once `done`. */
  readonly value: T
}

export interface StepWork {
  readonly kind: 'step'
  readonly action: (state: WritableState) => unknown
}

export interface BodyWork {
  readonly kind: 'body'
  readonly invocation: Invocation
  readonly run: Run
  /** Those that concern this partition. */
  readonly claims: readonly Claim[]
  /** For a cross-partition body: gives `values`, once the jobs it follows are done. */
  readonly gather: (() => readonly Entry[] | Failure) | undefined
  values: readonly Entry[] | undefined
  /** Whether its writes go into the state. */
  readonly applies: boolean
  /** A body that proves too much for one place is moved to the next. */
  place: 'anywhere' | 'thread' | 'process'
  /** It shares no worker, to show whether it is the cause of a death or a delay. */
  runsAlone: boolean
  /** How long it may take on a worker, if not what its steps allow. */
  limitMs: number | undefined
  /** What it ends with, if it is stopped before it starts. */
  stoppedBy: Failure | undefined
  /** How many workers have died while they held it. */
  deaths: number
  /** How often it has got stuck. */
  failures: number
}

export function bodyWork(
  invocation: Invocation,
  run: Run,
  claims: readonly Claim[],
  gather: BodyWork['gather'],
  applies: boolean,
): BodyWork {
  return {
    kind: 'body',
    invocation,
    run,
    claims,
    gather,
    applies,
    values: undefined,
    place: 'anywhere',
    runsAlone: false,
    limitMs: undefined,
    stoppedBy: undefined,
    deaths: 0,
    failures: 0,
  }
}

export const limitTicksOf = ({ limitMs, run }: BodyWork): number => (limitMs ?? timeLimitOf(run)) / TICK_MS

export class ScheduledJob<W extends StepWork | BodyWork = StepWork | BodyWork> implements Job<unknown> {
  done = false
  value: unknown = undefined
  /** The size of its result and writes, once it is done. */
  outputBytes = 0
  /** How many unfinished jobs it follows, and one more each while it waits in the index or outside the window. */
  waitingFor = 0
  followers: ScheduledJob[] | undefined = undefined
  indexed: Indexed<ScheduledJob> | undefined = undefined

  /** `work` is dropped once done, so that keeping a job does not keep its input. */
  constructor(public work: W | undefined) {}
}

export type BodyJob = ScheduledJob<BodyWork>
