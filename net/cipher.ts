import { createHash, randomBytes } from 'node:crypto'
import { type ICryptoInterface, type KeyPair, pureJsCrypto } from '@chainsafe/libp2p-noise'
import sodium from 'sodium-native'
import { asBuffer } from '../codec/index.js'

export const TAG_BYTES = 16
const KEY_BYTES = 32

type Bytes = Uint8Array

/** The published types of `sodium-native` leave these two out. */
const aead = sodium as unknown as {
  crypto_aead_chacha20poly1305_ietf_encrypt(
    ...args: [sealed: Bytes, plain: Bytes, associated: Bytes, unused: null, nonce: Bytes, key: Bytes]
  ): number
  crypto_aead_chacha20poly1305_ietf_decrypt(
    ...args: [plain: Bytes, unused: null, sealed: Bytes, associated: Bytes, nonce: Bytes, key: Bytes]
  ): number
}

/** libp2p passes either bytes or a list of pieces. */
const whole = (data: { subarray(): Bytes }): Bytes => (data instanceof Uint8Array ? data : data.subarray())

function keyPairOf(privateKey: Bytes): KeyPair {
  const publicKey = Buffer.alloc(KEY_BYTES)
  sodium.crypto_scalarmult_base(publicKey, asBuffer(privateKey))
  return { publicKey, privateKey }
}

/** Noise's primitives from libsodium, which is several times faster than the default ones. */
export const sodiumCipher: ICryptoInterface = {
  ...pureJsCrypto,
  hashSHA256: (data) => createHash('sha256').update(whole(data)).digest(),
  generateX25519KeyPair: () => keyPairOf(randomBytes(KEY_BYTES)),
  generateX25519KeyPairFromSeed: keyPairOf,
  generateX25519SharedKey(privateKey, publicKey) {
    const shared = Buffer.alloc(KEY_BYTES)
    sodium.crypto_scalarmult(shared, asBuffer(whole(privateKey)), asBuffer(whole(publicKey)))
    return shared
  },
  chaCha20Poly1305Encrypt(plaintext, nonce, associated, key) {
    const sealed = Buffer.allocUnsafe(plaintext.length + TAG_BYTES)
    aead.crypto_aead_chacha20poly1305_ietf_encrypt(sealed, whole(plaintext), associated, null, nonce, key)
    return sealed
  },
  chaCha20Poly1305Decrypt(sealed, nonce, associated, key, into) {
    const plain = into ?? Buffer.allocUnsafe(sealed.length - TAG_BYTES)
    aead.crypto_aead_chacha20poly1305_ietf_decrypt(plain, null, whole(sealed), associated, nonce, key)
    return plain
  },
}
