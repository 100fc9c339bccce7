/** Frames are a big-endian length and then that many bytes. */
import { MAX_QUEUED_BYTES, MAX_QUEUED_MESSAGES } from './limits.js'

export const MESSAGE_PREFIX_BYTES = 4
const EMPTY = Buffer.alloc(0)
const GROWTH = 4

/** Cuts a stream into frames. One that arrives in a single piece is passed on without a copy. */
export class FrameReader {
  private prefixSeen = 0
  private length = 0
  private filled = 0
  private partial: Buffer = EMPTY

  constructor(
    private readonly prefixBytes: number,
    private readonly limit: number,
    private readonly deliver: (frame: Buffer) => void,
  ) {}

  get heldBytes(): number {
    return this.partial.length
  }

  /** False when a frame is over the limit. The reader must not be used afterwards. */
  push(bytes: Buffer, start: number, end: number): boolean {
    while (start < end) {
      if (this.prefixSeen < this.prefixBytes) {
        this.length = this.length * 256 + bytes[start++]!
        if (++this.prefixSeen < this.prefixBytes) continue
        if (this.length > this.limit) return false
      }
      const stop = Math.min(end, start + this.length - this.filled)
      const frame = stop - start === this.length ? bytes.subarray(start, stop) : this.add(bytes, start, stop)
      if (!frame) break
      start = stop
      this.prefixSeen = this.length = this.filled = 0
      this.partial = EMPTY
      this.deliver(frame)
    }
    return true
  }

  /** Memory follows the bytes that have arrived, so a claimed length alone costs nothing. */
  private add(bytes: Buffer, start: number, end: number): Buffer | undefined {
    const needed = this.filled + end - start
    if (needed > this.partial.length) {
      const larger = Buffer.allocUnsafe(Math.min(this.length, GROWTH * needed))
      this.partial.copy(larger, 0, 0, this.filled)
      this.partial = larger
    }
    this.filled += bytes.copy(this.partial, this.filled, start, end)
    return this.filled === this.length ? this.partial : undefined
  }
}

/** A bounded queue of messages that is read as a stream of frames, in pieces of any size. */
export class FrameQueue {
  /** Unsent bytes, prefixes included. */
  bytes = 0
  private readonly messages: (Uint8Array | undefined)[] = []
  private head = 0
  /** How much of the first frame has been taken. */
  private taken = 0

  /** False when the queue is full. */
  add(message: Uint8Array): boolean {
    const bytes = this.bytes + MESSAGE_PREFIX_BYTES + message.length
    if (bytes > MAX_QUEUED_BYTES || this.messages.length - this.head >= MAX_QUEUED_MESSAGES) return false
    this.messages.push(message)
    this.bytes = bytes
    return true
  }

  /** Moves the next `count` bytes, which must be there, into `target`. */
  take(target: Buffer, at: number, count: number): void {
    this.bytes -= count
    for (const end = at + count; at < end;) {
      const message = this.messages[this.head]!
      while (this.taken < MESSAGE_PREFIX_BYTES && at < end) {
        target[at++] = message.length >>> (8 * (MESSAGE_PREFIX_BYTES - ++this.taken))
      }
      if (this.taken < MESSAGE_PREFIX_BYTES) break
      const from = this.taken - MESSAGE_PREFIX_BYTES
      const size = Math.min(message.length - from, end - at)
      target.set(size === message.length ? message : message.subarray(from, from + size), at)
      at += size
      this.taken += size
      if (from + size < message.length) break
      this.messages[this.head++] = undefined
      this.taken = 0
    }
    if (this.head === this.messages.length) this.messages.length = this.head = 0
    else if (2 * this.head > this.messages.length) {
      this.messages.splice(0, this.head)
      this.head = 0
    }
  }
}
