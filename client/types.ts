import type { ApplicationSource, CommandsOf, FinalOf, PartOf } from '../partitions/api.js'
import type { Confirmation, Part } from '../response-models/built-in.js'
import type { ResponseModel } from '../response-models/model.js'

/** How calls are made. */
export interface CallOptions {
  /** Aborting rejects the calls with `outcome-unknown`: one that has been sent may still run. */
  readonly signal?: AbortSignal
  /** After this long a call rejects with `outcome-unknown`. The default is 30,000. `Infinity` waits on. */
  readonly timeoutMs?: number
  /** `false` sends every read through the log. Both ways are linearizable, so this only changes speed. */
  readonly fastReads?: boolean
}

type ArgumentsOf<F> = F extends (...args: infer A) => unknown ? A : never
type ResultOf<F> = F extends (...args: never[]) => infer R ? R : never

/** An application's commands under model C. */
export type Calls<C> = {
  readonly [K in keyof C]: (...args: ArgumentsOf<C[K]>) => Promise<FinalOf<ResultOf<C[K]>>>
}

/** An application's commands under model B. */
export type ConcatCalls<C> = {
  readonly [K in keyof C]: (...args: ArgumentsOf<C[K]>) => Promise<Part<PartOf<ResultOf<C[K]>>>[]>
}

/** An application's commands under model A. */
export type DirectCalls<C> = {
  readonly [K in keyof C]: (...args: ArgumentsOf<C[K]>) => AsyncIterableIterator<Part<PartOf<ResultOf<C[K]>>>>
}

/** An application's commands under a model that gives them all one type of answer. */
export type ModelCalls<C, Answer> = {
  readonly [K in keyof C]: (...args: ArgumentsOf<C[K]>) => Promise<Answer>
}

/** A typed client. Each call runs exactly once, through any retry or failover. */
export interface Client<App extends ApplicationSource> {
  /** Model C: one value, joined by the command's `reduce`. */
  readonly call: Calls<CommandsOf<App>>
  /** Model B: every partition's result, in the order of the cluster file. */
  readonly concat: ConcatCalls<CommandsOf<App>>
  /**
   * Model A: each partition's result as it arrives. The call starts at once. It is complete, and
   * linearizable, only when the iteration ends: earlier parts are a preview.
   */
  readonly direct: DirectCalls<CommandsOf<App>>
  /** Model A without results: resolves when every destination has confirmed that it ran the command. */
  readonly confirm: ModelCalls<CommandsOf<App>, Confirmation[]>
  /** Calls under a model of your own, which the application lists in `models`. */
  using<Total, Answer>(model: ResponseModel<Total, Answer>): ModelCalls<CommandsOf<App>, Answer>
  /** The same connection with other options, such as a signal. */
  with(options: CallOptions): Client<App>
  /** Rejects what is still pending with `outcome-unknown`, and frees the connection. */
  close(): Promise<void>
  [Symbol.asyncDispose](): Promise<void>
}
