/**
 * The yamux frames of one link, once libp2p has opened its two streams.
 *
 * The bytes are ordinary yamux, but the library's muxer no longer handles them. It answers each data
 * frame with a window update, which doubles the packets. It also buffers a frame of any claimed length
 * and queues a pong for every ping, so one peer could use up the memory.
 */
import { MAX_MESSAGE_BYTES } from '../base/index.js'
import { FrameQueue, FrameReader, MESSAGE_PREFIX_BYTES } from './framing.js'
import { BULK_SHARE_BYTES, BULK_WINDOW_BYTES, MAX_HANDSHAKE_BYTES, NORMAL_WINDOW_BYTES } from './limits.js'

const HEADER_BYTES = 12
const INITIAL_WINDOW_BYTES = 256 * 1024
const [DATA, WINDOW_UPDATE, PING] = [0, 1, 2]
const [SYN, ACK] = [1, 2]

class Stream {
  readonly queue = new FrameQueue()
  readonly reader: FrameReader
  /** Some of the first window may still be taken up by the handshake. */
  sendWindow = INITIAL_WINDOW_BYTES - MAX_HANDSHAKE_BYTES
  /** Window that the other side has earned and not yet been told of. */
  owed: number

  constructor(
    readonly id: number,
    private readonly window: number,
    deliver: (message: Uint8Array) => void,
  ) {
    this.reader = new FrameReader(MESSAGE_PREFIX_BYTES, MAX_MESSAGE_BYTES, deliver)
    this.owed = window - INITIAL_WINDOW_BYTES
  }

  get sendable(): number {
    return Math.min(this.queue.bytes, this.sendWindow)
  }

  get owesUpdate(): boolean {
    return 4 * this.owed >= this.window
  }
}

export class Streams {
  /** Frames read so far, for rate limits. */
  frames = 0
  /** The value of the ping to send next. A later one takes its place. */
  ping: number | undefined
  /** The values of the latest ping and pong that were read, until the link takes them. */
  pingRead: number | undefined
  pongRead: number | undefined
  private readonly normal: Stream
  private readonly bulk: Stream
  /** Only the latest ping is answered. */
  private pong: number | undefined
  private readonly header = Buffer.alloc(HEADER_BYTES)
  private headerSeen = 0
  private reading: Stream
  private dataLeft = 0

  constructor(normalId: number, bulkId: number, deliver: (message: Uint8Array) => void) {
    this.normal = this.reading = new Stream(normalId, NORMAL_WINDOW_BYTES, deliver)
    this.bulk = new Stream(bulkId, BULK_WINDOW_BYTES, deliver)
  }

  get queuedBytes(): number {
    return this.normal.queue.bytes + this.bulk.queue.bytes
  }

  get partialBytes(): number {
    return this.normal.reader.heldBytes + this.bulk.reader.heldBytes
  }

  get hasOutput(): boolean {
    const { normal, bulk } = this
    if (normal.sendable > 0 || bulk.sendable > 0) return true
    return normal.owesUpdate || bulk.owesUpdate || this.ping !== undefined || this.pong !== undefined
  }

  /** False when the queue is full. */
  add(message: Uint8Array, bulk: boolean): boolean {
    return (bulk ? this.bulk : this.normal).queue.add(message)
  }

  /** Fills `target` with what may be sent now, and returns how many bytes that took. */
  write(target: Buffer): number {
    let at = 0
    if (this.ping !== undefined) at = writeHeader(target, at, PING, SYN, 0, this.ping)
    if (this.pong !== undefined) at = writeHeader(target, at, PING, ACK, 0, this.pong)
    this.ping = this.pong = undefined
    at = writeStream(this.normal, target, at, target.length - Math.min(this.bulk.sendable, BULK_SHARE_BYTES))
    return writeStream(this.bulk, target, at, target.length)
  }

  /** Returns the reason to close the link, if the bytes give one. */
  read(bytes: Buffer, end: number): string | undefined {
    for (let at = 0; at < end;) {
      if (this.dataLeft > 0) {
        // Data is consumed as it arrives, so a sender that overruns its window gains no memory by it.
        const size = Math.min(this.dataLeft, end - at)
        this.dataLeft -= size
        this.reading.owed += size
        if (!this.reading.reader.push(bytes, at, (at += size))) {
          return `it sent a message over the limit of ${MAX_MESSAGE_BYTES} bytes`
        }
        continue
      }
      while (this.headerSeen < HEADER_BYTES && at < end) this.header[this.headerSeen++] = bytes[at++]!
      if (this.headerSeen < HEADER_BYTES) break
      this.headerSeen = 0
      this.frames++
      if (!this.readHeader()) return 'it ended or misused a stream'
    }
    return undefined
  }

  private readHeader(): boolean {
    const { header, normal, bulk } = this
    // The version is the high byte, so any but zero makes the type unknown.
    const type = header.readUInt16BE(0)
    const flags = header.readUInt16BE(2)
    const id = header.readUInt32BE(4)
    const length = header.readUInt32BE(8)
    if (type === PING && id === 0) {
      if (flags === SYN) this.pong = this.pingRead = length
      else if (flags === ACK) this.pongRead = length
      return flags === SYN || flags === ACK
    }
    const stream = id === normal.id ? normal : id === bulk.id ? bulk : undefined
    if (!stream || (flags & ~ACK) !== 0) return false
    if (type === WINDOW_UPDATE) stream.sendWindow += length
    else if (type === DATA) {
      this.reading = stream
      this.dataLeft = length
    } else return false
    return true
  }
}

function writeStream(stream: Stream, target: Buffer, at: number, end: number): number {
  if (stream.owesUpdate && at + HEADER_BYTES <= end) {
    const granted = Math.min(stream.owed, NORMAL_WINDOW_BYTES)
    at = writeHeader(target, at, WINDOW_UPDATE, 0, stream.id, granted)
    stream.owed = 0
  }
  const size = Math.min(stream.sendable, end - at - HEADER_BYTES)
  if (size <= 0) return at
  at = writeHeader(target, at, DATA, 0, stream.id, size)
  stream.queue.take(target, at, size)
  stream.sendWindow -= size
  return at + size
}

function writeHeader(to: Buffer, at: number, type: number, flags: number, id: number, size: number): number {
  to.writeUInt16BE(type, at)
  to.writeUInt16BE(flags, at + 2)
  to.writeUInt32BE(id, at + 4)
  return to.writeUInt32BE(size, at + 8)
}
