/** Which application code is running on this thread. Every copy of the package shares the answer. */
import { ByzgroveError } from '../../base/index.js'
import type { Key } from '../routing/keys.js'
import type { KeyRange } from '../routing/selectors.js'
import type { CommandRequest } from './request.js'
import type { Action, Context, IndexCursor, PageOptions, Step } from './scope.js'

export interface NewTimer {
  readonly atMs: number
  readonly everyMs: number | undefined
  readonly request: CommandRequest
}

/** What a body may do, and nothing else may. */
export interface Body {
  get(table: string, key: Key): unknown
  has(table: string, key: Key): boolean
  set(table: string, key: Key, value: unknown): void
  delete(table: string, key: Key): boolean
  entries(
    table: string,
    range: KeyRange | undefined,
    options?: PageOptions<Key>,
  ): IterableIterator<[Key, unknown]>
  by(
    table: string,
    index: string,
    match: Key | KeyRange,
    options?: PageOptions<Key | IndexCursor>,
  ): IterableIterator<[Key, unknown]>
  schedule(id: Key, timer: NewTimer): void
  cancel(id: Key): boolean
  context(): Context
}

/** What the bodies of Byzgrove's own commands may do besides. */
export interface OwnBody extends Body {
  /** By stored key, which the command must have claimed. */
  readonly rows: {
    read(stored: string): Uint8Array | undefined
    write(stored: string, bytes: Uint8Array | undefined): void
  }
  /** Gives a row the entries that its table's indexes now call for. */
  reindex(table: string, key: Key): void
}

/** What a command that calls out may ask for. The first three give what it must then return. */
export interface Planner {
  callOut(request: Action, next: Action): unknown
  continueWith(next: Action): unknown
  saga(tiers: readonly (readonly Step[])[], next: Action): unknown
  followUp(command: Action, delayMs: number): void
  timerOf(command: Action, atMs: unknown, everyMs: unknown): NewTimer
}

export interface Scope {
  /** Names the running code in messages. */
  readonly what: string
  readonly body: Body | undefined
  readonly planner: Planner | undefined
  /** Throws, and fails the running code even if it catches the error. */
  fail(code: string, message: string): never
  /** Gives the meter more steps, or throws as `fail` does. Absent in release 0.1.0. */
  refill?(isAtTable: boolean): void
}

interface Running {
  scope: Scope | undefined
  /** Collects the tables that a class creates, while it is being inspected. */
  created: unknown[] | undefined
  /** Each guarded global function, and each guard, to its guard. */
  readonly wrappers: WeakMap<object, object>
}

const shared = globalThis as { [key: symbol]: Running | undefined }

export const running: Running = (shared[Symbol.for('byzgrove.running.1')] ??= {
  scope: undefined,
  created: undefined,
  wrappers: new WeakMap(),
})

export function currentBody(feature: string): Body {
  const { scope } = running
  if (scope?.body) return scope.body
  const message =
    `${feature} works only in the body of a command, while it runs: not in a constructor, a declaration, ` +
    'a validator or a reducer, and not after an await.'
  if (scope) scope.fail('outside-command', message)
  throw new ByzgroveError('outside-command', message)
}

export function currentPlanner(feature: string): Planner {
  const { scope } = running
  if (scope?.planner) return scope.planner
  const message =
    `${feature} works only in the body of a @command or the \`finish\` of a @multicast, ` +
    'and only if that is marked `callsOut: true`.'
  if (scope) scope.fail('invalid-call-out', message)
  throw new ByzgroveError('invalid-call-out', message)
}

/** Runs the host's own code from inside a body, where it may read the clock. */
export function unguarded<T>(action: () => T): T {
  const { scope } = running
  running.scope = undefined
  try {
    return action()
  } finally {
    running.scope = scope
  }
}
