/** What passes between a running body and the framework. */
import type { Key } from '../routing/keys.js'

/** The client that made a call. */
export interface Caller {
  /** Its public key, in hexadecimal. */
  readonly key: string
  /** Its name in the cluster file, if it is listed there. */
  readonly name: string | undefined
  readonly roles: readonly string[]
}

/** What a body may know beyond its arguments and tables. It is the same on every replica. */
export interface Context {
  /** When the command was ordered, in milliseconds since 1970. */
  readonly now: number
  /** The next number in [0, 1) of the command's own sequence. Replicas can foresee it: it is no secret. */
  readonly random: () => number
  readonly caller: Caller
  /** The group where the body is running. */
  readonly partition: string
  /** Whether that group holds the key. */
  readonly owns: (key: Key) => boolean
}

/** An effect with its input, or a command with its arguments. Make one with {@link action}. */
export interface Action {
  readonly target: unknown
  readonly args: readonly unknown[]
}

/** One step of a saga. */
export interface Step {
  readonly run: Action
  /** Reverses `run`. It is retried until it succeeds, and may be called when `run` never took effect. */
  readonly undo?: Action
}

/** Which part of a scan is wanted. */
export interface PageOptions<Cursor> {
  /** Goes from the last key to the first. */
  readonly reverse?: boolean | undefined
  /** At most this many rows. */
  readonly limit?: number | undefined
  /** Starts after this row, which is usually the last of the page before. It need not exist any more. */
  readonly after?: Cursor | undefined
}

/** A row's place in an index. */
export interface IndexCursor<K extends Key = Key> {
  readonly indexKey: Key
  readonly key: K
}
