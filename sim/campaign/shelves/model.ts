/** What the shelves would answer if one machine ran them, one call at a time. */
import type { Model } from '../../linearizability/index.js'
import { COLOURS, type Slot, type Slots, stirred } from './commands.js'

/** `ring` is a timer's going off, which no client sees. */
export type ShelfCommand =
  | 'chase'
  | 'chaseLater'
  | 'rename'
  | 'lookUp'
  | 'recolour'
  | 'push'
  | 'pop'
  | 'arm'
  | 'disarm'
  | 'ring'
  | 'survey'

export interface ShelfInput {
  readonly name: ShelfCommand
  readonly tag: number
  /** The arguments after the tag. Those of `ring` are its timer's id, and the slot that it stirs. */
  readonly args: readonly number[]
}

export type ShelfOutput = Slots | 'not-unique' | 'empty'

interface Shelves {
  readonly slots: (Slot | undefined)[]
  readonly queue: number[]
  /** By id, the tag of the call that set it. */
  readonly timers: (number | undefined)[]
}

/** Changes `shelves`. */
function run({ slots, queue, timers }: Shelves, { name, tag, args }: ShelfInput): ShelfOutput {
  const [key, other] = args as [number, number]
  const put = (at: number, slot: Slot): Slots[number] => [at, (slots[at] = slot)]
  const stir = (at: number, by = tag): Slots[number] => put(at, stirred(slots[at], by))
  const where = (test: (slot: Slot) => boolean): Slots =>
    slots.flatMap((slot, at): Slots => (slot && test(slot) ? [[at, slot]] : []))
  switch (name) {
    case 'chase':
    case 'chaseLater':
      return [key, (slots[key]?.value ?? 0) % slots.length].map((at) => stir(at))
    case 'rename':
      if (where((slot) => slot.name === other).some(([at]) => at !== key)) return 'not-unique'
      return [put(key, { ...stirred(slots[key], tag), name: other })]
    case 'lookUp':
      return where((slot) => slot.name === key)
    case 'recolour': {
      const found = where((slot) => slot.colour === key).at(tag % 2 === 0 ? -1 : 0)
      return found ? [put(found[0], { ...stirred(found[1], tag), colour: (key + 1) % COLOURS })] : []
    }
    case 'push':
      queue.push(tag + 1, tag + 2)
      return [stir(key)]
    case 'pop':
      return queue.length === 0 ? 'empty' : [stir(key, queue.shift())]
    case 'arm':
      timers[key] = tag
      return []
    case 'disarm':
      if (timers[key] === undefined) return 'empty'
      timers[key] = undefined
      return []
    case 'ring':
      if (timers[key] !== tag) return []
      timers[key] = undefined
      return [stir(other)]
    case 'survey':
      return where(() => true)
  }
}

export function shelfModel(keyCount: number): Model<Shelves, ShelfInput, ShelfOutput> {
  const none = (): undefined[] => new Array<undefined>(keyCount).fill(undefined)
  return {
    initial: () => ({ slots: none(), queue: [], timers: none() }),
    step({ slots, queue, timers }, input) {
      const state = { slots: [...slots], queue: [...queue], timers: [...timers] }
      return { state, output: run(state, input) }
    },
    fingerprint: (state) => JSON.stringify(state),
    describe: ({ name, tag, args }, output) =>
      `${name}(${[tag, ...args].join(', ')}) -> ${JSON.stringify(output)}`,
  }
}
