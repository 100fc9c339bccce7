/** The machine that a result was taken on. */
import { availableParallelism, cpus, totalmem } from 'node:os'
import { createKeyring, SEED_BYTES } from '../crypto/index.js'

const CHECKS = 200

export function hardware(): string {
  const memory = `${(totalmem() / 1e9).toFixed(0)} GB`
  return `${availableParallelism()} cores of ${cpus()[0]?.model.trim() ?? 'an unknown processor'}, ${memory}, ${process.platform}, Node ${process.versions.node}`
}

/**
 * The median time of one Ed25519 check, now. Virtual machines of one description can differ several times
 * over in speed, even from one minute to the next.
 */
export function signatureMicros(): number {
  const keyring = createKeyring(new Uint8Array(SEED_BYTES))
  const message = new Uint8Array(64)
  const signature = keyring.sign(message)
  const timesMs = Array.from({ length: CHECKS }, () => {
    const startedMs = performance.now()
    keyring.verify(keyring.publicKey, message, signature)
    return performance.now() - startedMs
  })
  return 1000 * timesMs.sort((a, b) => a - b)[CHECKS / 2]!
}
