/**
 * From a libp2p connection to a secure socket. The dialling side opens both streams and says hello on the
 * normal one, and the other side answers. Each then has nothing more to expect until it speaks again,
 * so it can take the socket over from libp2p between two records.
 */
import type { Connection, Libp2p, Stream } from '@libp2p/interface'
import { asBuffer, type Codec, encode, toHex, tryDecode } from '../codec/index.js'
import type { PublicKey } from '../crypto/index.js'
import { FrameReader, MESSAGE_PREFIX_BYTES } from './framing.js'
import { answerCodec, type Hello, helloCodec, printable, processOf, type Refusal } from './hello.js'
import { MAX_HELLO_BYTES } from './limits.js'
import { type SecureSocket, socketOf, takeSocket } from './secure-socket.js'

export const NORMAL_PROTOCOL = '/byzgrove/normal/1'
export const BULK_PROTOCOL = '/byzgrove/bulk/1'

/** How a replica decides on those who dial it. `admit` follows `judge` in the same turn. */
export interface Door {
  /** The name of this process. */
  readonly process: string
  judge(key: PublicKey, hello: Hello): Refusal | undefined
  admit(key: PublicKey, hello: Hello, secured: SecureSocket): void
}

/** The dialling side. */
export async function greet(connection: Connection, hello: Uint8Array): Promise<SecureSocket | Refusal> {
  const [normal, bulk] = await Promise.all([
    connection.newStream(NORMAL_PROTOCOL),
    connection.newStream(BULK_PROTOCOL),
  ])
  writeFrame(normal, hello)
  const answer = await readFrame(connection, normal, answerCodec)
  if (answer.kind === 'welcome') return takeSocket(connection, normal, bulk, '')
  if (answer.kind === 'welcome-from') return takeSocket(connection, normal, bulk, answer.process)
  return { code: answer.kind, reason: printable(answer.reason) }
}

/** The listening side. A refused party hangs up itself, or runs into the handshake's time limit. */
export async function answerGreetings(node: Libp2p, door: Door): Promise<void> {
  const opened = new WeakMap<Connection, Map<string, Stream>>()

  async function answer(connection: Connection, normal: Stream, bulk: Stream): Promise<void> {
    const { remotePeer } = connection
    if (remotePeer.type !== 'Ed25519') throw new Error('its key is not an Ed25519 key')
    const key = toHex(remotePeer.publicKey.raw)
    const hello = await readFrame(connection, normal, helloCodec)
    const refusal = door.judge(key, hello)
    if (refusal) return writeFrame(normal, encode(answerCodec, { kind: refusal.code, ...refusal }))
    const theirs = processOf(hello)
    writeFrame(
      normal,
      encode(answerCodec, theirs ? { kind: 'welcome-from', process: door.process } : { kind: 'welcome' }),
    )
    door.admit(key, hello, takeSocket(connection, normal, bulk, theirs))
  }

  function onStream(stream: Stream, connection: Connection): void {
    const streams = opened.get(connection) ?? new Map<string, Stream>()
    if (streams.has(stream.protocol)) return void socketOf(connection).destroy()
    opened.set(connection, streams.set(stream.protocol, stream))
    const [normal, bulk] = [streams.get(NORMAL_PROTOCOL), streams.get(BULK_PROTOCOL)]
    if (normal && bulk) answer(connection, normal, bulk).catch(() => socketOf(connection).destroy())
  }

  await node.handle([NORMAL_PROTOCOL, BULK_PROTOCOL], onStream, { maxInboundStreams: 1 })
}

function writeFrame(stream: Stream, bytes: Uint8Array): void {
  const frame = Buffer.alloc(MESSAGE_PREFIX_BYTES + bytes.length)
  frame.set(bytes, frame.writeUInt32BE(bytes.length))
  stream.send(frame)
}

function readFrame<T>(connection: Connection, stream: Stream, codec: Codec<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const malformed = (): void => reject(new Error('its greeting is malformed'))
    const closed = (): void => reject(new Error('the connection closed during the greeting'))
    const reader = new FrameReader(MESSAGE_PREFIX_BYTES, MAX_HELLO_BYTES, (frame) => {
      const value = tryDecode(codec, frame)
      if (value === undefined) malformed()
      else resolve(value)
    })
    let readable = true
    stream.addEventListener('message', ({ data }) => {
      readable &&= reader.push(asBuffer(data.subarray()), 0, data.length)
      if (!readable) malformed()
    })
    stream.addEventListener('close', closed)
    if (connection.status !== 'open' || stream.status !== 'open') closed()
  })
}
