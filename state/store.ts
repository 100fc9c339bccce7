/** A replica's state through its whole life: written, frozen, hashed, committed, served and fetched. */
import { assert, ByzgroveError, type Store } from '../base/index.js'
import { copyBytes, tryDecode } from '../codec/index.js'
import { Background, type Job } from './background.js'
import type { StateDamagedError } from './damage.js'
import { History, RETENTION_LIMITS, type Version } from './history.js'
import { decodeRoots, EMPTY_LANES, encodeRoots, type LaneRoots } from './lanes.js'
import { LiveState } from './live-state.js'
import { copyCheckpoint, Manifest, type SavedCheckpoint } from './manifest.js'
import type { Load } from './node.js'
import { makeProof } from './proof.js'
import { RecordStore } from './records.js'
import { DEFAULT_RESIDENT_BYTES, Spill } from './spill.js'
import { Transfer } from './transfer.js'
import { answer, namesLanes, requestCodec } from './transfer-messages.js'
import { viewOf } from './tree.js'
import type { StateView, WritableState } from './view.js'

const DEFAULT_CACHE_BYTES = 32 * 1024 * 1024
const STALLED_TICKS = 20

export interface StateStoreOptions {
  readonly disk: Store
  /** Runs one slice of background work in a later turn. */
  defer(action: () => void): void
  /** Any whole number. Replicas that are given different ones write different lanes at a time. */
  readonly firstLane: number
  readonly cacheBytes?: number
  /** How much of the values that no checkpoint has taken in stays in memory. */
  readonly residentBytes?: number
  /** Damage met in background work, which then stands still until a {@link StateStore.fetch}. */
  onDamage(error: StateDamagedError): void
}

export interface FetchOptions {
  readonly peers: readonly string[]
  send(peer: string, request: Uint8Array): void
  /** Check every local record before reusing it. Implied once any damage has been met. */
  readonly distrust: boolean
  done(): void
}

export interface StateStats {
  /** Bytes of records that came from peers and were needed. */
  readonly fetchedBytes: number
  /** Bytes of records put on disk, by checkpoints and transfers. */
  readonly writtenBytes: number
  /** Checkpoints hashed since opening. */
  readonly checkpoints: number
  readonly cacheBytes: number
  /** Bytes in memory of the values that no checkpoint has taken in. */
  readonly residentBytes: number
}

interface Commit {
  readonly position: number
  readonly certificate: Uint8Array
  readonly done: () => void
}

export class StateStore implements WritableState {
  private readonly records: RecordStore
  private readonly manifest: Manifest
  private readonly history: History
  /** Hashes checkpoints, or walks a transfer. Collection has a queue of its own. */
  private readonly background: Background
  /** Absent during a transfer, and after closing. */
  private live: LiveState | undefined
  private transfer: Transfer | undefined
  /** Positions that are frozen and not yet hashed. */
  private frozen: number[] = []
  private commits: Commit[] = []
  private committing: Commit | undefined
  private closed = false
  private fetchedBytes = 0
  private checkpoints = 0

  constructor(private readonly options: StateStoreOptions) {
    const { disk, firstLane } = options
    assert(Number.isSafeInteger(firstLane) && firstLane >= 0, 'the first lane is a whole number')
    const newQueue = (): Background =>
      new Background(
        (action) => this.records.whenReady(() => options.defer(action)),
        (error) => options.onDamage(error),
      )
    this.records = new RecordStore(disk, options.cacheBytes ?? DEFAULT_CACHE_BYTES)
    this.manifest = new Manifest(disk)
    this.background = newQueue()
    this.history = new History(this.records, newQueue())
    if (this.saved) this.history.adopt(this.saved.position, decodeRoots(this.saved.roots)!)
    this.live = this.liveOver(this.history.saved?.lanes ?? EMPTY_LANES)
  }

  /** The manifest as opened, or after the last commit or transfer. */
  get saved(): SavedCheckpoint | undefined {
    return this.manifest.saved
  }

  /** Set while the manifest is unreadable. The state is then empty, and should be fetched. */
  get damage(): StateDamagedError | undefined {
    return this.manifest.damage
  }

  /** Key and value bytes passed to {@link set} since the last {@link checkpoint}. */
  get dirtyBytes(): number {
    return this.live?.dirtyBytes ?? 0
  }

  /** Whether further writes should wait for the disk. */
  get isCongested(): boolean {
    return this.live?.spill.isCongested === true
  }

  /** Checkpoints frozen but not yet hashed. Each holds its writes in memory, so the caller bounds this. */
  get backlog(): number {
    return this.frozen.length
  }

  /** How much of the first of those is done, from 0 to 1. */
  get progress(): number {
    return this.live?.progress ?? 0
  }

  /** Whether a transfer has gained nothing for a second, as when peers no longer keep its target. */
  get stalled(): boolean {
    return this.transfer !== undefined && !this.manifest.busy && this.transfer.idleTicks >= STALLED_TICKS
  }

  get(key: string): Uint8Array | undefined {
    return this.state().get(key)
  }

  /** Sees writes made during it to keys that it has not reached yet. */
  scan(from: string, to: string, reverse?: boolean): Iterable<readonly [string, Uint8Array]> {
    return this.state().scan(from, to, reverse)
  }

  set(key: string, value: Uint8Array | undefined): void {
    this.state().set(key, value)
  }

  /** Freezes the state in constant time. `done` gets the lane roots later, in the order of the calls. */
  checkpoint(position: number, done: (roots: Uint8Array) => void): void {
    const live = this.state()
    assert(position >= (this.frozen.at(-1) ?? this.saved?.position ?? 0), 'checkpoints never go back')
    live.freeze()
    this.frozen.push(position)
    this.background.add(this.hash(live, position, done))
  }

  /**
   * Makes a stable checkpoint the one that a restart opens. Calls finish in order. One for a position
   * that a later commit has passed writes nothing.
   */
  commit(position: number, certificate: Uint8Array, done: () => void): void {
    this.state()
    const known = this.frozen.includes(position) || this.history.at(position) !== undefined
    assert(known || position < (this.saved?.position ?? 0), 'only a checkpoint that was taken is committed')
    this.commits.push({ position, certificate: copyBytes(certificate), done })
    this.commitNext()
  }

  /** Answers a peer's transfer request with at most about 1 MiB, or `undefined` if it is malformed. */
  serve(peer: string, encoded: Uint8Array): Uint8Array | undefined {
    const request = this.closed ? undefined : tryDecode(requestCodec, encoded)
    if (!request || !namesLanes(request)) return undefined
    this.history.lease(peer, request.position)
    return answer(this.options.disk, request, encoded)
  }

  /**
   * Drops all that is uncommitted, with its callbacks, and fetches a certified checkpoint. The state
   * cannot be read or written until `done`. Another call retargets, and keeps what was fetched.
   */
  fetch(target: SavedCheckpoint, options: FetchOptions): void {
    const lanes = decodeRoots(target.roots)
    assert(lanes && !this.closed, 'an open store fetches a vector of lane roots')
    const checkpoint = copyCheckpoint(target)
    if (!this.transfer) this.abandon()
    this.manifest.abandon()
    const onSaved = (): void => {
      this.transfer = undefined
      this.records.damaged = false
      this.records.cache.clear()
      this.history.adopt(checkpoint.position, lanes)
      this.live = this.liveOver(lanes)
      options.done()
    }
    this.transfer ??= new Transfer(this.records, this.background, this.history.saved?.lanes)
    this.transfer.aim({
      position: checkpoint.position,
      lanes,
      peers: options.peers,
      distrust: options.distrust,
      send: (peer, request) => options.send(peer, request),
      onComplete: () => this.manifest.write(checkpoint, onSaved),
    })
  }

  /** Takes a peer's answer to a request. Anything else is dropped. */
  receive(peer: string, response: Uint8Array): void {
    const storedBytes = this.transfer?.receive(peer, response) ?? 0
    this.fetchedBytes += storedBytes
  }

  /** Call every 50 ms. Drives retries, leases and the removal of old records. */
  tick(): void {
    this.history.tick()
    this.transfer?.tick()
    if (!this.live || !this.saved) return
    if (this.manifest.mirrored) this.history.collect()
    else if (!this.manifest.busy) this.commit(this.saved.position, this.saved.certificate, () => {})
  }

  /** The checkpoint that is saved now. Two commits later its reads throw `checkpoint-expired`. */
  savedView(): StateView {
    const version = this.history.saved
    return viewOf(version?.lanes ?? EMPTY_LANES, this.loadsFor(version))
  }

  /** A proof of the key's value or absence in the saved checkpoint, for `verifyProof`. */
  prove(key: string): Uint8Array {
    return makeProof(this.history.saved?.lanes ?? EMPTY_LANES, key, this.records.uncached)
  }

  /** As {@link savedView}, but readable until `release` or until too many more are committed. */
  pin(): { view: StateView; release(): void } {
    let version = this.history.saved
    if (version) version.pins++
    return {
      view: this.savedView(),
      release() {
        if (version) version.pins--
        version = undefined
      },
    }
  }

  stats(): StateStats {
    const { fetchedBytes, checkpoints, records } = this
    const { writtenBytes, cache } = records
    const residentBytes = this.live?.spill.residentBytes ?? 0
    return { fetchedBytes, writtenBytes, checkpoints, cacheBytes: cache.bytes, residentBytes }
  }

  /** Stops all work. No callback fires afterwards. The disk is the caller's to close. */
  close(): void {
    this.closed = true
    this.abandon()
    this.manifest.abandon()
    this.transfer?.stop()
    this.transfer = undefined
  }

  private state(): LiveState {
    assert(this.live, 'the state is not used during a transfer or after closing')
    return this.live
  }

  private liveOver(lanes: LaneRoots): LiveState {
    const { residentBytes = DEFAULT_RESIDENT_BYTES } = this.options
    return new LiveState(this.records, lanes, new Spill(this.records, residentBytes))
  }

  private abandon(): void {
    this.live = undefined
    this.frozen = []
    this.commits = []
    this.background.reset()
    this.history.abandon()
    this.records.cache.clear()
  }

  private *hash(live: LiveState, position: number, done: (roots: Uint8Array) => void): Job {
    const merged = yield* live.mergeOldest(this.options.firstLane)
    this.frozen.shift()
    this.checkpoints++
    this.history.add(position, merged)
    this.commitNext()
    done(encodeRoots(merged.lanes))
  }

  private commitNext(): void {
    const { commits } = this
    const commit = commits[0]
    if (!commit || this.committing === commit || this.frozen.includes(commit.position)) return
    this.committing = commit
    const finish = (): void => {
      if (commits !== this.commits) return
      commits.shift()
      this.commitNext()
      commit.done()
    }
    if (commit.position < (this.saved?.position ?? 0)) return this.options.defer(finish)
    const version = this.history.at(commit.position)!
    const { position, certificate } = commit
    this.manifest.write({ position, roots: encodeRoots(version.lanes), certificate }, () => {
      version.committed = true
      this.history.collect()
      finish()
    })
  }

  private loadsFor(version: Version | undefined): Load[] {
    return this.records.uncached.map((load) => (holder, at) => {
      assert(!this.closed, 'a view is not read after closing')
      if (!version?.expired) return load(holder, at)
      throw new ByzgroveError(
        'checkpoint-expired',
        `The checkpoint at position ${version.position} is no longer kept. ` +
          `A pinned one lasts for at most ${RETENTION_LIMITS.pinned} checkpoints.`,
      )
    })
  }
}
