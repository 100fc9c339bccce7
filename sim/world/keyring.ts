import { equalBytes, toHex } from '../../codec/index.js'
import { digestOf, type Keyring, type PublicKey, SIGNATURE_BYTES } from '../../crypto/index.js'

function stamp(signer: PublicKey, message: Uint8Array): Uint8Array {
  let low = parseInt(signer.slice(0, 8), 16) | 0
  let high = parseInt(signer.slice(8, 16), 16) | 0
  for (let at = 0; at < message.length; at++) {
    low = Math.imul(low ^ message[at]!, 0x01000193)
    high = Math.imul((high ^ (high >>> 15)) + low, 0x2c1b3c6d)
  }
  const signature = Buffer.allocUnsafe(SIGNATURE_BYTES).fill(0)
  signature.writeInt32BE(low)
  signature.writeInt32BE(high, 4)
  return signature
}

/**
 * Stands in for Ed25519, which would take most of a simulation's time. A signature is bound to its
 * signer and its bytes, but anyone could compute it. Simulated faults sign only with their own keyring.
 */
export function simulatedKeyring(name: string): Keyring {
  const publicKey = toHex(digestOf(Buffer.from(name)))
  return {
    publicKey,
    sign: (message) => stamp(publicKey, message),
    verify: (signer, message, signature) => equalBytes(stamp(signer, message), signature),
  }
}
