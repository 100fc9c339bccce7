/**
 * The application behind every built-in workload. Replicas load this file as they would a user's.
 * A key is `[anchor, index]`, where the anchor picks the partition.
 */
import {
  application,
  command,
  context,
  type KeyPart,
  type KeyRange,
  multicast,
  range,
  type Reduced,
  Refusal,
  table,
} from 'byzgrove'
import { churn } from './churn.js'
import { makeRecord } from './record.js'

export type Cell = [anchor: KeyPart, index: number]
/** Each value seen, and how often. */
type Counts = Map<number, number>

const span = (anchor: KeyPart, from: number, to: number): KeyRange => range([anchor, from], [anchor, to])
const cells = (anchors: KeyPart[], index: number): Cell[] => anchors.map((anchor) => [anchor, index])
const owned = (anchors: KeyPart[]): KeyPart => anchors.find((anchor) => context().owns(anchor))!

function addCounts(parts: Counts[]): Counts {
  const sum: Counts = new Map()
  for (const part of parts) for (const [value, count] of part) sum.set(value, (sum.get(value) ?? 0) + count)
  return sum
}

@application({ name: 'bench', version: 1 })
export default class Bench {
  // A declared key covers every table, so a table for each workload would slow all the others.
  items = table<unknown>('items')

  @command({ writes: (anchor, from, to) => [span(anchor, from, to)] })
  fillRecords(anchor: KeyPart, from: number, to: number, bytes: number): void {
    for (let index = from; index < to; index++) this.items.set([anchor, index], makeRecord(bytes, index, 0))
  }

  @command({ writes: (anchor, from, values) => [span(anchor, from, from + values.length)] })
  fillNumbers(anchor: KeyPart, from: number, values: number[]): void {
    values.forEach((value, offset) => this.items.set([anchor, from + offset], value))
  }

  @command({ reads: (key) => [key] })
  get(key: Cell): unknown {
    return this.items.get(key)
  }

  @command({ writes: (key) => [key] })
  put(key: Cell, value: Uint8Array): void {
    this.items.set(key, value)
  }

  @command({ writes: (key) => [key] })
  swap(key: Cell, value: Uint8Array): unknown {
    const old = this.items.get(key)
    this.items.set(key, value)
    return old
  }

  @command({ reads: (anchor, from, to) => [span(anchor, from, to)] })
  scan(anchor: KeyPart, from: number, to: number): unknown[] {
    return Array.from(this.items.entries(span(anchor, from, to)), ([, value]) => value)
  }

  @multicast({ reads: (anchors, index) => cells(anchors, index), reduce: (parts) => parts.flat() })
  getAll(anchors: KeyPart[], index: number): { anchor: KeyPart; value: unknown }[] {
    const anchor = owned(anchors)
    return [{ anchor, value: this.items.get([anchor, index]) }]
  }

  /** Answers with how many partitions stored the value. */
  @multicast({
    writes: (anchors, index) => cells(anchors, index),
    reduce: (parts) => parts.reduce((a, b) => a + b, 0),
  })
  putAll(anchors: KeyPart[], index: number, value: Uint8Array): number {
    this.items.set([owned(anchors), index], value)
    return 1
  }

  @command({ writes: (from, to) => [from, to] })
  transfer(from: Cell, to: Cell, amount: number): void {
    const balance = this.items.get(from) as number
    if (balance < amount) throw new Refusal('insufficient-funds')
    this.items.set(from, balance - amount)
    this.items.set(to, (this.items.get(to) as number) + amount)
  }

  @multicast({
    reads: (anchors, count) => anchors.map((anchor) => span(anchor, 0, count)),
    reduce: addCounts,
    finish: (counts) => [...counts].flatMap(([value, count]) => (count > 1 ? [value] : [])),
  })
  duplicates(anchors: KeyPart[], count: number): Reduced<Counts, number[]> {
    return new Map(
      Array.from(this.items.entries(span(owned(anchors), 0, count)), ([, v]) => [v as number, 1]),
    )
  }

  /** Reads the whole list wherever the value is, so that every call costs the same. */
  @command({ reads: (anchor, count) => [span(anchor, 0, count)] })
  find(anchor: KeyPart, count: number, wanted: number): number {
    let [place, found] = [0, -1]
    for (const [, value] of this.items.entries(span(anchor, 0, count))) {
      if (value === wanted) found = place
      place++
    }
    return found
  }

  @command({ writes: (anchor, count) => [span(anchor, 0, count)] })
  findAndWrite(anchor: KeyPart, count: number, wanted: number): number {
    const found = this.find(anchor, count, wanted)
    this.items.set([anchor, found], wanted)
    return found
  }

  @command({ writes: (key) => [key] })
  compute(key: Cell, seed: number, rounds: number): number {
    const value = churn(seed, rounds)
    this.items.set(key, value)
    return value
  }
}
