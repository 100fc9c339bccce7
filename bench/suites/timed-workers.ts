/** The real scheduler and worker code on simulated threads, each with a clock and a core of its own. */
import { assert } from '../../base/index.js'
import { encodeValue } from '../../codec/index.js'
import {
  applicationOf,
  type Claim,
  conflictClass,
  defineApplication,
  defineCommand,
  encodeKey,
  EVERYTHING,
  type Invocation,
  Partitioner,
  prepare,
  Scheduler,
  type WorkerHandle,
  type WorkerListener,
  type WorkerPool,
} from '../../partitions/index.js'
import { ScheduledJob } from '../../partitions/scheduling/job.js'
import { WorkerCore } from '../../partitions/scheduling/worker-core.js'
import { Random } from '../../sim/world/random.js'
import { Timeline } from '../../sim/world/timeline.js'

/** What a body takes, and what a message between threads does. */
export const BODY_MS = 1
export const HOP_MS = 0.05
const PASSING_JOBS = 100
const LIMIT_MS = 3_600_000

interface Thread {
  nowMs: number
}

class Machine implements WorkerPool {
  readonly mirrorBytes = 0
  readonly pageEntries = 1
  readonly main: Thread = { nowMs: 0 }
  readonly scheduler: Scheduler
  private readonly timeline = new Timeline()
  private current = this.main
  private readonly spend = (): void => void (this.current.nowMs += BODY_MS)
  private readonly application = applicationOf(
    defineApplication({
      name: 'timed',
      version: 1,
      commands: {
        read: defineCommand({ reads: () => [conflictClass('list')] }, this.spend),
        write: defineCommand({ writes: () => [conflictClass('list')] }, this.spend),
      },
    }),
  )
  private readonly program = {
    applications: new Map([[1, this.application]]),
    partitioner: new Partitioner('hash', [{ name: 'only' }]),
  }

  constructor(
    readonly count: number,
    readonly guessCostMs?: () => number,
  ) {
    this.scheduler = new Scheduler({
      ...this.program,
      state: { get: () => undefined, scan: () => [], set: () => {} },
      workers: this,
      onProgress: () => {},
      onFault(error) {
        throw error
      },
    })
  }

  invocationOf(name: 'read' | 'write'): Invocation {
    const prepared = prepare(this.application.operations.get(name)!, encodeValue([]))
    assert(prepared.ok, 'a command with no arguments can be prepared')
    const caller = { key: '0'.repeat(64), name: 'bench', roles: [] }
    return { version: 1, name, ...prepared.value, now: 0, seed: '', caller, partition: 'only' }
  }

  /** Runs jobs until only `left` are waiting. */
  drain(left = 0): void {
    this.current = this.main
    this.scheduler.flush()
    const finished = this.timeline.runUntil(() => this.scheduler.pending === left, LIMIT_MS)
    assert(finished, 'the scheduler finishes its jobs')
    this.current = this.main
  }

  nowMs(): number {
    return this.current.nowMs
  }

  later(action: () => void, delayMs: number): void {
    this.post(this.main, delayMs, action)
  }

  start(listener: WorkerListener): WorkerHandle {
    const thread = { nowMs: 0 }
    const noFetch = (): never => {
      throw new Error('These bodies read no state.')
    }
    const core = new WorkerCore(this.program, {
      send: (message) => this.post(this.main, HOP_MS, () => listener.onMessage(message)),
      ask: noFetch,
      receive: noFetch,
      nowMs: () => thread.nowMs,
    })
    return { send: (message) => this.post(thread, HOP_MS, () => core.handle(message)), stop: () => {} }
  }

  /** A thread that is still busy when an action arrives runs it when it is free. */
  private post(thread: Thread, delayMs: number, action: () => void): void {
    this.timeline.after(Math.max(0, this.current.nowMs + delayMs - this.timeline.nowMs), () => {
      thread.nowMs = Math.max(thread.nowMs, this.timeline.nowMs)
      this.current = thread
      action()
    })
  }
}

/** Against one thread, when reads run together and a write runs alone. */
export function simulatedSpeedUp(
  workers: number,
  writePercent: number,
  commands: number,
  submitMs: number,
): number {
  const machine = new Machine(workers)
  const [read, write] = [machine.invocationOf('read'), machine.invocationOf('write')]
  const random = new Random(1)
  const round = (): number => {
    const startMs = machine.main.nowMs
    for (let made = 0; made < commands; made++) {
      const invocation = random.chance(writePercent / 100) ? write : read
      machine.main.nowMs += submitMs
      machine.scheduler.run(invocation, invocation.claims)
    }
    machine.drain()
    return (commands * BODY_MS) / (machine.main.nowMs - startMs)
  }
  // The first round starts the workers, and shows the scheduler what a command costs.
  round()
  return round()
}

/** Real time to queue, release and finish one job, when `length` of them wait behind a busy worker. */
export function schedulerMicros(length: number, jobs: number): number {
  const random = new Random(1)
  const rounds = Math.ceil(jobs / length)
  let totalMs = 0
  for (let round = 0; round < rounds; round++) {
    const machine = new Machine(1)
    const claims = Array.from({ length }, () => [
      { from: encodeKey(random.below(length)), to: undefined, write: random.chance(0.5) },
    ])
    machine.scheduler.run(machine.invocationOf('write'), EVERYTHING(true))
    const startedMs = performance.now()
    for (const each of claims) machine.scheduler.step(each, () => {})
    assert(machine.scheduler.pending > length, 'every job waits')
    machine.drain()
    totalMs += performance.now() - startedMs
  }
  return (1000 * totalMs) / (rounds * length)
}

/** The same for jobs that come and go a hundred at a time, while `length` others on keys among theirs stay. */
export function passingMicros(length: number, jobs: number): number {
  const random = new Random(1)
  // Each round waits behind a body, which must therefore go to the thread.
  const machine = new Machine(1, () => Infinity)
  const { scheduler } = machine
  const claimsOn = (key: number): Claim[] => [
    { from: encodeKey(key), to: undefined, write: random.chance(0.5) },
  ]
  const write = machine.invocationOf('write')
  // An idle scheduler takes every earlier job to be done.
  scheduler.run(write, write.claims)
  const never = [new ScheduledJob(undefined)]
  for (let made = 0; made < length; made++)
    scheduler.step(claimsOn(2 * random.below(length)), () => {}, never)
  machine.drain(length)
  const rounds = Math.ceil(jobs / PASSING_JOBS)
  let totalMs = 0
  for (let round = 0; round < rounds; round++) {
    const claims = Array.from({ length: PASSING_JOBS }, () => claimsOn(2 * random.below(length) + 1))
    const after = [scheduler.run(write, write.claims)]
    const startedMs = performance.now()
    for (const each of claims) scheduler.step(each, () => {}, after)
    assert(scheduler.pending > length + PASSING_JOBS, 'every job waits')
    machine.drain(length)
    totalMs += performance.now() - startedMs
  }
  return (1000 * totalMs) / (rounds * PASSING_JOBS)
}
