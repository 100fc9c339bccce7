/**
 * What some campaigns add to their application: commands that find their keys, indexes, a queue and timers. Each slot has
 * the key of a register, so these commands and the registers' wait for each other.
 */
import {
  cancel,
  command,
  continueWith,
  type IndexOptions,
  prefix,
  range,
  Refusal,
  schedule,
  table,
} from '../../../partitions/api.js'
import { mix, type MoreCommands, VERSIONS } from '../registers.js'

export interface Slot {
  readonly value: number
  /** No two slots have one name. */
  readonly name: number | undefined
  readonly colour: number
}

export type Slots = [key: number, slot: Slot][]

export const COLOURS = 2
/** A queue of a few items is then too large to be sent unasked, so its readers fetch. */
const PADDING = '.'.repeat(2500)
export const QUEUE = [0, 'queue'] as const

export const EMPTY_SLOT: Slot = { value: 0, name: undefined, colour: 0 }
export const stirred = (slot: Slot = EMPTY_SLOT, tag: number): Slot => ({
  ...slot,
  value: mix(slot.value, tag),
})

/**
 * The migration stores every colour otherwise, so that index must be built again. The version after adds an index, and
 * looks names up by that.
 */
export function shelvesAt(version: number): new () => MoreCommands {
  const shift = version === VERSIONS.first ? 0 : COLOURS
  const shown = (slot: Slot): Slot => ({ ...slot, colour: slot.colour - shift })
  const indexes: Record<string, IndexOptions<Slot, number>> = {
    name: { key: ({ name }) => name, unique: true },
    colour: { key: ({ colour }) => colour },
    ...(version >= VERSIONS.sweeping && {
      alias: { key: ({ name }) => (name === undefined ? name : [name, 'alias']) },
    }),
  }

  class Shelves {
    slots = table<Slot, number>('slots', { indexes })
    queue = table<[tag: number, padding: string], [...typeof QUEUE, number]>('queue')
    scribbles = table<number>('scribbles')

    /** Stirs a slot, and the one that its value points to. */
    @command({ discover: true })
    chase(tag: number, key: number, keyCount: number): Slots {
      const other = (this.slot(key)?.value ?? 0) % keyCount
      return [key, other].map((each) => this.stirSlot(tag, each))
    }

    @command({ callsOut: true, reads: (_tag, key) => [key] })
    chaseLater(tag: number, key: number, keyCount: number): Slots {
      return continueWith(this.chase, tag, key, keyCount)
    }

    @command({ writes: (_tag, key) => [key] })
    rename(tag: number, key: number, name: number): Slots {
      return [this.putSlot(key, { ...stirred(this.slot(key), tag), name })]
    }

    @command({ discover: true })
    lookUp(_tag: number, name: number): Slots {
      const found = 'alias' in indexes ? this.slots.by('alias', prefix(name)) : this.slots.by('name', name)
      return Array.from(found, ([key, slot]) => [key, shown(slot)])
    }

    /** Gives the first or the last slot of a colour the next colour. */
    @command({ discover: true })
    recolour(tag: number, colour: number): Slots {
      const [found] = this.slots.by('colour', colour + shift, { limit: 1, reverse: tag % 2 === 0 })
      return found
        ? [this.putSlot(found[0], { ...stirred(shown(found[1]), tag), colour: (colour + 1) % COLOURS })]
        : []
    }

    @command({ discover: true, writes: (_tag, key) => [key] })
    push(tag: number, key: number): Slots {
      const [last] = this.queue.entries(prefix(...QUEUE), { reverse: true, limit: 1 })
      for (const place of [1, 2])
        this.queue.set([...QUEUE, (last?.[0][2] ?? 0) + place], [tag + place, PADDING])
      return [this.stirSlot(tag, key)]
    }

    @command({ discover: true })
    pop(_tag: number, key: number): Slots {
      const [first] = this.queue.entries(prefix(...QUEUE), { limit: 1 })
      if (!first) throw new Refusal('empty')
      this.queue.delete(first[0])
      return [this.stirSlot(first[1][0], key)]
    }

    /** The timer has the id `key`, and stirs the slot `other`. */
    @command({ writes: (_tag, key) => [key], callsOut: true })
    arm(tag: number, key: number, other: number, atMs: number): Slots {
      schedule(key, atMs, this.ring, [tag, other])
      return []
    }

    @command({ writes: (_tag, key) => [key], callsOut: true })
    disarm(_tag: number, key: number): Slots {
      if (!cancel(key)) throw new Refusal('empty')
      return []
    }

    @command({ writes: (_tag, key) => [key], roles: [] })
    ring(tag: number, key: number): void {
      this.stirSlot(tag, key)
    }

    @command({ reads: () => [range()] })
    survey(_tag: number): Slots {
      return Array.from(this.slots.entries(), ([key, slot]) => [key, shown(slot)])
    }

    /** For hostile clients. The model does not follow it. */
    @command({ discover: true })
    scribble(tag: number, key: number): void {
      this.scribbles.set(key, tag)
    }

    migrateMore(): void {
      for (const [key, slot] of this.slots.entries()) this.putSlot(key, slot)
    }

    slot(key: number): Slot | undefined {
      const stored = this.slots.get(key)
      return stored && shown(stored)
    }

    stirSlot(tag: number, key: number): Slots[number] {
      return this.putSlot(key, stirred(this.slot(key), tag))
    }

    putSlot(key: number, slot: Slot): Slots[number] {
      this.slots.set(key, { ...slot, colour: slot.colour + shift })
      return [key, slot]
    }
  }
  return Shelves
}
