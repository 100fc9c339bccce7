/** Replicated state: Merkle trees in lanes, checkpoints, state transfer and proofs. */
import type { Disk, StateDamagedError } from './disk.js'
import type { StateView, WritableState } from './view.js'
export * from './disk.js'
export * from './view.js'

export interface SavedCheckpoint {
  readonly position: number
  readonly roots: Uint8Array
  readonly certificate: Uint8Array
}
export const ROOTS_LIMIT = 512
export declare function differingLanes(a: Uint8Array, b: Uint8Array): string[]
export declare function verifyProof(
  roots: Uint8Array,
  key: string,
  proof: Uint8Array,
): { value: Uint8Array | undefined } | undefined
export declare class StateStore implements WritableState {
  constructor(options: {
    disk: Disk
    defer(task: () => void): void
    firstLane: number
    cacheBytes?: number
    onDamage(error: StateDamagedError): void
  })
  readonly saved: SavedCheckpoint | undefined
  readonly damage: StateDamagedError | undefined
  readonly dirtyBytes: number
  readonly backlog: number
  get(key: string): Uint8Array | undefined
  scan(from: string, to: string): Iterable<readonly [string, Uint8Array]>
  set(key: string, value: Uint8Array | undefined): void
  checkpoint(position: number, done: (roots: Uint8Array) => void): void
  commit(position: number, certificate: Uint8Array, done: () => void): void
  serve(peer: string, request: Uint8Array): Uint8Array | undefined
  fetch(
    target: SavedCheckpoint,
    options: {
      peers: readonly string[]
      send(peer: string, request: Uint8Array): void
      distrust: boolean
      done(): void
    },
  ): void
  receive(peer: string, response: Uint8Array): void
  tick(): void
  savedView(): StateView
  prove(key: string): Uint8Array
  pin(): { view: StateView; release(): void }
  stats(): { fetchedBytes: number; writtenBytes: number; checkpoints: number; cacheBytes: number }
  close(): void
}
