import { expect } from 'vitest'
import type { Store } from '../../base/index.js'
import { type SavedCheckpoint, StateStore, type StateView } from '../../state/index.js'

export const END = '\u0100'
export const CERTIFICATE = Uint8Array.of(1, 2, 3)

export type Random = (below: number) => number

export function seeded(seed: number): Random {
  let state = Math.imul(seed + 1, 0x9e3779b1) || 1
  return (below) => {
    state ^= state << 13
    state ^= state >>> 17
    state ^= state << 5
    return (state >>> 0) % below
  }
}

/** Holds writes apart until they are synced, so that a crash can lose or tear any of them. */
export class TestDisk implements Store {
  readonly location = 'test.mdb'
  reads = 0
  private unsynced: [string, Uint8Array | undefined][] = []
  private settled = 0
  readonly current: Map<string, Uint8Array>

  constructor(
    private readonly defer: (task: () => void) => void,
    readonly durable = new Map<string, Uint8Array>(),
  ) {
    this.current = new Map(durable)
  }

  get bytes() {
    return [...this.current.values()].reduce((sum, value) => sum + value.length, 0)
  }

  get recordKeys() {
    return [...this.current.keys()].filter((key) => key.startsWith('n')).sort()
  }

  get(key: string) {
    this.reads++
    return this.current.get(key)
  }

  keys(from: string, to: string, limit: number) {
    return [...this.durable.keys()]
      .filter((key) => key >= from && key < to)
      .sort()
      .slice(0, limit)
  }

  put(key: string, value: Uint8Array) {
    this.current.set(key, value)
    this.unsynced.push([key, value])
  }

  remove(key: string) {
    this.current.delete(key)
    this.unsynced.push([key, undefined])
  }

  sync(done: () => void) {
    const upTo = this.settled + this.unsynced.length
    this.defer(() => {
      for (const [key, value] of this.unsynced.splice(0, upTo - this.settled)) {
        if (value) this.durable.set(key, value)
        else this.durable.delete(key)
      }
      this.settled = upTo
      done()
    })
  }

  /** What a power cut at this moment might leave. */
  afterCrash(random: Random) {
    const left = new Map(this.durable)
    for (const [key, value] of this.unsynced) {
      const fate = random(3)
      if (fate === 0) continue
      if (!value) left.delete(key)
      else left.set(key, fate === 1 ? value : value.subarray(0, random(value.length)))
    }
    return left
  }

  flip(key: string, at = 7) {
    const bytes = Uint8Array.from(this.current.get(key)!)
    bytes[at % bytes.length] ^= 0x10
    this.current.set(key, bytes)
    this.durable.set(key, bytes)
  }
}

export type Model = Map<string, Uint8Array>

/** A store, its disk, and a plain map of what it should hold. */
export class Machine {
  readonly tasks: (() => void)[] = []
  readonly damage: Error[] = []
  readonly disk: TestDisk
  readonly store: StateStore
  model: Model
  position: number

  constructor(
    options: {
      files?: Map<string, Uint8Array>
      model?: Model
      firstLane?: number
      cacheBytes?: number
      residentBytes?: number
    } = {},
  ) {
    const defer = (task: () => void) => void this.tasks.push(task)
    this.disk = new TestDisk(defer, options.files)
    this.model = new Map(options.model)
    this.store = new StateStore({
      disk: this.disk,
      defer,
      firstLane: options.firstLane ?? 0,
      cacheBytes: options.cacheBytes,
      residentBytes: options.residentBytes,
      onDamage: (error) => this.damage.push(error),
    })
    this.position = this.store.saved?.position ?? 0
  }

  set(key: string, value: Uint8Array | undefined) {
    this.store.set(key, value)
    if (value) this.model.set(key, value)
    else this.model.delete(key)
  }

  /** Writes keys `from` to `to` with values that depend on `round`. */
  fill(from: number, to: number, round = 0, size = 100) {
    for (let i = from; i < to; i++) this.set(keyOf(i), Buffer.alloc(size, `${i}/${round};`))
    return this
  }

  step() {
    const task = this.tasks.shift()
    task?.()
    return task !== undefined
  }

  drain() {
    while (this.step());
  }

  /** Lets time pass, and makes whatever was removed durable. */
  idle(ticks = 2) {
    for (let i = 0; i < ticks; i++) {
      this.store.tick()
      this.drain()
    }
    this.disk.sync(() => {})
    this.drain()
  }

  hash() {
    let roots: Uint8Array | undefined
    this.store.checkpoint(++this.position, (result) => (roots = result))
    this.drain()
    return roots!
  }

  save(): SavedCheckpoint {
    this.hash()
    this.store.commit(this.position, CERTIFICATE, () => {})
    this.drain()
    expect(this.store.saved?.position).toBe(this.position)
    return this.store.saved!
  }

  restart(options: { firstLane?: number; cacheBytes?: number } = {}) {
    return new Machine({ ...options, files: new Map(this.disk.durable), model: this.model })
  }
}

export const keyOf = (index: number) => `key/${String(index).padStart(7, '0')}`

export function expectContents(view: StateView, model: Model, from = '', to = END) {
  const entries = [...view.scan(from, to)]
  const keys = [...model.keys()].filter((key) => key >= from && key < to).sort()
  expect(entries.map(([key]) => key).join('\n')).toBe(keys.join('\n'))
  const wrong = entries.filter(([key, value]) => Buffer.compare(value, model.get(key)!) !== 0)
  expect(wrong.map(([key]) => key)).toEqual([])
  expect(Array.from(view.scan(from, to, true), ([key]) => key).join('\n')).toBe(keys.reverse().join('\n'))
}

export interface Source {
  readonly machine: Machine
  readonly delayTicks?: number
  /** Changes an answer, or drops it. */
  readonly alter?: (response: Uint8Array) => Uint8Array | undefined
}

/** Carries one machine's transfer over links that take whole ticks. */
export class Fetching {
  done = false
  ticks = 0
  receivedBytes = 0
  readonly asked: Record<string, number> = {}
  private inFlight: { at: number; peer: string; request: Uint8Array }[] = []

  constructor(
    readonly machine: Machine,
    readonly sources: Record<string, Source>,
  ) {}

  aim(target: SavedCheckpoint, distrust = false) {
    this.done = false
    this.machine.store.fetch(target, {
      peers: Object.keys(this.sources),
      distrust,
      send: (peer, request) => {
        this.asked[peer] = (this.asked[peer] ?? 0) + 1
        this.inFlight.push({ at: this.ticks + (this.sources[peer].delayTicks ?? 1), peer, request })
      },
      done: () => {
        this.done = true
        this.machine.position = target.position
      },
    })
    return this
  }

  tick(afterStep = () => {}) {
    while (this.machine.step()) afterStep()
    this.ticks++
    this.machine.store.tick()
    const due = this.inFlight.filter(({ at }) => at <= this.ticks)
    this.inFlight = this.inFlight.filter(({ at }) => at > this.ticks)
    for (const { peer, request } of due) {
      const { machine, alter = (response) => response } = this.sources[peer]
      const response = alter(machine.store.serve('fetcher', request)!)
      this.receivedBytes += response?.length ?? 0
      if (response) this.machine.store.receive(peer, response)
      afterStep()
    }
  }

  finish(afterStep = () => {}) {
    const limit = this.ticks + 2000
    while (!this.done && this.ticks < limit) this.tick(afterStep)
    expect(this.done).toBe(true)
    return this
  }
}
