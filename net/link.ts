import type { Socket } from 'node:net'
import { type Address, messageOf } from '../base/index.js'
import { TAG_BYTES } from './cipher.js'
import { FrameReader } from './framing.js'
import { MAX_SILENT_BEATS, MAX_WRITE_BYTES, PING_AFTER_BEATS } from './limits.js'
import type { Cipher, SecureSocket } from './secure-socket.js'
import { Streams } from './streams.js'

const RECORD_PREFIX_BYTES = 2
const MAX_RECORD_BYTES = 0xffff
/** Shared by all links, since a record is sealed as soon as it is filled. */
const plain = Buffer.alloc(MAX_RECORD_BYTES - TAG_BYTES)

/** Totals since the network started. Bytes are counted on the wire. */
export interface Traffic {
  messagesSent: number
  messagesReceived: number
  messagesDropped: number
  bytesSent: number
  bytesReceived: number
  writes: number
  /** How often a client or a peer was over its rate. */
  pauses: number
}

/** What all links of one network share. */
export interface LinkHub {
  readonly traffic: Traffic
  readonly links: Set<Link>
  readonly receive: (from: Address, message: Uint8Array) => void
  /** Asks for `flush()` to be called once this turn of the event loop is over. */
  schedule(link: Link): void
}

/** What one read from a socket brought, and cost. */
export interface Reading {
  readonly bytes: number
  /** Records, frames or messages, whichever were most. */
  readonly items: number
  readonly busyMs: number
}

export interface LinkOwner {
  closed(link: Link, reason: string): void
  /** Called after each read, and without a reading after each write. */
  worked(link: Link, reading?: Reading): void
  /** Called for the last ping, and the last pong, of a read. */
  pinged?(value: number): void
  ponged?(link: Link, value: number): void
}

/** One established connection: messages in yamux frames in noise records on a socket. */
export class Link {
  readonly dialled: boolean
  /** The name of the process at the other end, and its IP address. */
  readonly process: string
  readonly host: string
  private readonly socket: Socket
  private readonly cipher: Cipher
  private readonly streams: Streams
  private readonly records: FrameReader
  private open = true
  private scheduled = false
  /** The side that was dialled waits for a sign that the other has taken over its socket too. */
  private mayWrite: boolean
  private recordsRead = 0
  private messagesRead = 0
  private silentBeats = 0
  private idleBeats = 0
  private pause: NodeJS.Timeout | undefined

  constructor(
    readonly address: Address,
    secured: SecureSocket,
    private readonly hub: LinkHub,
    private readonly owner: LinkOwner,
  ) {
    this.socket = secured.socket
    this.cipher = secured.cipher
    this.process = secured.process
    this.host = secured.socket.remoteAddress ?? 'an unknown address'
    this.dialled = this.mayWrite = secured.dialled
    this.records = new FrameReader(RECORD_PREFIX_BYTES, MAX_RECORD_BYTES, (record) => this.unseal(record))
    this.streams = new Streams(secured.normalId, secured.bulkId, (message) => this.deliver(message))
    this.socket.on('data', (chunk: Buffer) => this.read(chunk))
    this.socket.on('drain', () => this.schedule())
    this.socket.on('error', (error) => this.close(messageOf(error)))
    this.socket.on('close', () => this.close('it closed the connection'))
    hub.links.add(this)
    this.schedule()
  }

  get isOpen(): boolean {
    return this.open
  }

  get queuedBytes(): number {
    return this.streams.queuedBytes + this.socket.writableLength
  }

  /** The memory that this link ties up, in both directions. */
  get heldBytes(): number {
    return this.queuedBytes + this.streams.partialBytes + this.records.heldBytes
  }

  send(message: Uint8Array, bulk: boolean): void {
    if (this.open && this.streams.add(message, bulk)) {
      this.hub.traffic.messagesSent++
      this.schedule()
    } else this.hub.traffic.messagesDropped++
  }

  /** Hands what is queued to the socket in one write, unless the socket is still full. */
  flush(): void {
    this.scheduled = false
    const { socket, streams } = this
    if (this.open && this.mayWrite && !socket.writableNeedDrain && streams.hasOutput) this.write()
    if (this.open) this.owner.worked(this)
  }

  beat(): void {
    if (!this.pause && ++this.silentBeats > MAX_SILENT_BEATS) return this.close('it fell silent')
    if (++this.idleBeats >= PING_AFTER_BEATS) this.ping()
  }

  /** A connection whose other end has restarted is reset as soon as something is sent on it. */
  ping(value = this.streams.ping ?? 0): void {
    this.streams.ping = value
    this.schedule()
  }

  pauseReading(durationMs: number): void {
    if (this.pause || !this.open) return
    this.hub.traffic.pauses++
    this.socket.pause()
    this.pause = setTimeout(() => {
      this.pause = undefined
      this.socket.resume()
    }, durationMs)
  }

  close(reason: string): void {
    if (!this.open) return
    this.open = false
    clearTimeout(this.pause)
    this.socket.destroy()
    this.hub.links.delete(this)
    this.owner.closed(this, reason)
  }

  private schedule(): void {
    if (this.scheduled) return
    this.scheduled = true
    this.hub.schedule(this)
  }

  private write(): void {
    const sealed: Uint8Array[] = []
    let size = 0
    while (size < MAX_WRITE_BYTES && this.streams.hasOutput) {
      const filled = plain.subarray(0, this.streams.write(plain))
      try {
        sealed.push(this.cipher.encrypt(filled))
      } catch (error) {
        // Noise has run out of nonces. The next connection brings new keys.
        return this.close(messageOf(error))
      }
      size += RECORD_PREFIX_BYTES + filled.length + TAG_BYTES
    }
    const output = Buffer.allocUnsafe(size)
    let at = 0
    for (const record of sealed) {
      output.set(record, output.writeUInt16BE(record.length, at))
      at += RECORD_PREFIX_BYTES + record.length
    }
    this.idleBeats = 0
    this.hub.traffic.writes++
    this.hub.traffic.bytesSent += size
    if (this.socket.write(output) && this.streams.hasOutput) this.schedule()
  }

  private read(chunk: Buffer): void {
    const { streams } = this
    const startMs = performance.now()
    this.mayWrite = true
    this.silentBeats = 0
    this.recordsRead = this.messagesRead = streams.frames = 0
    this.hub.traffic.bytesReceived += chunk.length
    this.records.push(chunk, 0, chunk.length)
    const { pingRead, pongRead } = streams
    streams.pingRead = streams.pongRead = undefined
    if (this.open && pingRead !== undefined) this.owner.pinged?.(pingRead)
    if (this.open && pongRead !== undefined) this.owner.ponged?.(this, pongRead)
    if (this.open && streams.hasOutput) this.schedule()
    // The sender is charged for this work even if the read has closed the link. Otherwise it could flood for
    // free, by ending each flood with a fault.
    const items = Math.max(this.recordsRead, streams.frames, this.messagesRead)
    this.owner.worked(this, { bytes: chunk.length, items, busyMs: performance.now() - startMs })
  }

  private unseal(record: Buffer): void {
    if (!this.open) return
    this.recordsRead++
    const length = record.length - TAG_BYTES
    try {
      this.cipher.decrypt(record, record.subarray(0, length))
    } catch {
      return this.close('a record failed authentication')
    }
    const fault = this.streams.read(record, length)
    if (fault !== undefined) this.close(fault)
  }

  private deliver(message: Uint8Array): void {
    if (!this.open) return
    this.messagesRead++
    this.hub.traffic.messagesReceived++
    this.hub.receive(this.address, message)
  }
}
