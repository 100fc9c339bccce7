/** Reads and writes of records: the plain key-value workload, and YCSB A, B, C and F. */
import type { KeyPart } from '../../partitions/index.js'
import { makeRecord } from '../record.js'
import type { Testbed } from '../testbeds/testbed.js'
import { Book } from './book.js'
import type { Keyspace } from './keyspace.js'
import { type Caller, resultsOf, type Step, type Workload, type WorkloadContext } from './workload.js'

const READ_BACK_KEYS = 500

const datasetOf = (bytes: number): string => `records of ${bytes}`

/** Lets a workload of writes alone start on an empty cluster of one partition. */
export function skipLoading(testbed: Testbed, size: number, bytes: number): void {
  testbed.loaded = { name: datasetOf(bytes), size, data: new Book(size, bytes) }
}

export function loadRecords(keys: Keyspace, call: Caller, bytes: number): Promise<Book> {
  return keys.loadOnce(datasetOf(bytes), async () => {
    await keys.inStretches(bytes, (partition, from, to) =>
      call('fillRecords', keys.anchors[partition], from, to, bytes),
    )
    return new Book(keys.anchors.length * keys.size, bytes)
  })
}

/** With `swap`, a write also reads the value that it replaces. */
export function keyValue({ settings }: WorkloadContext, keys: Keyspace, swap = false): Workload {
  const { payloadBytes, readPercent, multiPercent, destinations } = settings
  let book: Book
  const lastWritten: number[] = []
  let writes = 0

  function read(slot: number): Step {
    const [key, floor] = [keys.key(slot), book.floorOf(slot)]
    return { name: 'get', args: [key], check: (value) => book.allows(slot, key[1], floor, value) }
  }

  function noteSent(slot: number, stamp: number): void {
    book.noteSent(slot, stamp)
    lastWritten[writes++ % READ_BACK_KEYS] = slot
  }

  function write(slot: number): Step {
    const [key, floor, stamp] = [keys.key(slot), book.floorOf(slot), book.newStamp()]
    noteSent(slot, stamp)
    return {
      name: swap ? 'swap' : 'put',
      args: [key, makeRecord(payloadBytes, key[1], stamp)],
      check(old) {
        book.noteAnswered(slot)
        return swap ? book.allows(slot, key[1], floor, old) : old === undefined
      },
    }
  }

  function readAll(anchors: KeyPart[], slots: number[], index: number): Step {
    const floors = slots.map((slot) => book.floorOf(slot))
    const check = (answer: unknown): boolean => {
      const found = resultsOf<{ anchor: KeyPart; value: unknown }[]>(settings, answer).flat()
      const valueAt = (place: number): unknown => found.find(({ anchor }) => anchor === anchors[place])?.value
      return slots.every((slot, place) => book.allows(slot, index, floors[place]!, valueAt(place)))
    }
    return { name: 'getAll', args: [anchors, index], check }
  }

  function writeAll(anchors: KeyPart[], slots: number[], index: number): Step {
    const stamp = book.newStamp()
    for (const slot of slots) noteSent(slot, stamp)
    const check = (answer: unknown): boolean => {
      for (const slot of slots) book.noteAnswered(slot)
      return resultsOf<number>(settings, answer).reduce((a, b) => a + b, 0) === slots.length
    }
    return { name: 'putAll', args: [anchors, index, makeRecord(payloadBytes, index, stamp)], check }
  }

  return {
    async setup(call) {
      book = await loadRecords(keys, call, payloadBytes)
    },
    next() {
      const [index, reading] = [keys.index(), keys.chance(readPercent)]
      if (!keys.chance(multiPercent)) return (reading ? read : write)(keys.slot(keys.partition(), index))
      const partitions = keys.partitions(destinations)
      const anchors = partitions.map((partition) => keys.anchors[partition]!)
      const slots = partitions.map((partition) => keys.slot(partition, index))
      return (reading ? readAll : writeAll)(anchors, slots, index)
    },
    async verify(call) {
      const steps = [...new Set(lastWritten)].map(read)
      const right = await Promise.all(steps.map(async (step) => step.check!(await call('get', ...step.args))))
      const lost = right.filter((each) => !each).length
      return lost === 0 ? [] : [`${lost} of the last ${steps.length} keys written hold the wrong value.`]
    },
  }
}
