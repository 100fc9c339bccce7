/** From what a user wrote to the checked form that replicas and clients work with. */
import { hasLoneSurrogate } from '../../codec/index.js'
import { Guard } from '../execution/guard.js'
import { Instances } from '../execution/instances.js'
import { running } from '../execution/running.js'
import { LIMITS } from '../limits.js'
import type { Key } from '../routing/keys.js'
import { checkOptions, demand, isObject, isPlainFunction } from './checks.js'
import { invalidApplication, notesOf } from './decorators.js'
import type { ApplicationDefinition, ArgumentsSchema, CommandDefinition, Method } from './definition.js'
import type { Effect } from './outside.js'
import { ownOperations } from './own-operations.js'
import { ROW_MIGRATION, rowBody } from './row-migration.js'
import { isTable, type TableHandle } from './table.js'
import { type TableDescription, tablesOf } from './tables.js'

type Callable = (...args: unknown[]) => unknown

/** The name of the operation that runs the `@migration` method. No command can have it. */
export const MIGRATION = '@migration'

export interface Operation {
  readonly name: string
  readonly kind: 'command' | 'multicast'
  /** `undefined` lets anyone call. The migration's list is empty, so nobody may. */
  readonly roles: readonly string[] | undefined
  readonly callsOut: boolean
  readonly discover: boolean
  readonly maxSteps?: number
  readonly schema?: ArgumentsSchema
  readonly reads?: Callable
  readonly writes?: Callable
  readonly reduce?: (parts: unknown[]) => unknown
  readonly finish?: (total: unknown) => unknown
  readonly body: Callable
  /** False for an `async` or generator function, which is never started. */
  readonly synchronous: boolean
}

export interface Application {
  readonly name: string
  readonly version: number
  readonly models: readonly { readonly name: string }[]
  readonly effects: ReadonlyMap<string, Effect>
  readonly operations: ReadonlyMap<string, Operation>
  /** In the order of their names. */
  readonly tables: ReadonlyMap<string, TableDescription>
  /** The names of the tables that hold its indexes. */
  readonly indexes: ReadonlySet<string>
  /** The tables whose rows this version migrates, in the order of their names. */
  readonly migratedTables: readonly TableDescription[]
  /** Absent under the plain API. */
  readonly instances: Instances | undefined
}

const APPLICATION_OPTIONS = ['name', 'version', 'models', 'effects', 'tables']
const SHARED_OPTIONS = ['reads', 'writes', 'args', 'roles', 'callsOut', 'maxSteps']
const COMMAND_OPTIONS = [...SHARED_OPTIONS, 'discover']
const MULTICAST_OPTIONS = [...SHARED_OPTIONS, 'reduce', 'finish']

const isName = (value: unknown): value is string =>
  typeof value === 'string' &&
  value !== '' &&
  !hasLoneSurrogate(value) &&
  Buffer.byteLength(value) <= LIMITS.nameBytes

const isSchema = (value: unknown): boolean =>
  isObject(value) && isObject(value['~standard']) && typeof value['~standard'].validate === 'function'

const isListOf = (value: unknown, test: (item: unknown) => boolean): boolean =>
  Array.isArray(value) && value.every(test)

function operationOf(name: string, definition: CommandDefinition): Operation {
  const { kind, body } = definition ?? {}
  demand(
    (kind === 'command' || kind === 'multicast') && typeof body === 'function',
    `Make ${name} with defineCommand(options, body) or defineMulticast(options, body).`,
  )
  const known = kind === 'command' ? COMMAND_OPTIONS : MULTICAST_OPTIONS
  const {
    args,
    roles,
    callsOut = false,
    discover = false,
    maxSteps,
    ...functions
  } = checkOptions(`the ${kind} ${name}`, definition.options, known)
  for (const [option, value] of Object.entries(functions)) {
    demand(value === undefined || typeof value === 'function', `\`${option}\` of ${name} must be a function.`)
  }
  demand(
    args === undefined || isSchema(args) || isListOf(args, isSchema),
    `\`args\` of ${name} must be a Standard Schema, such as a zod tuple, or an array of one for each argument.`,
  )
  demand(roles === undefined || isListOf(roles, isName), `\`roles\` of ${name} must be an array of names.`)
  const { reads, writes, reduce, finish } = functions as Record<string, Callable | undefined>
  demand(reduce || !finish, `${name} has \`finish\` but no \`reduce\` to give it a total. Add \`reduce\`.`)
  demand(typeof callsOut === 'boolean', `\`callsOut\` of ${name} must be true or false.`)
  demand(typeof discover === 'boolean', `\`discover\` of ${name} must be true or false.`)
  demand(
    maxSteps === undefined || (Number.isSafeInteger(maxSteps) && (maxSteps as number) >= 1),
    `\`maxSteps\` of ${name} must be a whole number from 1.`,
  )
  demand(
    !callsOut || kind === 'command' || finish,
    `${name} is a multicast, so it can call out only from a \`finish\`.`,
  )
  return {
    name,
    kind,
    callsOut,
    discover,
    maxSteps: maxSteps as number | undefined,
    roles: roles as readonly string[] | undefined,
    schema: args as ArgumentsSchema | undefined,
    reads,
    writes,
    reduce,
    finish,
    body: body as Callable,
    synchronous: isPlainFunction(body),
  }
}

function effectsOf(owner: string, listed: unknown): Map<string, Effect> {
  demand(
    isListOf(listed, (each) => isObject(each) && isName(each.name) && typeof each.perform === 'function'),
    `\`effects\` of ${owner} must be an array of what effect(name, perform) returns.`,
  )
  const effects = new Map<string, Effect>()
  for (const each of listed as Effect[]) {
    const { name, timeoutMs } = each
    demand(!effects.has(name), `Two effects are named ${name}. Rename one.`)
    demand(
      Number.isInteger(timeoutMs) && timeoutMs >= 1 && timeoutMs <= LIMITS.delayMs,
      `\`timeoutMs\` of the effect ${name} must be a whole number from 1 to ${LIMITS.delayMs}.`,
    )
    effects.set(name, each)
  }
  return effects
}

function rowOperationsOf(
  owner: string,
  listed: unknown,
  tables: ReadonlyMap<string, TableDescription>,
): Operation[] {
  const malformed = `\`rowMigrations\` of ${owner} must be an object with a function for each table.`
  demand(typeof listed === 'object' && listed !== null, malformed)
  return Object.entries(listed).map(([table, migrate]) => {
    demand(typeof migrate === 'function', malformed)
    demand(tables.has(table), `${owner} migrates the rows of ${table}, and has no such table.`)
    demand(
      isPlainFunction(migrate),
      `The row migration of ${table} is async or a generator. Make it a plain method.`,
    )
    const body = rowBody(table, migrate as Callable)
    // Only a `@command` can keep indexes, and only a `@multicast` reaches each partition's own copy of a class table.
    const mayIndex =
      tables.get(table)!.class === undefined && [...tables.values()].some(({ indexes }) => indexes.length > 0)
    const options = { roles: [], writes: (key: Key): Key[] => [key] }
    return operationOf(ROW_MIGRATION + table, { kind: mayIndex ? 'command' : 'multicast', options, body })
  })
}

function assemble(
  definition: ApplicationDefinition,
  found: TableHandle[],
  instances?: Instances,
): Application {
  const { name, version, models = [], tables = [], commands, migration, rowMigrations = {} } = definition
  demand(isName(name), `The application needs a \`name\` of 1 to ${LIMITS.nameBytes} bytes.`)
  demand(Number.isSafeInteger(version) && version >= 1, `${name} needs a \`version\`: a whole number from 1.`)
  demand(
    isListOf(models, (model) => isObject(model) && isName(model.name)),
    `\`models\` of ${name} must be an array of response models.`,
  )
  demand(isListOf(tables, isTable), `\`tables\` of ${name} must be an array of what table(...) returns.`)
  const operations = new Map<string, Operation>()
  for (const [command, each] of Object.entries(commands)) {
    demand(
      isName(command) && !command.startsWith('@'),
      `The command name ${JSON.stringify(command)} must be 1 to ${LIMITS.nameBytes} bytes, and not start with @.`,
    )
    operations.set(command, operationOf(command, each))
  }
  demand(operations.size > 0, `${name} has no commands. Mark a method with @command or @multicast.`)
  if (migration !== undefined) {
    demand(typeof migration === 'function', `\`migration\` of ${name} must be a function.`)
    operations.set(
      MIGRATION,
      operationOf(MIGRATION, { kind: 'multicast', options: { roles: [] }, body: migration }),
    )
  }
  const described = tablesOf([...(tables as readonly TableHandle[]), ...found])
  for (const operation of rowOperationsOf(name, rowMigrations, described))
    operations.set(operation.name, operation)
  const migratedTables = [...described.values()].filter((table) => operations.has(ROW_MIGRATION + table.name))
  for (const [own, each] of Object.entries(ownOperations((command) => operations.get(command)?.body)))
    operations.set(own, operationOf(own, each))
  const effects = effectsOf(name, definition.effects ?? [])
  const indexes = new Set(
    [...described.values()].flatMap((table) => table.indexes.map((index) => index.table)),
  )
  return { name, version, models, effects, operations, tables: described, indexes, migratedTables, instances }
}

/** Builds the class under the guards, to find its tables wherever it keeps them. */
function inspect(type: new () => object): { instances: Instances; found: TableHandle[] } {
  const created: unknown[] = (running.created = [])
  const attempt = new Guard('The constructor').attempt(() => {
    const instances = new Instances(type)
    return { instances, fields: Object.values(instances.create()) as unknown[] }
  })
  running.created = undefined
  if (attempt.ok) {
    return {
      instances: attempt.value.instances,
      found: [...created, ...attempt.value.fields].filter(isTable),
    }
  }
  const { hint, message } = attempt.failure
  throw invalidApplication(`The class ${type.name} cannot be constructed: ${hint?.split('\n')[0] ?? message}`)
}

function applicationOfClass(type: new () => object): Application {
  const notes = notesOf(type)
  demand(
    notes?.options,
    `The class ${type.name} is not an application. Mark it with @application({ name, version }).`,
  )
  checkOptions('@application', notes.options, APPLICATION_OPTIONS)
  // Looked up on the class, so that an override or another decorator's wrapper is what runs.
  const method = (name: string): Method => Reflect.get(type.prototype as object, name) as Method
  const commands = Object.fromEntries(
    [...notes.methods].map(([name, note]) => [name, { ...note, body: method(name) }]),
  )
  const migration = notes.migration === undefined ? undefined : method(notes.migration)
  const rowMigrations = Object.fromEntries(
    [...(notes.rowMigrations ?? [])].map(([table, name]) => [table, method(name)]),
  )
  const { instances, found } = inspect(type)
  return assemble({ ...notes.options, commands, migration, rowMigrations }, found, instances)
}

const checked = new WeakMap<object, Application>()

/** Checks a decorated class or a plain definition. Throws `invalid-application`, naming the remedy. */
export function applicationOf(source: unknown): Application {
  demand(
    typeof source === 'function' || (isObject(source) && isObject(source.commands)),
    'Expected a class marked with @application, or the result of defineApplication({ name, version, commands }).',
  )
  let application = checked.get(source)
  if (application) return application
  if (typeof source === 'function') application = applicationOfClass(source as new () => object)
  else {
    checkOptions('defineApplication', source, [
      ...APPLICATION_OPTIONS,
      'commands',
      'migration',
      'rowMigrations',
    ])
    application = assemble(source as unknown as ApplicationDefinition, [])
  }
  checked.set(source, application)
  return application
}
