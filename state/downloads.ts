/**
 * Gets records from peers, any of which may lie, lag or keep silent, and stores those that check out.
 *
 * Work goes to the peers that answer fastest. A request that takes much longer than the best peer
 * would is offered to the others, while its answer is still welcome. So a faulty peer can delay a
 * record by a few round trips at most, and is then asked only when no better one can be.
 */
import { asBuffer, copyBytes, encode, toBinary, tryDecode } from '../codec/index.js'
import { digestOf } from '../crypto/index.js'
import { idAt, namesDigest, PIECE_BYTES } from './node.js'
import { recordNumber, type RecordStore } from './records.js'
import { REQUEST_RECORDS, requestCodec, responseCodec } from './transfer-messages.js'

const DOWNLOAD_LIMITS = {
  requestsPerPeer: 2,
  /** Records waiting to be asked for. At the limit the walk pauses. */
  queuedRecords: 2048,
} as const

const OVERDUE_TICKS = 4
const LOST_TICKS = 20
const MAX_DOUBLINGS = 4
/** A liar ranks as if it took this long to answer. */
const LIAR_TICKS = 1000
/** An idle peer's rank improves by one tick this often, so one bad moment does not bar it for good. */
const FORGIVE_TICKS = 20

interface Want {
  readonly lane: number
  readonly id: number
  readonly reference: Buffer
  readonly expectedBytes: number
  queued: boolean
  /** Absent when an earlier target asked for it, and the present one has not yet. */
  onArrival: ((record: Buffer) => void) | undefined
}

interface Request {
  readonly wants: readonly Want[]
  readonly sentAtTick: number
  overdue: boolean
}

class Peer {
  /** By digest. */
  readonly requests = new Map<string, Request>()
  latencyTicks = 0
  restUntilTick = 0
  /** Requests in a row that were not answered in full. */
  failures = 0

  constructor(readonly name: string) {}

  get backoff(): number {
    return 2 ** Math.min(this.failures, MAX_DOUBLINGS)
  }

  isUsable(tick: number): boolean {
    return this.restUntilTick <= tick && ![...this.requests.values()].some(({ overdue }) => overdue)
  }
}

export class Downloads {
  private peers: Peer[] = []
  private position = 0
  private send: (peer: string, request: Uint8Array) => void = () => {}
  private readonly wants = new Map<number, Want>()
  private queue: Want[] = []
  private ticks = 0

  constructor(private readonly records: RecordStore) {}

  get full(): boolean {
    return this.queue.length >= DOWNLOAD_LIMITS.queuedRecords
  }

  /** Forgets what was queued. What is on its way is still stored, as the new target may well hold it. */
  retarget(position: number, names: readonly string[], send: Downloads['send']): void {
    this.position = position
    this.send = send
    this.queue = []
    for (const [number, want] of this.wants) {
      want.onArrival = undefined
      if (want.queued) this.wants.delete(number)
    }
    const known = new Map(this.peers.map((peer) => [peer.name, peer]))
    this.peers = [...new Set(names)].map((name) => known.get(name) ?? new Peer(name))
    for (const peer of known.values()) {
      // A peer that was resting because it lacked the old target may have the new one, so it is asked again.
      if (peer.latencyTicks < LIAR_TICKS / 2) peer.restUntilTick = 0
      if (!this.peers.includes(peer)) for (const request of peer.requests.values()) this.release(request)
    }
  }

  /** After this nothing is stored, so a late answer cannot tear a record that a manifest names. */
  stop(): void {
    this.wants.clear()
    this.queue = []
  }

  want(lane: number, reference: Buffer, expectedBytes: number, onArrival: (record: Buffer) => void): void {
    const id = idAt(reference, 0)
    const asked = this.wants.get(recordNumber(lane, id))
    if (asked?.reference.equals(reference)) {
      asked.onArrival = onArrival
      return
    }
    const want = { lane, id, reference, expectedBytes, queued: true, onArrival }
    this.wants.set(recordNumber(lane, id), want)
    this.queue.push(want)
  }

  /** Sends as many requests as the limits allow. */
  dispatch(): void {
    while (this.queue.length > 0 && !this.records.congested) {
      const usable = this.peers.filter((peer) => peer.isUsable(this.ticks))
      const best = Math.min(...usable.map((peer) => peer.latencyTicks))
      const free = usable.filter(
        (peer) => peer.latencyTicks <= 2 * best + 1 && peer.requests.size < DOWNLOAD_LIMITS.requestsPerPeer,
      )
      if (free.length === 0) return
      const share = Math.min(REQUEST_RECORDS, Math.ceil(this.queue.length / free.length))
      for (const peer of free) this.ask(peer, share)
    }
  }

  /** Gives the number of bytes that were needed and stored. */
  receive(name: string, encoded: Uint8Array): number {
    const peer = this.peers.find((candidate) => candidate.name === name)
    const response = peer && tryDecode(responseCodec, encoded)
    const request = response && peer.requests.get(toBinary(response.request))
    if (!request) return 0
    peer.requests.delete(toBinary(response.request))

    let storedBytes = 0
    let lacked = false
    let lied = false
    for (const [index, want] of request.wants.entries()) {
      const record = response.records[index]
      if (!record?.length) lacked = true
      else if (!namesDigest(want.reference, 0, digestOf(record))) lied = true
      else if (this.isWanted(want)) storedBytes += this.store(want, record)
    }
    this.release(request)

    peer.latencyTicks = lied ? LIAR_TICKS : this.ticks - request.sentAtTick
    if (lied || lacked) {
      peer.restUntilTick = this.ticks + (lied ? LOST_TICKS : 1) * peer.backoff
      peer.failures++
    } else peer.failures = 0
    this.dispatch()
    return storedBytes
  }

  tick(): void {
    this.ticks++
    const best = Math.min(...this.peers.map((peer) => (peer.failures > 0 ? Infinity : peer.latencyTicks)))
    for (const peer of this.peers) {
      const patience = OVERDUE_TICKS + 3 * Math.min(best, peer.latencyTicks, LOST_TICKS)
      for (const [digest, request] of peer.requests) {
        const age = this.ticks - request.sentAtTick
        if (age <= patience) continue
        this.release(request)
        peer.latencyTicks = Math.max(peer.latencyTicks, age)
        if (age <= patience + LOST_TICKS * peer.backoff) continue
        peer.requests.delete(digest)
        peer.failures++
      }
      const forgiven = peer.requests.size === 0 && this.ticks % FORGIVE_TICKS === 0
      if (forgiven && peer.latencyTicks > 0) peer.latencyTicks--
    }
    this.dispatch()
  }

  private ask(peer: Peer, share: number): void {
    const wants: Want[] = []
    let taken = 0
    let bytes = 0
    for (const want of this.queue) {
      if (this.isWanted(want)) {
        bytes += want.expectedBytes
        if (wants.length === share || bytes > PIECE_BYTES) break
        want.queued = false
        wants.push(want)
      }
      taken++
    }
    this.queue.splice(0, taken)
    if (wants.length === 0) return
    const request = encode(requestCodec, { position: this.position, records: wants })
    peer.requests.set(toBinary(digestOf(request)), { wants, sentAtTick: this.ticks, overdue: false })
    this.send(peer.name, request)
  }

  private isWanted(want: Want): boolean {
    return this.wants.get(recordNumber(want.lane, want.id)) === want
  }

  private store(want: Want, received: Uint8Array): number {
    const record = asBuffer(copyBytes(received))
    this.wants.delete(recordNumber(want.lane, want.id))
    this.records.put(want.lane, want.id, record)
    want.onArrival?.(record)
    return record.length
  }

  /** Offers what a request has not brought to other peers, once, ahead of everything else. */
  private release(request: Request): void {
    if (request.overdue) return
    request.overdue = true
    for (const want of request.wants) {
      if (!this.isWanted(want)) continue
      if (want.onArrival) {
        want.queued = true
        this.queue.unshift(want)
      } else this.wants.delete(recordNumber(want.lane, want.id))
    }
  }
}
