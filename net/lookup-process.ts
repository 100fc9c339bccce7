import { type ChildProcess, spawn } from 'node:child_process'
import type { LookupAddress, LookupAllOptions } from 'node:dns'
import { LOOKUP_IDLE_MS, LOOKUP_TIMEOUT_MS } from './limits.js'

/**
 * The child's whole program. It is text so that it still runs when a client is bundled into one file. The child kills
 * itself when its parent has gone, because an orderly exit would wait for every lookup.
 */
const PROGRAM = `// Looks up names for Byzgrove.
process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'))
process.on('message', ({ id, host, options }) =>
  require('node:dns').lookup(host, options, (error, addresses) =>
    process.send({ id, addresses, failure: error?.message }, () => {})))`

/** A child that ends by one of these was stopped from outside, as by Ctrl-C, and another one will work. */
const STOP_SIGNALS: readonly (string | null)[] = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGKILL']

interface Reply {
  readonly id: number
  readonly addresses?: LookupAddress[]
  readonly failure?: string
}

interface Question {
  readonly resolve: (addresses: LookupAddress[]) => void
  readonly reject: (error: Error) => void
  readonly deadline: NodeJS.Timeout
}

/** The child could not start or has crashed, which says nothing about the name. */
export class LookupProcessError extends Error {}

/** A child process that calls `getaddrinfo`, with a thread for each lookup. It never keeps its parent alive. */
export class LookupProcess {
  private readonly child: ChildProcess
  private readonly questions = new Map<number, Question>()
  private nextId = 0
  private idle: NodeJS.Timeout | undefined
  /** `retired` once a lookup has timed out: that thread is lost, so the child ends after its other lookups. */
  private state: 'running' | 'retired' | 'ended' = 'running'

  /** Throws if this process may not start another. */
  constructor(private readonly capacity: number) {
    this.child = spawn(process.execPath, ['-e', PROGRAM], {
      // libuv lets lookups take only half of its threads.
      env: { ...process.env, NODE_OPTIONS: '', UV_THREADPOOL_SIZE: String(2 * capacity) },
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
      windowsHide: true,
    })
    this.child.on('error', (error) => this.end(new LookupProcessError(error.message)))
    this.child.on('exit', (code, signal) => {
      const reason = `the process that looks up names ended with ${signal ?? `code ${code}`}`
      this.end(STOP_SIGNALS.includes(signal) ? new Error(reason) : new LookupProcessError(reason))
    })
    this.child.on('message', ({ id, addresses, failure }: Reply) =>
      this.settle(id, addresses ?? new Error(failure)),
    )
    this.child.unref()
    this.child.channel?.unref()
  }

  get hasEnded(): boolean {
    return this.state === 'ended'
  }

  get hasRoom(): boolean {
    return this.state === 'running' && this.questions.size < this.capacity
  }

  lookUp(host: string, options: LookupAllOptions): Promise<LookupAddress[]> {
    clearTimeout(this.idle)
    const id = this.nextId++
    return new Promise((resolve, reject) => {
      const deadline = setTimeout(() => {
        this.state = 'retired'
        this.settle(id, new Error(`the lookup of ${host} had no answer within ${LOOKUP_TIMEOUT_MS} ms`))
      }, LOOKUP_TIMEOUT_MS).unref()
      this.questions.set(id, { resolve, reject, deadline })
      // If it cannot be sent the child has gone, which `error` or `exit` tells.
      if (this.child.connected) this.child.send({ id, host, options }, () => {})
    })
  }

  private settle(id: number, outcome: LookupAddress[] | Error): void {
    const question = this.questions.get(id)
    if (!question) return
    this.questions.delete(id)
    clearTimeout(question.deadline)
    if (outcome instanceof Error) question.reject(outcome)
    else question.resolve(outcome)
    if (this.questions.size > 0) return
    if (this.state === 'retired') this.stop()
    else if (this.state === 'running') this.idle = setTimeout(() => this.stop(), LOOKUP_IDLE_MS).unref()
  }

  private end(error: Error): void {
    this.stop()
    for (const id of this.questions.keys()) this.settle(id, error)
  }

  private stop(): void {
    if (this.state === 'ended') return
    this.state = 'ended'
    clearTimeout(this.idle)
    if (this.child.pid !== undefined) this.child.kill('SIGKILL')
  }
}
