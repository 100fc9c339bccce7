/** Makes a workload's calls, in a closed loop or at a fixed rate. */
import type { ByzgroveError } from '../base/index.js'
import { type Connection, unknownCommand } from '../client/index.js'
import type { Application, Operation } from '../partitions/index.js'
import type { Scorecard } from './scorecard.js'
import type { Settings } from './settings.js'
import type { Testbed } from './testbeds/testbed.js'
import type { Caller, Step, Workload } from './workloads/workload.js'

const MODELS = { a: 'directModel', b: 'concatModel', c: 'reduceModel' } as const
/** At a fixed rate, calls that fall due while this many are unanswered count as `not-sent`. */
const MAX_UNANSWERED = 200_000
const PACE_MS = 1
/** Keeps a call that fails at once from spinning. */
const AFTER_ERROR_MS = 10
const SETUP_TIMEOUT_MS = 120_000

function operationOf(application: Application, name: string): Operation {
  const operation = application.operations.get(name)
  if (!operation) throw unknownCommand(application, name)
  return operation
}

export function callerOf({ application, toolkit }: Testbed, connection: Connection): Caller {
  const { startCall, reduceModel } = toolkit
  const options = { timeoutMs: SETUP_TIMEOUT_MS, fastReads: false }
  return (name, ...args) =>
    new Promise((resolve, reject) =>
      startCall(connection, operationOf(application, name), reduceModel, args, options, { resolve, reject }),
    )
}

function isRight(step: Step, answer: unknown): boolean {
  try {
    return step.check?.(answer) !== false
  } catch {
    // An answer of the wrong shape is a wrong answer.
    return false
  }
}

export class Load {
  /** Resolves when the last call has ended or `drainMs` is over, and rejects if the workload is at fault. */
  readonly ended: Promise<void>
  running = true
  unanswered = 0
  private end!: () => void
  private fail!: (error: unknown) => void
  private sending = false

  constructor(
    private readonly testbed: Testbed,
    private readonly connections: readonly Connection[],
    private readonly workload: Workload,
    private readonly settings: Settings,
    private readonly scorecard: Scorecard,
  ) {
    this.ended = new Promise<void>((resolve, reject) => {
      this.end = resolve
      this.fail = reject
    }).finally(() => this.stop())
    const startMs = testbed.nowMs()
    if (settings.drainMs !== undefined) testbed.after(scorecard.toMs + settings.drainMs - startMs, this.end)
    if (settings.rate !== undefined) this.pace(startMs, 1000 / settings.rate, 0)
    else for (const each of connections) for (let n = 0; n < settings.inFlight; n++) this.send(each, startMs)
  }

  stop(): void {
    this.running = false
    if (this.unanswered === 0) this.end()
  }

  /** Latency counts from when a call was due, so falling behind shows in it. */
  private pace(startMs: number, gapMs: number, sent: number): void {
    const { connections, scorecard, testbed } = this
    const nowMs = Math.min(testbed.nowMs(), scorecard.toMs)
    const due = Math.floor((nowMs - startMs) / gapMs) + 1
    for (; sent < due && this.running && this.unanswered < MAX_UNANSWERED; sent++) {
      this.send(connections[sent % connections.length]!, startMs + sent * gapMs)
    }
    if (!this.running) return
    if (sent < due) scorecard.noteError('not-sent', due - sent)
    if (nowMs >= scorecard.toMs) return this.stop()
    const nextMs = Math.min(startMs + due * gapMs, scorecard.toMs)
    testbed.after(Math.max(PACE_MS, nextMs - testbed.nowMs()), () => this.pace(startMs, gapMs, due))
  }

  private send(connection: Connection, sentMs: number): void {
    if (!this.running) return
    const { scorecard, testbed, settings } = this
    try {
      const step = this.workload.next()
      const operation = operationOf(testbed.application, step.name)
      const model = testbed.toolkit[MODELS[operation.kind === 'multicast' ? settings.model : 'c']]
      this.unanswered++
      this.sending = true
      const { idempotencyKey } = step
      const options =
        idempotencyKey === undefined
          ? settings
          : { fastReads: settings.fastReads, timeoutMs: settings.timeoutMs, idempotencyKey }
      testbed.toolkit.startCall(connection, operation, model, step.args, options, {
        resolve: (answer) => {
          const nowMs = testbed.nowMs()
          if (isRight(step, answer)) scorecard.noteAnswer(sentMs, nowMs)
          else scorecard.wrong++
          this.follow(connection, nowMs)
        },
        reject: (error) => this.onRejected(connection, step, sentMs, error),
      })
      this.sending = false
    } catch (error) {
      this.running = false
      this.fail(error)
    }
  }

  private onRejected(connection: Connection, step: Step, sentMs: number, { code }: ByzgroveError): void {
    const { scorecard, testbed } = this
    const follow = (): void => this.follow(connection, testbed.nowMs())
    if (!step.refusals?.includes(code)) {
      scorecard.noteError(code)
      return testbed.after(AFTER_ERROR_MS, follow)
    }
    scorecard.refused++
    scorecard.noteAnswer(sentMs, testbed.nowMs())
    // A declaration can refuse before `startCall` returns, and following at once would never yield.
    if (this.sending) testbed.after(PACE_MS, follow)
    else follow()
  }

  private follow(connection: Connection, nowMs: number): void {
    this.unanswered--
    if (!this.running) this.stop()
    else if (this.settings.rate !== undefined) return
    else if (nowMs < this.scorecard.toMs) this.send(connection, nowMs)
    else this.stop()
  }
}
