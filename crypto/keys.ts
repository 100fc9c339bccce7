import sodium from 'sodium-native'
import { assert } from '../base/index.js'
import { asBuffer, type Codec, fixed, fromHex, hex, toHex } from '../codec/index.js'

export const SEED_BYTES = 32
export const SIGNATURE_BYTES = 64
const KEY_BYTES = 32

/** An Ed25519 public key as 64 lower-case hexadecimal digits. */
export type PublicKey = string

export const publicKeyCodec: Codec<PublicKey> = hex(KEY_BYTES)
export const signatureCodec: Codec<Uint8Array> = fixed(SIGNATURE_BYTES)

/** One party's private key, and the rule by which it checks everyone's signatures. */
export interface Keyring {
  readonly publicKey: PublicKey
  sign(message: Uint8Array): Uint8Array
  verify(signer: PublicKey, message: Uint8Array, signature: Uint8Array): boolean
}

/**
 * Ed25519 by libsodium. Libraries disagree on edge-case signatures, and replicas that disagree on a
 * signature diverge, so there is no fallback to another one.
 */
export function createKeyring(seed: Uint8Array): Keyring {
  assert(seed.length === SEED_BYTES, 'a private key is 32 bytes')
  const publicKey = Buffer.alloc(sodium.crypto_sign_PUBLICKEYBYTES)
  const secretKey = Buffer.alloc(sodium.crypto_sign_SECRETKEYBYTES)
  sodium.crypto_sign_seed_keypair(publicKey, secretKey, asBuffer(seed))
  return {
    publicKey: toHex(publicKey),
    sign(message) {
      const signature = Buffer.allocUnsafe(SIGNATURE_BYTES)
      sodium.crypto_sign_detached(signature, asBuffer(message), secretKey)
      return signature
    },
    verify(signer, message, signature) {
      const key = keyBytesOf(signer)
      // sodium-native throws on a short signature, and ignores whatever follows the 64th byte.
      if (!key || signature.length !== SIGNATURE_BYTES) return false
      return sodium.crypto_sign_verify_detached(asBuffer(signature), asBuffer(message), key)
    },
  }
}

/** Whether a private key could have given this one. Some libraries let anyone sign for one of small order. */
export function isSoundKey(key: PublicKey): boolean {
  const bytes = keyBytesOf(key)
  return bytes !== undefined && sodium.crypto_core_ed25519_is_valid_point(bytes)
}

/** Node stops reading hexadecimal at the first bad digit, so both lengths are checked. */
function keyBytesOf(key: PublicKey): Buffer | undefined {
  const bytes = asBuffer(fromHex(key))
  return key.length === 2 * KEY_BYTES && bytes.length === KEY_BYTES ? bytes : undefined
}
