import type { Invocation } from './invocation.js'
import { seededRandom } from './random.js'
import type { Caller, Context } from './scope.js'

/** What `context()` gives. It notes whether the run used anything that only the log can supply. */
export class RunContext implements Context {
  readonly caller: Caller
  readonly partition: string
  readonly #run: { usedContext: boolean }
  readonly #invocation: Invocation
  #random: (() => number) | undefined

  constructor(
    run: { usedContext: boolean },
    invocation: Invocation,
    readonly owns: Context['owns'],
  ) {
    const { key, name, roles } = invocation.caller
    this.caller = { key, name, roles: [...roles] }
    this.partition = invocation.partition
    this.#run = run
    this.#invocation = invocation
  }

  get now(): number {
    this.#run.usedContext = true
    return this.#invocation.now
  }

  readonly random = (): number => {
    this.#run.usedContext = true
    return (this.#random ??= seededRandom(this.#invocation.seed))()
  }
}
