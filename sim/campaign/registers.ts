/** The application that campaigns run. Each value depends on every write so far, and on their order. */
import {
  action,
  application,
  callOut,
  command,
  context,
  continueWith,
  effect,
  followUp,
  migration,
  multicast,
  range,
  Refusal,
  type Result,
  rowMigration,
  saga,
  table,
} from '../../partitions/api.js'
import type { StuckCause } from '../../partitions/index.js'
import { runningHost, suffer } from '../world/index.js'

export type Pairs = [key: number, value: number][]

/** For each of `keys`, those from `[key, from]` up to `[key, to]`, which lie in the same partition as it. */
export type Beside = [from: number, to: number, ...keys: number[]]

const rangesOf = ([from, to, ...keys]: Beside): ReturnType<typeof range>[] =>
  keys.map((key) => range([key, from], [key, to]))

export const mix = (value: number, tag: number): number => (value * 31 + tag) % 1_000_003
export const refusesSwap = (a: number, b: number, tag: number): boolean => (a + b + tag) % 5 === 0

/** A campaign answers in its place, and so never runs this. */
const echo = effect('echo', (tag: number) => tag, { timeoutMs: 1500 })

const joined = (parts: Pairs[]): Pairs => parts.flat()

/**
 * Each version stores a value in its own way, so a row that is migrated twice, or not at all, reads wrongly.
 * Version 2 has a migration, and version 3 a row migration. That of the last fails in one partition.
 */
export const VERSIONS = { first: 1, migrating: 2, sweeping: 3, failing: 4 } as const

export type Stored = number | { readonly value: number }

/** So that one command can still declare every key. */
const KEPT_PADDING = 8 * 1024
const OFFSET = 2_000_000

function storedAt(version: number, value: number): Stored {
  if (version === VERSIONS.first) return value
  return version === VERSIONS.migrating ? value + OFFSET : { value }
}

/** The version that wrote a row, and the value that it stands for. */
export function readStored(stored: Stored): { version: number; value: number } {
  const version =
    typeof stored === 'object' ? VERSIONS.sweeping : stored < OFFSET ? VERSIONS.first : VERSIONS.migrating
  return { version, value: valueAt(version, stored) }
}

export const isStoredAt = (version: number, stored: unknown): boolean =>
  typeof stored === typeof storedAt(version, 0)

function valueAt(version: number, stored: Stored): number {
  if (typeof stored === 'object') return stored.value
  return version === VERSIONS.first ? stored : stored - OFFSET
}

/** A class with further commands, and their part of the migration. */
export class MoreCommands {
  migrateMore(): void {}
}

/** Every command takes a tag first, which no other call has. */
export function registersAt(version: number, More = MoreCommands): new () => object {
  @application({ name: 'registers', version, effects: [echo] })
  class Registers extends More {
    values = table<Stored>('values')
    /** Written by what the model does not follow: chance, time, and hostile clients. */
    noise = table<unknown>('noise')

    @command({ reads: (_tag, keys) => keys })
    read(_tag: number, keys: number[]): Pairs {
      return keys.map((key) => [key, valueAt(version, this.values.get(key) ?? { value: 0 })])
    }

    @command({ writes: (_tag, keys) => keys })
    stir(tag: number, keys: number[]): Pairs {
      for (const [key, value] of this.read(tag, keys)) this.put(key, mix(value, tag))
      return this.read(tag, keys)
    }

    /** It refuses only after it has written, which must then be undone. */
    @command({ writes: (_tag, keys) => keys })
    swap(tag: number, keys: number[]): Pairs {
      const [a, b] = this.read(tag, keys).map(([, value]) => value) as [number, number]
      this.put(keys[0]!, mix(b, tag))
      this.put(keys[1]!, mix(a, tag))
      if (refusesSwap(a, b, tag)) throw new Refusal('unlucky')
      return this.read(tag, keys)
    }

    @multicast({ writes: (_tag, keys) => keys, reduce: joined })
    stirEach(tag: number, keys: number[]): Pairs {
      return this.stir(tag, keys.filter(owned))
    }

    @multicast({ reads: (_tag, keys) => keys, reduce: joined })
    readEach(tag: number, keys: number[]): Pairs {
      return this.read(tag, keys.filter(owned))
    }

    /** `keys` are consecutive. */
    @multicast({ reads: (_tag, keys) => [range(keys[0], keys.at(-1)! + 1)], reduce: joined })
    scan(_tag: number, keys: number[]): Pairs {
      const rows = [...this.values.entries(range(keys[0], keys.at(-1)! + 1))]
      return rows.map(([key, stored]) => [key as number, valueAt(version, stored)])
    }

    @multicast({ writes: (_tag, keys) => keys, reduce: joined })
    mark(tag: number, keys: number[], padding = ''): Pairs {
      const { now, caller } = context()
      const mark = [tag, version, now, context().random(), caller.key, padding.slice(0, KEPT_PADDING)]
      for (const key of keys.filter(owned)) this.noise.set(key, mark)
      return []
    }

    /** This and the next two claim keys that hold no register: see {@link Beside}. */
    @multicast({ writes: (_tag, [from, , ...keys]) => keys.map((key) => [key, from]) })
    markBeside(tag: number, [from, , ...keys]: Beside): void {
      for (const key of keys) if (context().owns([key, from])) this.noise.set([key, from], tag)
    }

    @multicast({ reads: (_tag, beside) => rangesOf(beside) })
    scanBeside(_tag: number, _beside: Beside): void {}

    @command({ writes: (_tag, beside) => rangesOf(beside) })
    holdBeside(_tag: number, _beside: Beside): void {}

    /** This and the next two end in one `stir`, by way of other commands. */
    @command({ reads: (_tag, keys) => keys.slice(-1), callsOut: true })
    viaEffect(tag: number, keys: number[]): Pairs {
      return callOut(echo, tag, this.afterEffect, tag, keys)
    }

    @command({ writes: (_tag, keys) => keys.slice(0, 2), callsOut: true })
    viaCommand(tag: number, keys: number[]): Pairs {
      followUp(this.mark, [tag, keys], { delayMs: tag % 300 })
      return continueWith(this.stirEach, tag, keys.slice(-1).concat(keys.slice(0, -1)))
    }

    @command({ reads: (_tag, keys) => keys.slice(0, 1), callsOut: true })
    viaSaga(tag: number, keys: number[]): Pairs {
      const first = [{ run: action(echo, tag), undo: action(this.mark, tag, keys) }]
      return saga([first, [{ run: action(this.stir, tag, keys) }]], this.afterSaga, tag, keys)
    }

    @command({ writes: (_result, _tag, keys) => keys, roles: [] })
    afterEffect(result: Result<number>, tag: number, keys: number[]): Pairs {
      if (result.ok && result.value !== tag) throw new Refusal('false-result')
      return this.stir(tag, keys)
    }

    @command({ roles: [] })
    afterSaga(result: Result<unknown[][]>, _tag: number, _keys: number[]): Pairs {
      if (!result.ok) throw new Refusal('compensated')
      return result.value[1]![0] as Pairs
    }

    /** This and the next three write first, which must leave no trace. */
    @command({ writes: (_tag, keys) => keys, maxSteps: 100_000 })
    runAway(tag: number, keys: number[]): void {
      for (;;) this.stir(tag, keys)
    }

    @command({ writes: (_tag, keys) => keys })
    wreck(tag: number, keys: number[], cause: StuckCause): void {
      this.stir(tag, keys)
      suffer(cause)
    }

    @multicast({ writes: (_tag, keys) => keys })
    wreckEach(tag: number, keys: number[], cause: StuckCause): void {
      this.wreck(tag, keys.filter(owned), cause)
    }

    @command({ writes: (_tag, keys, cause) => (suffer(cause), keys) })
    wreckDeclaring(tag: number, keys: number[], _cause: StuckCause): void {
      this.stir(tag, keys)
    }

    @multicast({ reads: (_tag, keys) => keys, reduce: ([cause]) => (suffer(cause!), cause!) })
    wreckReducing(_tag: number, _keys: number[], cause: StuckCause): StuckCause {
      return cause
    }

    @command({ writes: (_tag, keys) => keys })
    wreckSome(tag: number, keys: number[], cause: StuckCause, hosts: string[]): void {
      for (const key of keys) this.noise.set(key, tag)
      if (hosts.includes(runningHost()!)) suffer(cause)
    }

    @command({ writes: (_tag, keys) => keys })
    stray(_tag: number, keys: number[], hosts: string[]): void {
      for (const key of keys) this.noise.set(key, hosts.includes(runningHost()!))
    }

    put(key: number, value: number): void {
      this.values.set(key, storedAt(version, value))
    }
  }

  @application({ name: 'registers', version, effects: [echo] })
  class Migrating extends Registers {
    @migration
    migrate(): void {
      for (const [key, stored] of this.values.entries()) this.put(key as number, stored as number)
      this.migrateMore()
      if (version === VERSIONS.failing && owned(0)) throw new Refusal('cannot-migrate')
    }
  }

  @application({ name: 'registers', version, effects: [echo] })
  class Sweeping extends Registers {
    @rowMigration('values')
    migrateRow(key: number, stored: Stored): void {
      this.put(key, valueAt(version, stored))
    }
  }
  if (version === VERSIONS.first) return Registers
  return version === VERSIONS.sweeping ? Sweeping : Migrating
}

const owned = (key: number): boolean => context().owns(key)
