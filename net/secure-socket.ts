/**
 * The only file that reaches into libp2p's objects. `package.json` pins the three packages whose
 * fields it reads: `libp2p`, `@libp2p/tcp` and `@chainsafe/libp2p-noise`.
 */
import { Socket } from 'node:net'
import type { Connection, MultiaddrConnection, Startable, Stream } from '@libp2p/interface'
import { assert } from '../base/index.js'

/** The two cipher states that a noise handshake leaves. Each call uses up a nonce. */
export interface Cipher {
  encrypt(plain: Uint8Array): Uint8Array
  /** Throws when the record is not authentic. */
  decrypt(sealed: Uint8Array, into: Uint8Array): unknown
}

/** An authenticated connection with its two yamux streams open, and nothing left unread. */
export interface SecureSocket {
  readonly socket: Socket
  readonly cipher: Cipher
  readonly normalId: number
  readonly bulkId: number
  readonly dialled: boolean
  /** The name that the process at the other end gave itself, or else empty. */
  readonly process: string
}

interface ConnectionFields {
  maConn: MultiaddrConnection
  muxer?: { maConn?: { handshake?: Cipher } }
}

export function socketOf(carrier: MultiaddrConnection | Connection): Socket {
  const { socket } = ((carrier as Partial<ConnectionFields>).maConn ?? carrier) as { socket?: unknown }
  assert(socket instanceof Socket, 'libp2p is the pinned version, whose connections hold a socket')
  return socket
}

/** A service that cancels the one-second timer which libp2p sets when its listener closes. */
export function promptExit(components: { addressManager: object }): Startable {
  const manager = components.addressManager as { _updatePeerStoreAddresses: { stop(): void } }
  return { start() {}, stop() {}, afterStop: () => manager._updatePeerStoreAddresses.stop() }
}

/** Stops libp2p reading from the connection. It still sees the socket close, and tidies up then. */
export function takeSocket(
  connection: Connection,
  normal: Stream,
  bulk: Stream,
  process: string,
): SecureSocket {
  const socket = socketOf(connection)
  const cipher = (connection as unknown as ConnectionFields).muxer?.maConn?.handshake
  assert(cipher, 'noise is the pinned version, whose streams hold their cipher')
  socket.removeAllListeners('data')
  socket.setTimeout(0)
  const dialled = connection.direction === 'outbound'
  return { socket, cipher, normalId: Number(normal.id), bulkId: Number(bulk.id), dialled, process }
}
