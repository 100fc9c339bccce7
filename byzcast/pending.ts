import type { Job } from '../partitions/index.js'

/** A value that may be read once `job` is done, which the pipeline sees to. */
export interface Pending<T> {
  readonly job: Job<unknown> | undefined
  get(): T
}

class Lazy<T> implements Pending<T> {
  /** `compute` is dropped once it has run, and with it all that it refers to. */
  constructor(
    readonly job: Job<unknown> | undefined,
    private compute: (() => T) | undefined,
    private value: T | undefined,
  ) {}

  get(): T {
    if (this.compute) {
      this.value = this.compute()
      this.compute = undefined
    }
    return this.value as T
  }
}

export const ready = <T>(value: T): Pending<T> => new Lazy(undefined, undefined, value)

export const lazily = <T>(job: Job<unknown> | undefined, compute: () => T): Pending<T> =>
  new Lazy(job, compute, undefined)
