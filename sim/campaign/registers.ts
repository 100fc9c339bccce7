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
  multicast,
  range,
  Refusal,
  type Result,
  saga,
  table,
} from '../../partitions/api.js'

export type Pairs = [key: number, value: number][]

export const mix = (value: number, tag: number): number => (value * 31 + tag) % 1_000_003
export const refusesSwap = (a: number, b: number, tag: number): boolean => (a + b + tag) % 5 === 0

/** A campaign answers in its place, and so never runs this. */
const echo = effect('echo', (tag: number) => tag, { timeoutMs: 1500 })

const joined = (parts: Pairs[]): Pairs => parts.flat()

/** Every command takes a tag first, which no other call has. */
export function registersAt(version: number): new () => object {
  @application({ name: 'registers', version, effects: [echo] })
  class Registers {
    values = table<number>('values')
    /** Written by what the model does not follow: chance, time, and hostile clients. */
    noise = table<unknown>('noise')

    @command({ reads: (_tag, keys) => keys })
    read(_tag: number, keys: number[]): Pairs {
      return keys.map((key) => [key, this.values.get(key) ?? 0])
    }

    @command({ writes: (_tag, keys) => keys })
    stir(tag: number, keys: number[]): Pairs {
      for (const [key, value] of this.read(tag, keys)) this.values.set(key, mix(value, tag))
      return this.read(tag, keys)
    }

    /** It refuses only after it has written, which must then be undone. */
    @command({ writes: (_tag, keys) => keys })
    swap(tag: number, keys: number[]): Pairs {
      const [a, b] = this.read(tag, keys).map(([, value]) => value) as [number, number]
      this.values.set(keys[0]!, mix(b, tag))
      this.values.set(keys[1]!, mix(a, tag))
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
      return [...this.values.entries(range(keys[0], keys.at(-1)! + 1))] as Pairs
    }

    @multicast({ writes: (_tag, keys) => keys, reduce: joined })
    mark(tag: number, keys: number[]): Pairs {
      const { now, caller } = context()
      const mark = [tag, version, now, context().random(), caller.key]
      for (const key of keys.filter(owned)) this.noise.set(key, mark)
      return []
    }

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
  }
  return Registers
}

const owned = (key: number): boolean => context().owns(key)
