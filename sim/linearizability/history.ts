import { ByzgroveError } from '../../base/index.js'
import type { Operation } from './model.js'

/** A call in progress. Leave it open if its outcome is unknown. */
export interface PendingOperation<Output> {
  /** Call it once the answer has arrived. */
  end(output: Output): void
  /** Forgets a call that certainly had no effect. */
  discard(): void
}

/** Records calls against a counter, so that events in one instant of a clock still have an order. */
export class History<Input, Output> {
  private readonly recorded = new Map<number, Operation<Input, Output>>()
  private time = 0

  /** Everything recorded so far, in the order it began. */
  get operations(): Operation<Input, Output>[] {
    return [...this.recorded.values()]
  }

  /** Call it before the request is sent. Inputs and outputs are kept, so do not change them later. */
  begin(client: string | number, input: Input): PendingOperation<Output> {
    const start = ++this.time
    this.recorded.set(start, { client, input, start })
    let open = true
    const close = (): void => {
      if (!open) throw new ByzgroveError('bad-history', `A call of client ${client} was closed twice.`)
      open = false
    }
    return {
      end: (output) => {
        close()
        this.recorded.set(start, { client, input, start, end: ++this.time, output })
      },
      discard: () => {
        close()
        this.recorded.delete(start)
      },
    }
  }
}
