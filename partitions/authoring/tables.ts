/** From the tables that a user declared to their checked form. */
import { compareText, messageOf } from '../../base/index.js'
import { LIMITS } from '../limits.js'
import { indexTableOf, listingTableOf } from '../own-tables.js'
import { type Key, storedKey } from '../routing/keys.js'
import { conflictClass, encodeClass } from '../routing/selectors.js'
import { checkOptions, demand, isObject, isPlainFunction } from './checks.js'
import { invalidApplication } from './decorators.js'
import type { TableHandle } from './table.js'

export interface IndexDescription {
  readonly name: string
  /** The name of the table that holds its entries, and what their stored keys start with. */
  readonly table: string
  readonly prefix: string
  readonly unique: boolean
  readonly keyOf: (value: unknown, key: Key) => unknown
}

export interface TableDescription {
  readonly name: string
  /** What its stored keys start with. */
  readonly prefix: string
  /** The encoded conflict class through which it is reached, if not by key. */
  readonly class: string | undefined
  /** In the order of their names. */
  readonly indexes: readonly IndexDescription[]
  /** What the stored keys of its rows' listings start with. */
  readonly listingPrefix: string
}

const NAME = /^[ -~]{1,64}$/

function describeIndex(owner: string, name: string, options: unknown): IndexDescription {
  demand(
    NAME.test(name),
    `The index name ${JSON.stringify(name)} must be 1 to 64 printable ASCII characters.`,
  )
  const what = `the index ${name} of the table ${owner}`
  const { key, unique = false } = checkOptions(what, options, ['key', 'unique'])
  demand(isPlainFunction(key), `\`key\` of ${what} must be a plain function from a row's value to a key.`)
  demand(typeof unique === 'boolean', `\`unique\` of ${what} must be true or false.`)
  const table = indexTableOf(owner, name, unique)
  return { name, table, prefix: storedKey(table, ''), unique, keyOf: key as IndexDescription['keyOf'] }
}

function describeIndexes({ name, options: { indexes = {} } = {} }: TableHandle): IndexDescription[] {
  demand(
    isObject(indexes) && !Array.isArray(indexes),
    `\`indexes\` of the table ${name} must be an object, such as { email: { key: (value) => value.email } }.`,
  )
  const names = Object.keys(indexes).sort(compareText)
  demand(names.length <= LIMITS.indexes, `The table ${name} has over ${LIMITS.indexes} indexes.`)
  return names.map((index) => describeIndex(name, index, indexes[index]))
}

function describeClass({ name, options }: TableHandle): string | undefined {
  if (options?.class === undefined) return undefined
  const named = typeof options.class === 'string' ? conflictClass(options.class) : options.class
  demand(named?.selects === 'class', `\`class\` of the table ${name} must be a name or a conflictClass(...).`)
  try {
    return encodeClass(named)
  } catch (error) {
    throw invalidApplication(`\`class\` of the table ${name} is not valid. ${messageOf(error)}`)
  }
}

function describeTable(handle: TableHandle): TableDescription {
  const { name, options = {} } = handle
  demand(
    typeof name === 'string' && NAME.test(name),
    `The table name ${JSON.stringify(name)} must be 1 to 64 printable ASCII characters.`,
  )
  checkOptions(`the table ${name}`, options, ['class', 'indexes'])
  const [encodedClass, indexes] = [describeClass(handle), describeIndexes(handle)]
  demand(
    encodedClass === undefined || indexes.length === 0,
    `The table ${name} has a class, so it cannot have indexes.`,
  )
  return {
    name,
    prefix: storedKey(name, ''),
    class: encodedClass,
    indexes,
    listingPrefix: storedKey(listingTableOf(name), ''),
  }
}

const indexNamesOf = ({ indexes }: TableDescription): string => indexes.map(({ table }) => table).join('\0')

/** In the order of their names. */
export function tablesOf(handles: readonly TableHandle[]): Map<string, TableDescription> {
  const tables = new Map<string, TableDescription>()
  for (const table of handles.map(describeTable).sort((a, b) => compareText(a.name, b.name))) {
    const same = tables.get(table.name) ?? table
    demand(
      same.class === table.class,
      `Two tables are named ${table.name}, with different classes. Rename one.`,
    )
    demand(
      indexNamesOf(same) === indexNamesOf(table),
      `Two tables are named ${table.name}, with different indexes. Rename one.`,
    )
    tables.set(table.name, table)
  }
  return tables
}
