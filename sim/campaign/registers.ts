/** The application that campaigns run. Each value depends on every write so far, and on their order. */
import { application, command, context, multicast, range, Refusal, table } from '../../partitions/api.js'

export type Pairs = [key: number, value: number][]

export const mix = (value: number, tag: number): number => (value * 31 + tag) % 1_000_003
export const refusesSwap = (a: number, b: number, tag: number): boolean => (a + b + tag) % 5 === 0

const joined = (parts: Pairs[]): Pairs => parts.flat()

/** Every command takes a tag first, which no other call has. */
export function registersAt(version: number): new () => object {
  @application({ name: 'registers', version })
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
  }
  return Registers
}

const owned = (key: number): boolean => context().owns(key)
