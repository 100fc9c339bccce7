import type { Address } from '../../base/index.js'
import { Connection } from '../../client/index.js'
import type { Message } from '../../wire/index.js'

/** A connection that also says what it waits for, so that a leap in time cuts nothing short. It acts like any other. */
export class TrackedConnection extends Connection {
  /** How many calls and questions it has started, and how many pages of a change feed it has asked for. */
  readonly started = { requests: 0, pages: 0 }
  /** The activities that wait for a page. Unlike the others, they may rightly wait for ever. */
  private readonly feeds = new Set<number>()
  private readonly deadlines = new Set<{ readonly atMs: number }>()

  /** Whether it waits for anything but a feed. */
  get awaitsAnswer(): boolean {
    return this.pending > this.feeds.size
  }

  /** The time until the first of its calls times out. */
  get timeoutInMs(): number {
    let firstMs = Infinity
    for (const { atMs } of this.deadlines) firstMs = Math.min(firstMs, atMs)
    return firstMs - this.now()
  }

  override submit(request: Parameters<Connection['submit']>[0]): void {
    const deadline = { atMs: this.now() + request.timeoutMs }
    this.started.requests++
    this.deadlines.add(deadline)
    super.submit({
      ...request,
      resolve: (value) => {
        this.deadlines.delete(deadline)
        request.resolve(value)
      },
      reject: (error) => {
        this.deadlines.delete(deadline)
        request.reject(error)
      },
    })
  }

  override begin(activity: Parameters<Connection['begin']>[0]): ReturnType<Connection['begin']> {
    const { number, end } = super.begin(activity)
    this.started.requests++
    return {
      number,
      end: () => {
        this.feeds.delete(number)
        end()
      },
    }
  }

  override send(to: readonly Address[], message: Message): void {
    // An activity shows that it is a feed only by its first question.
    if (message.kind === 'ask-changes' && !this.feeds.has(message.number)) {
      this.feeds.add(message.number)
      this.started.requests--
      this.started.pages++
    }
    super.send(to, message)
  }
}
