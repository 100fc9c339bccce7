/** Standard decorators. They only take notes, which `applicationOf` turns into a plain definition. */
import { ByzgroveError } from '../../base/index.js'
import type {
  ApplicationOptions,
  CommandOptions,
  Method,
  MulticastOptions,
  RowMigration,
} from './definition.js'

// Compilers give decorators a metadata object only if this symbol exists, and Node lacks it.
const METADATA = ((Symbol as { metadata?: symbol }).metadata ??= Symbol.for('Symbol.metadata'))
const NOTES = Symbol.for('byzgrove.notes.1')

export interface ClassNotes {
  options: ApplicationOptions | undefined
  readonly methods: Map<string, { readonly kind: 'command' | 'multicast'; readonly options: object }>
  migration: string | undefined
  /** The methods by table. Absent from notes that release 0.1.0 took. */
  readonly rowMigrations?: Map<string, string>
}

type Metadata = { [NOTES]?: ClassNotes }

export const invalidApplication = (message: string): ByzgroveError =>
  new ByzgroveError('invalid-application', message)

export function notesOf(type: object): ClassNotes | undefined {
  return (Reflect.get(type, METADATA) as Metadata | null | undefined)?.[NOTES]
}

function ownNotes(decorator: string, context: DecoratorContext, kind: 'class' | 'method'): ClassNotes {
  if (typeof context !== 'object' || typeof context?.kind !== 'string') {
    throw invalidApplication(
      `${decorator} is a standard decorator, but was compiled as a legacy one. ` +
        'Remove "experimentalDecorators" from tsconfig.json.',
    )
  }
  if (context.kind !== kind)
    throw invalidApplication(`${decorator} goes on a ${kind}, not on a ${context.kind}.`)
  const metadata = context.metadata as Metadata | undefined
  if (!metadata)
    throw invalidApplication(`${decorator} needs decorator metadata. Use TypeScript 5.2 or later.`)
  if (!Object.hasOwn(metadata, NOTES)) {
    // A subclass inherits commands, but migrations belong to one version.
    metadata[NOTES] = {
      options: undefined,
      methods: new Map(metadata[NOTES]?.methods),
      migration: undefined,
      rowMigrations: new Map(),
    }
  }
  return metadata[NOTES]!
}

function nameOf(decorator: string, context: ClassMethodDecoratorContext): string {
  if (typeof context.name === 'string' && !context.static && !context.private) return context.name
  throw invalidApplication(
    `${decorator} cannot mark ${String(context.name)}. Use a method that has a plain name and is neither static nor #private.`,
  )
}

function requireOptions(decorator: string, options: unknown, extra: number): void {
  if (typeof options === 'function' || extra > 0) {
    throw invalidApplication(`${decorator} takes options. Write ${decorator}({ ... }).`)
  }
}

/** What `command(...)` and `multicast(...)` return. */
export type MethodMarker<M extends Method> = (method: M, context: ClassMethodDecoratorContext) => void

function marker(kind: 'command' | 'multicast', options: object, extra: number): MethodMarker<Method> {
  requireOptions(`@${kind}`, options, extra)
  return (_method, context) => {
    ownNotes(`@${kind}`, context, 'method').methods.set(nameOf(`@${kind}`, context), { kind, options })
  }
}

/** Marks the class that a cluster replicates. Each run gets a fresh instance, made with no arguments. */
export function application(
  options: ApplicationOptions,
): (type: new () => object, context: ClassDecoratorContext) => void {
  requireOptions('@application', options, 0)
  return (_type, context) => {
    ownNotes('@application', context, 'class').options = options ?? {}
  }
}

/** Marks a method that runs once and atomically, whichever partitions hold its declared keys. */
export function command<M extends Method>(
  options: CommandOptions<M> = {},
  ...extra: never[]
): MethodMarker<M> {
  return marker('command', options, extra.length)
}

/**
 * Marks a method that runs at each partition that holds a declared key, over that partition's keys alone.
 * If it declares no key, it runs at all of them.
 */
export function multicast<M extends Method>(
  options: MulticastOptions<M> = {},
  ...extra: never[]
): MethodMarker<M> {
  return marker('multicast', options, extra.length)
}

/** Marks the method that runs at every partition, with everything writable, when this version takes effect. */
export function migration(method: () => void, context: ClassMethodDecoratorContext): void {
  if (method === undefined)
    throw invalidApplication('@migration takes no options. Write it without brackets.')
  const notes = ownNotes('@migration', context, 'method')
  const name = nameOf('@migration', context)
  if (notes.migration !== undefined) {
    throw invalidApplication(`Both ${notes.migration} and ${name} are marked @migration. Keep one.`)
  }
  notes.migration = name
}

/**
 * Marks a method that is given the key and value of each row of a table, a few at a time, after this version has
 * taken effect. Calls go on meanwhile, so it and the commands must tell old rows from new ones.
 */
export function rowMigration(table: string): MethodMarker<RowMigration> {
  if (typeof table !== 'string')
    throw invalidApplication("@rowMigration takes a table's name. Write @rowMigration('accounts').")
  return (_method, context) => {
    const marked = ownNotes('@rowMigration', context, 'method').rowMigrations!
    const name = nameOf('@rowMigration', context)
    if (marked.has(table))
      throw invalidApplication(
        `Both ${marked.get(table)} and ${name} migrate the rows of ${table}. Keep one.`,
      )
    marked.set(table, name)
  }
}
