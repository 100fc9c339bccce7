/** The parts of one call, as an iterator. It holds at most the call's own results. */
export class PartStream<T> implements AsyncIterableIterator<T> {
  private readonly parts: T[] = []
  private ended: { error: Error | undefined } | undefined
  private waiting: (() => void)[] = []

  push(parts: readonly T[]): void {
    for (const part of parts) this.parts.push(part)
    this.wake()
  }

  end(error?: Error): void {
    this.ended = { error }
    this.wake()
  }

  async next(): Promise<IteratorResult<T, undefined>> {
    while (this.parts.length === 0 && !this.ended) await new Promise<void>((wake) => this.waiting.push(wake))
    if (this.parts.length > 0) return { done: false, value: this.parts.shift()! }
    const { error } = this.ended!
    this.ended = { error: undefined }
    if (error) throw error
    return { done: true, value: undefined }
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  private wake(): void {
    for (const wake of this.waiting.splice(0)) wake()
  }
}
