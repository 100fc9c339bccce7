/** What a worker does, on a real thread or a simulated one. */
import { messageOf } from '../../base/index.js'
import { decode, encode } from '../../codec/index.js'
import type { StateView } from '../../state/index.js'
import { DeclaredView } from '../execution/declared.js'
import type { Outcome } from '../execution/invocation.js'
import { outOfStackOutcome, type Program, runBody } from '../execution/run-body.js'
import { unguarded } from '../execution/running.js'
import {
  type Assignment,
  type FetchMessage,
  type FromWorker,
  fromWorkerCodec,
  type PageMessage,
  toWorkerCodec,
} from './messages.js'
import { Mirror } from './mirror.js'

/** A worker's end of its link to the scheduler. */
export interface WorkerLink {
  send(message: Uint8Array): void
  /** Sends a message whose answer the worker is about to block on. */
  ask(message: Uint8Array): void
  /** Blocks until the next message comes. */
  receive(): Uint8Array
  nowMs(): number
}

/** Stack that a fetch must have, since running out halfway would lose a message. */
const FETCH_STACK_FRAMES = 1000

const descend = (frames: number): number => (frames === 0 ? 0 : 1 + descend(frames - 1))

export class WorkerCore {
  private readonly mirror = new Mirror((request) => unguarded(() => this.fetch(request)))
  private readonly batches: (readonly Assignment[])[] = []
  /** Time that the running body has spent waiting for pages, which is not its own cost. */
  private waitedMs = 0

  constructor(
    private readonly program: Program,
    private readonly link: WorkerLink,
  ) {
    this.send({ kind: 'ready' })
  }

  /** Runs the batch in the message, and any that arrive while it waits for a page. */
  handle(message: Uint8Array): void {
    try {
      this.accept(message)
      for (let batch = this.batches.shift(); batch; batch = this.batches.shift()) {
        this.send({ kind: 'results', results: batch.map((assignment) => this.run(assignment)) })
      }
    } catch (error) {
      this.send({ kind: 'fault', reason: messageOf(error) })
    }
  }

  private send(message: FromWorker): void {
    this.link.send(encode(fromWorkerCodec, message))
  }

  private accept(bytes: Uint8Array): PageMessage | undefined {
    const message = decode(toWorkerCodec, bytes)
    this.mirror.apply(message.update)
    if (message.kind === 'page') return message
    this.batches.push(message.assignments)
    return undefined
  }

  private fetch(request: FetchMessage): PageMessage {
    descend(FETCH_STACK_FRAMES)
    const startMs = this.link.nowMs()
    this.link.ask(encode(fromWorkerCodec, request))
    let page: PageMessage | undefined
    while (!page) page = this.accept(this.link.receive())
    this.waitedMs += this.link.nowMs() - startMs
    return page
  }

  private run(assignment: Assignment): { outcome: Outcome; elapsedMs: number } {
    const { invocation, values } = assignment
    const view = values ? new DeclaredView(values) : this.viewFor(assignment)
    this.waitedMs = 0
    const startMs = this.link.nowMs()
    const outcome =
      runBody(this.program, invocation, view, values !== undefined) ?? outOfStackOutcome(invocation)
    return { outcome, elapsedMs: this.link.nowMs() - startMs - this.waitedMs }
  }

  private viewFor({ shipped }: Assignment): StateView {
    const { mirror } = this
    const values = new Map(shipped)
    return {
      get: (key) => (values.has(key) ? values.get(key) : mirror.get(key)),
      scan: (from, to, reverse) => mirror.scan(from, to, reverse),
    }
  }
}
