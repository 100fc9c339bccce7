import { publicKeyFromRaw } from '@libp2p/crypto/keys'
import { expect, test } from 'vitest'
import { sodiumCipher } from '../../net/cipher.js'
import { encodeHello } from '../../net/hello.js'
import { client, FINGERPRINT, replica, tcpServer, until } from './parties.js'
import { frame, stockParty } from './stock-party.js'

test('a key of small order, which anyone can sign for, proves nobody', async () => {
  const neutral = Buffer.alloc(32)
  neutral[0] = 1
  const privateKey = {
    type: 'Ed25519',
    publicKey: publicKeyFromRaw(neutral),
    sign: () => Buffer.concat([neutral, Buffer.alloc(32)]),
  }
  const server = await replica()
  const joining = stockParty(server, { privateKey, greet: false })
  // Node 20 takes the forged proof, and the replica must refuse the key. Node 24 ends the handshake itself.
  const nodeIsFooled = await privateKey.publicKey.verify(Buffer.from('anything'), privateKey.sign())
  if (nodeIsFooled) {
    const party = await joining
    party.normal.send(frame(encodeHello(FINGERPRINT, 'ab'.repeat(16))))
    await until(() => party.inbox.length > 0)
  } else await expect(joining).rejects.toThrow()
  expect(server.stats()).toMatchObject({ clients: 0, refusals: nodeIsFooled ? 1 : 0 })
})

test('a replica listed with such a key is not dialled', async () => {
  const key = '00'.repeat(32)
  const caller = await client([{ key, address: await tcpServer((socket) => socket.destroy()) }])
  caller.open([key])
  expect(await until(() => caller.lastError(key))).toBe('its key is not a valid Ed25519 key')
})

test('a key exchange that would give a known secret throws', () => {
  const { privateKey } = sodiumCipher.generateX25519KeyPair()
  expect(() => sodiumCipher.generateX25519SharedKey(privateKey, new Uint8Array(32))).toThrow()
})
