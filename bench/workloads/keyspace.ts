/** Spreads the built-in workloads' keys evenly over the partitions of any tree. */
import { type Cluster, partitionsOf } from '../../config/index.js'
import { encodeKey, type KeyPart } from '../../partitions/index.js'
import { Layout } from '../../wire/index.js'
import type { Testbed } from '../testbeds/testbed.js'
import type { Caller, WorkloadContext } from './workload.js'

const FILL_KEYS = 2000
const FILL_BYTES = 1024 * 1024
const FILLS_IN_FLIGHT = 4

/** For each partition, a first element of a key that it owns. */
export function anchorsOf(cluster: Cluster): KeyPart[] {
  const partitions = partitionsOf(cluster)
  if (cluster.partitioning === 'range') {
    const lowest = Math.min(0, ...partitions.map(({ from }) => (typeof from === 'number' ? from : 0)))
    return partitions.map(({ from }) => from ?? 2 * lowest - 1)
  }
  const { partitioner } = new Layout(cluster)
  return partitions.map(({ name }) => {
    let anchor = 0
    while (partitioner.ownerOfKey(encodeKey(anchor)) !== name) anchor++
    return anchor
  })
}

export class Keyspace {
  readonly anchors: readonly KeyPart[]
  /** Keys in each partition. */
  readonly size: number
  readonly index: () => number
  private readonly order: number[]

  constructor(
    private readonly testbed: Testbed,
    private readonly context: WorkloadContext,
  ) {
    const { keys } = context.settings
    this.anchors = anchorsOf(testbed.cluster)
    this.size = Math.ceil(keys / this.anchors.length)
    this.index = context.sampler(this.size)
    this.order = this.anchors.map((_, partition) => partition)
  }

  chance(percent = 0): boolean {
    return percent > 0 && this.context.random() * 100 < percent
  }

  partition(): number {
    return Math.floor(this.context.random() * this.anchors.length)
  }

  /** Different partitions, picked evenly. */
  partitions(count: number): number[] {
    const { order } = this
    for (let place = 0; place < count; place++) {
      const other = place + Math.floor(this.context.random() * (order.length - place))
      const picked = order[other]!
      order[other] = order[place]!
      order[place] = picked
    }
    return order.slice(0, count)
  }

  /** A key's place among all keys. */
  row(partition: number, index: number): number {
    return partition * this.size + index
  }

  key(row: number): [KeyPart, number] {
    return [this.anchors[Math.floor(row / this.size)]!, row % this.size]
  }

  /** Runs `use` on every stretch of keys, a few at a time. */
  async inStretches(
    valueBytes: number,
    use: (partition: number, from: number, to: number) => Promise<unknown>,
  ): Promise<void> {
    const length = Math.max(1, Math.min(FILL_KEYS, Math.floor(FILL_BYTES / valueBytes)))
    const { size, anchors } = this
    let next = 0
    const work = async (): Promise<void> => {
      while (next < Math.ceil(size / length) * anchors.length) {
        const [partition, from] = [next % anchors.length, Math.floor(next++ / anchors.length) * length]
        await use(partition, from, Math.min(size, from + length))
      }
    }
    await Promise.all(Array.from({ length: FILLS_IN_FLIGHT }, work))
  }

  fillNumbers(call: Caller, valueOf: (partition: number, index: number) => number): Promise<void> {
    return this.inStretches(8, (partition, from, to) => {
      const values = Array.from({ length: to - from }, (_, offset) => valueOf(partition, from + offset))
      return call('fillNumbers', this.anchors[partition], from, values)
    })
  }

  /** A first call at a group costs an extra round. Pairs of neighbours enter at every inner group. */
  openSessions(call: Caller): Promise<unknown> {
    const { anchors } = this
    const pairs = anchors.slice(1).map((anchor, place) => [anchors[place], anchor])
    return Promise.all(
      [...anchors.map((anchor) => [anchor]), ...pairs].map((some) => call('getAll', some, -1)),
    )
  }

  /** Runs `load`, unless the cluster still holds what it loaded under this name. */
  async loadOnce<T>(name: string, load: () => Promise<T>): Promise<T> {
    const { size } = this
    if (this.testbed.loaded?.name !== name || this.testbed.loaded.size !== size) {
      this.forget()
      this.testbed.loaded = { name, size, data: await load() }
    }
    return this.testbed.loaded.data as T
  }

  forget(): void {
    this.testbed.loaded = undefined
  }
}
