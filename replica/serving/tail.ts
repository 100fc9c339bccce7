import type { Decision } from '../../bft/index.js'
import { copyBytes } from '../../codec/index.js'

const MAX_BYTES = 32 * 1024 * 1024
/** Roughly what a certificate and its objects take. */
const OVERHEAD_BYTES = 1024

/** The latest decided batches, in memory. The log itself is truncated too soon for a reader that pauses. */
export class Tail {
  private readonly decisions = new Map<number, Decision>()
  private bytes = 0

  get(position: number): Decision | undefined {
    return this.decisions.get(position)
  }

  add({ certificate, body }: Decision): void {
    if (this.decisions.has(certificate.position)) return
    const signatures = certificate.signatures.map(({ signer, signature }) => ({
      signer,
      signature: copyBytes(signature),
    }))
    // Copies, since each of these is a view that would keep a larger buffer alive.
    const copy = { ...certificate, digest: copyBytes(certificate.digest), signatures }
    this.decisions.set(certificate.position, { certificate: copy, body: copyBytes(body) })
    this.bytes += body.length + OVERHEAD_BYTES
    for (const [position, oldest] of this.decisions) {
      if (this.bytes <= MAX_BYTES) break
      this.decisions.delete(position)
      this.bytes -= oldest.body.length + OVERHEAD_BYTES
    }
  }
}
