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

  function read(row: number): Step {
    const [key, floor] = [keys.key(row), book.floorOf(row)]
    return { name: 'get', args: [key], check: (value) => book.allows(row, key[1], floor, value) }
  }

  function noteSent(row: number, stamp: number): void {
    book.noteSent(row, stamp)
    lastWritten[writes++ % READ_BACK_KEYS] = row
  }

  function write(row: number): Step {
    const [key, floor, stamp] = [keys.key(row), book.floorOf(row), book.newStamp()]
    noteSent(row, stamp)
    return {
      name: swap ? 'swap' : 'put',
      args: [key, makeRecord(payloadBytes, key[1], stamp)],
      check(old) {
        book.noteAnswered(row)
        return swap ? book.allows(row, key[1], floor, old) : old === undefined
      },
    }
  }

  function readAll(anchors: KeyPart[], rows: number[], index: number): Step {
    const floors = rows.map((row) => book.floorOf(row))
    const check = (answer: unknown): boolean => {
      const found = resultsOf<{ anchor: KeyPart; value: unknown }[]>(settings, answer).flat()
      const valueAt = (place: number): unknown => found.find(({ anchor }) => anchor === anchors[place])?.value
      return rows.every((row, place) => book.allows(row, index, floors[place]!, valueAt(place)))
    }
    return { name: 'getAll', args: [anchors, index], check }
  }

  function writeAll(anchors: KeyPart[], rows: number[], index: number): Step {
    const stamp = book.newStamp()
    for (const row of rows) noteSent(row, stamp)
    const check = (answer: unknown): boolean => {
      for (const row of rows) book.noteAnswered(row)
      return resultsOf<number>(settings, answer).reduce((a, b) => a + b, 0) === rows.length
    }
    return { name: 'putAll', args: [anchors, index, makeRecord(payloadBytes, index, stamp)], check }
  }

  return {
    async setup(call) {
      book = await loadRecords(keys, call, payloadBytes)
    },
    next() {
      const [index, reading] = [keys.index(), keys.chance(readPercent)]
      if (!keys.chance(multiPercent)) return (reading ? read : write)(keys.row(keys.partition(), index))
      const partitions = keys.partitions(destinations)
      const anchors = partitions.map((partition) => keys.anchors[partition]!)
      const rows = partitions.map((partition) => keys.row(partition, index))
      return (reading ? readAll : writeAll)(anchors, rows, index)
    },
    async verify(call) {
      const steps = [...new Set(lastWritten)].map(read)
      const right = await Promise.all(steps.map(async (step) => step.check!(await call('get', ...step.args))))
      const lost = right.filter((each) => !each).length
      return lost === 0 ? [] : [`${lost} of the last ${steps.length} keys written hold the wrong value.`]
    },
  }
}
