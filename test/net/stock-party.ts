import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { generateKeyPairFromSeed } from '@libp2p/crypto/keys'
import { tcp } from '@libp2p/tcp'
import { multiaddr } from '@multiformats/multiaddr'
import { createLibp2p } from 'libp2p'
import { onTestFinished } from 'vitest'
import { toHex } from '../../codec/index.js'
import { FrameReader } from '../../net/framing.js'
import { BULK_PROTOCOL, NORMAL_PROTOCOL } from '../../net/handshake.js'
import { encodeHello } from '../../net/hello.js'
import { socketOf } from '../../net/secure-socket.js'
import { FINGERPRINT, until } from './parties.js'

const INSTANCE = 'ab'.repeat(16)

export function frame(body, claimedLength = body.length) {
  const prefix = Buffer.alloc(4)
  prefix.writeUInt32BE(claimedLength)
  return Buffer.concat([prefix, body])
}

/** A client, or with a seed a replica, made of libp2p as it comes. A test can make it send anything. */
export async function stockParty(server, { greet = true, replicaSeed, privateKey } = {}) {
  const node = await createLibp2p({
    privateKey: replicaSeed ? await generateKeyPairFromSeed('Ed25519', replicaSeed) : privateKey,
    transports: [tcp()],
    connectionEncrypters: [noise()],
    streamMuxers: [yamux()],
    connectionMonitor: { enabled: false },
  })
  const connection = await node.dial(multiaddr(server.address))
  const socket = socketOf(connection)
  onTestFinished(() => {
    socket.destroy()
    return node.stop()
  })
  const normal = await connection.newStream(NORMAL_PROTOCOL)
  const bulk = await connection.newStream(BULK_PROTOCOL)
  const inbox = []
  for (const stream of [normal, bulk]) {
    const reader = new FrameReader(4, Infinity, (message) => inbox.push(message))
    stream.addEventListener('message', ({ data }) =>
      reader.push(Buffer.from(data.subarray()), 0, data.length),
    )
  }
  if (greet) {
    normal.send(frame(encodeHello(FINGERPRINT, replicaSeed ? undefined : INSTANCE)))
    await until(() => inbox.pop())
  }
  const address = `${toHex(node.peerId.publicKey.raw)}:${INSTANCE}`
  return { connection, socket, normal, bulk, inbox, address }
}
