/**
 * What was written to each register, worked out by the sequential model from the order in which groups took their
 * commands. It owes nothing to any replica's state or feed, and so both can be held against it.
 */
import { BARRIER } from '../../../byzcast/index.js'
import { decodeValue, equalBytes } from '../../../codec/index.js'
import { decodeKey, KEYS_END, ROW_MIGRATION, splitStoredKey, storedKey } from '../../../partitions/index.js'
import type { StateView } from '../../../state/index.js'
import type { Ledger } from '../ledger.js'
import { type CommandName, type Input, registerModel } from '../register-model.js'
import { readStored, type Stored } from '../registers.js'
import { Violation } from '../violation.js'

export const TABLE = 'values'

/** The commands whose own bodies write that table, and what each is to the model. */
const WRITERS: ReadonlyMap<string, CommandName> = new Map([
  ['stir', 'stir'],
  ['stirEach', 'stirEach'],
  ['swap', 'swap'],
  ['afterEffect', 'stir'],
])

/** Each of these leaves a task, which ends in a write whatever the outside service says. */
const PROMISERS = ['viaEffect', 'viaCommand']

/** A position in the log of each of some groups. */
export type Positions = ReadonlyMap<string, number>

export interface Writer extends Input {
  /** Where each group on its route ordered it. */
  readonly positions: Map<string, number>
}

export interface Write {
  readonly writer: Writer
  readonly value: number
}

/** For each group, the first position that no correct replica has applied. */
export const endsOf = ({ logs }: Ledger): Positions =>
  new Map([...logs].map(([group, log]) => [group, log.length]))

/** For each register, its writes in order. */
export function writesOf(ledger: Ledger, initial: readonly number[]): Write[][] {
  const model = registerModel(initial.length)
  const writes = initial.map((): Write[] => [])
  let values = initial
  for (const writer of inOneOrder(writersOf(ledger))) {
    const { state, output } = model.step(values, writer)
    values = state
    if (output !== 'unlucky') for (const key of writer.keys) writes[key]!.push({ writer, value: state[key]! })
  }
  return writes
}

/** For each register, how often a row migration has taken it. */
export function rowMigrationsOf({ logs }: Ledger): Map<number, number> {
  const counts = new Map<number, number>()
  for (const { name, args } of [...logs.values()].flat(2)) {
    if (name !== ROW_MIGRATION + TABLE) continue
    const [key] = decodeValue(args) as [number]
    counts.set(key, (counts.get(key) ?? 0) + 1)
  }
  return counts
}

/** The tags of the calls that were bound to write when the backup with this mark had its turn. */
export function promisedBefore({ logs }: Ledger, mark: Uint8Array): number[] {
  return [...logs.values()].flatMap((log) => {
    const order = log.flat()
    const turn = order.findIndex(
      ({ name, args }) => name === BARRIER && equalBytes(args.subarray(0, mark.length), mark),
    )
    const promisers = order.slice(0, Math.max(turn, 0)).filter(({ name }) => PROMISERS.includes(name))
    return promisers.map(({ args }) => (decodeValue(args) as number[]).at(-2)!)
  })
}

/** The registers that a partition's state holds. */
export function valuesIn(state: StateView): [key: number, value: number][] {
  const prefix = storedKey(TABLE, '')
  return Array.from(state.scan(prefix, prefix + KEYS_END), ([key, stored]) => [
    decodeKey(splitStoredKey(key).key) as number,
    readStored(decodeValue(stored) as Stored).value,
  ])
}

function writersOf({ logs }: Ledger): Map<string, Writer[]> {
  const byTag = new Map<number, Writer>()
  const orders = new Map<string, Writer[]>()
  for (const [group, log] of logs) {
    const order: Writer[] = []
    log.forEach((commands, position) => {
      for (const command of commands) {
        const name = WRITERS.get(command.name)
        if (!name) continue
        const [tag, keys] = (decodeValue(command.args) as unknown[]).slice(-2) as [number, number[]]
        const writer = byTag.get(tag) ?? { name, tag, keys, positions: new Map<string, number>() }
        if (writer.positions.has(group))
          throw new Violation('exactly once', `${group} took two writes of call ${tag}`)
        byTag.set(tag, writer)
        writer.positions.set(group, position)
        order.push(writer)
      }
    })
    orders.set(group, order)
  }
  return orders
}

/** Takes, again and again, a command that is next in every group that ordered it. */
function* inOneOrder(orders: ReadonlyMap<string, readonly Writer[]>): Iterable<Writer> {
  const taken = new Map([...orders.keys()].map((group) => [group, 0]))
  const headOf = (group: string): Writer | undefined => orders.get(group)![taken.get(group)!]
  for (;;) {
    const heads = [...orders.keys()].flatMap((group) => headOf(group) ?? [])
    if (heads.length === 0) return
    const next = heads.find((head) => [...head.positions.keys()].every((group) => headOf(group) === head))
    if (!next)
      throw new Violation(
        'acyclic order',
        `calls ${heads.map(({ tag }) => tag).join(', ')} wait for each other`,
      )
    for (const group of next.positions.keys()) taken.set(group, taken.get(group)! + 1)
    yield next
  }
}
