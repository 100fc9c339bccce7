/** The plain function API, and the types that it shares with the decorators. */
import type { StandardSchemaV1 } from '@standard-schema/spec'
import type { Declaration } from '../routing/selectors.js'

/** Any function. */
export type Method = (...args: never[]) => unknown

declare const reduced: unique symbol

interface Reduction<Part, Final> {
  readonly [reduced]?: { readonly part: Part; readonly final: Final }
}

/**
 * The return type of a `@multicast` whose `finish` changes the type. The body returns a plain `Part`,
 * and `client.call` resolves to `Final`.
 */
export type Reduced<Part, Final> = (Part & Reduction<Part, Final>) | Extract<Part, null | undefined>

type Unwrap<R, Side extends 'part' | 'final'> = [R] extends [null | undefined]
  ? R
  : typeof reduced extends keyof NonNullable<R>
    ? NonNullable<NonNullable<R>[typeof reduced]> extends Record<Side, infer T>
      ? T
      : R
    : R

/** What one partition returns, given the return type of a method. */
export type PartOf<R> = Unwrap<R, 'part'>

/** What the caller gets after `reduce` and `finish`, given the return type of a method. */
export type FinalOf<R> = Unwrap<R, 'final'>

/** A Standard Schema over the tuple of arguments, or an array of one for each argument. */
export type ArgumentsSchema = StandardSchemaV1 | readonly StandardSchemaV1[]

/** What a `@command` touches, and who may call it. */
export interface CommandOptions<M extends Method> {
  /** The keys, ranges and conflict classes that the body reads. A pure function of the arguments. */
  readonly reads?: (...args: Parameters<M>) => readonly Declaration[]
  /** Those that it writes, and may also read. */
  readonly writes?: (...args: Parameters<M>) => readonly Declaration[]
  /** Checks the arguments. Replicas run it, since callers may be hostile. */
  readonly args?: ArgumentsSchema
  /** The caller needs one of these roles. Left out, any client may call. Empty, only other commands may. */
  readonly roles?: readonly string[]
  /** Lets the body of a `@command`, or a `finish`, use `callOut`, `continueWith`, `followUp` and `saga`. */
  readonly callsOut?: boolean
  /** How many steps the body may take, in place of the cluster's `maxSteps`. More steps also give it more time. */
  readonly maxSteps?: number
  /** For a `@command` only: lets the body touch any key. `reads` and `writes` are then a first guess, which saves tries. */
  readonly discover?: boolean
}

/** The options of a `@command`, and how the partitions' results are joined. */
export interface MulticastOptions<M extends Method> extends CommandOptions<M> {
  /** A multicast is not atomic, so it cannot be tried again with further keys. */
  readonly discover?: never
  /** Joins results into one of the same type. It runs at every level, so any grouping must give the same. */
  readonly reduce?: (parts: PartOf<ReturnType<M>>[]) => PartOf<ReturnType<M>>
  /** Turns the reduced result into the caller's answer. It runs once, at the entry group. */
  readonly finish?: (total: PartOf<ReturnType<M>>) => FinalOf<ReturnType<M>>
}

/** Names an application, and lists what it uses beside its commands. */
export interface ApplicationOptions {
  readonly name: string
  /** A whole number from 1. Raise it whenever the code's behaviour changes. */
  readonly version: number
  /** Response models beyond the three built in. */
  readonly models?: readonly { readonly name: string }[]
  /** The outside requests that its commands may make. */
  readonly effects?: readonly { readonly name: string }[]
  /** Tables that are not created in a class field. */
  readonly tables?: readonly { readonly name: string }[]
}

/** What {@link defineCommand} and {@link defineMulticast} return. */
export interface CommandDefinition<M extends Method = Method> {
  readonly kind: 'command' | 'multicast'
  readonly options: object
  readonly body: M
}

type Commands = Readonly<Record<string, CommandDefinition>>

/** Migrates one row. It may touch only that row's key, in this table and in others. */
export type RowMigration = (key: never, value: never) => void

/** An application without a class. */
export interface ApplicationDefinition<C extends Commands = Commands> extends ApplicationOptions {
  readonly commands: C
  /** Runs at every partition, with everything writable, when this version takes effect. */
  readonly migration?: () => void
  /** By table. Each runs once for each of its rows after this version has taken effect, while calls go on. */
  readonly rowMigrations?: Readonly<Record<string, RowMigration>>
}

/** A class marked with `@application`, or the result of {@link defineApplication}. */
export type ApplicationSource = (new () => object) | ApplicationDefinition

/** From each command's name to its function type. For a class, that is every public method. */
export type CommandsOf<Source> = Source extends new () => infer Instance
  ? { [Name in keyof Instance as Instance[Name] extends Method ? Name & string : never]: Instance[Name] }
  : Source extends ApplicationDefinition<infer C>
    ? { [Name in keyof C]: C[Name]['body'] }
    : never

/** `@command` as a function: the body runs once and sees all its declared keys. */
export function defineCommand<M extends Method>(
  options: CommandOptions<NoInfer<M>>,
  body: M,
): CommandDefinition<M> {
  return { kind: 'command', options, body }
}

/** `@multicast` as a function: the body runs at each destination, over that partition's keys. */
export function defineMulticast<M extends Method>(
  options: MulticastOptions<NoInfer<M>>,
  body: M,
): CommandDefinition<M> {
  return { kind: 'multicast', options, body }
}

/** `@application` as a function. List every table that the commands use in `tables`. */
export function defineApplication<C extends Commands>(
  definition: ApplicationDefinition<C>,
): ApplicationDefinition<C> {
  return definition
}
