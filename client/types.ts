import type {
  ApplicationSource,
  CommandsOf,
  FinalOf,
  Key,
  KeyRange,
  PageOptions,
  PartOf,
  Table,
} from '../partitions/api.js'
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
  /**
   * Makes a call safe to repeat for a week, from any process with this client's key: a repeat gets the first answer, and
   * does not run. It is a text of up to 256 bytes, and is for one call of a `@command`.
   */
  readonly idempotencyKey?: string | undefined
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

/** One node's answer, from whatever it had applied. Nothing vouches for it. */
export interface Stale<Value> {
  readonly stale: true
  readonly value: Value
  /** The last batch that the node had applied. */
  readonly position: number
  /** That batch's time, in milliseconds since 1970. */
  readonly time: number
}

/** An application's single-partition reads, as one node answers them. */
export type StaleCalls<C> = {
  readonly [K in keyof C]: (...args: ArgumentsOf<C[K]>) => Promise<Stale<FinalOf<ResultOf<C[K]>>>>
}

/** Settings of {@link Client.prove}. */
export interface ProofOptions {
  /** Takes whatever checkpoint the node has. By default the group first takes a new one. */
  readonly stale?: boolean
  /** The only node to ask: a replica's id, or an observer's key. */
  readonly via?: string
}

/** What a key held in a checkpoint that a quorum signed. */
export interface Proven<Value> {
  readonly exists: boolean
  readonly value: Value | undefined
  readonly partition: string
  /** The position of the checkpoint in the partition's log. */
  readonly position: number
}

/** Settings of {@link Client.watch}. */
export interface WatchOptions {
  /** The cursor to go on after. By default the feed starts now. */
  readonly from?: string
}

/** One settled write. */
export interface Change<Value> {
  readonly partition: string
  readonly key: Key
  readonly value: Value | undefined
  readonly deleted: boolean
  /** Give it as `from` to go on after this change. */
  readonly cursor: string
}

/** Each partition's changes in order, with no gaps or repeats. */
export interface ChangeFeed<Value> extends AsyncIterableIterator<Change<Value>> {
  /** The cursor of the feed's start. Every write made after this resolves is in the feed. */
  readonly started: Promise<string>
}

/** Settings of {@link Client.snapshot}. */
export interface SnapshotOptions {
  /** How long the snapshot may go unused: from 1,000 to 3,600,000. It ends after about this long. The default is 60,000. */
  readonly leaseMs?: number
}

/** A timer that is waiting, or that has failed. */
export interface Timer {
  readonly id: Key
  readonly command: string
  readonly args: readonly unknown[]
  /** When it is next due, or last was, in milliseconds since 1970. */
  readonly atMs: number
  readonly everyMs: number | undefined
  /** False for one that does not repeat, and has failed. */
  readonly isWaiting: boolean
  /** How its last run failed, if it did. */
  readonly failure: { readonly code: string; readonly message: string; readonly atMs: number } | undefined
}

/** All tables of all partitions as they were at one moment. Reading it keeps no writer waiting. */
export interface Snapshot<App extends ApplicationSource> {
  /** Runs a command that only reads, as `call` and `concat` of the client do. */
  readonly call: Calls<CommandsOf<App>>
  readonly concat: ConcatCalls<CommandsOf<App>>
  /** A table's rows in key order, however many they are. It needs the role `observer`. */
  entries<Value = unknown, K extends Key = Key>(
    table: string | Table<Value, K>,
    range?: KeyRange,
    options?: PageOptions<K>,
  ): AsyncIterableIterator<[K, Value]>
  /** The timers in the order of their ids. It needs the role `observer`. */
  timers(range?: KeyRange, options?: PageOptions<Key>): AsyncIterableIterator<Timer>
  /** Ends it before its lease does. */
  close(): Promise<void>
  [Symbol.asyncDispose](): Promise<void>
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
  /** Reads of one partition that an observer, or else one replica, answers alone. */
  readonly stale: StaleCalls<CommandsOf<App>>
  /** Gets a key's value or absence from one untrusted node, with proof. It needs the role `observer`. */
  prove<Value = unknown>(
    table: string | Table<Value>,
    key: Key,
    options?: ProofOptions,
  ): Promise<Proven<Value>>
  /** Follows the writes to a table, or to a range of it. It needs the role `observer`. */
  watch<Value = unknown>(
    table: string | Table<Value>,
    range?: KeyRange,
    options?: WatchOptions,
  ): ChangeFeed<Value>
  /** Takes a snapshot, to read a large result or table in pages that agree with each other. */
  snapshot(options?: SnapshotOptions): Promise<Snapshot<App>>
  /** The same connection with other options, such as a signal. */
  with(options: CallOptions): Client<App>
  /** Rejects what is still pending with `outcome-unknown`, and frees the connection. */
  close(): Promise<void>
  [Symbol.asyncDispose](): Promise<void>
}
