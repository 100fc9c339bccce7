import { viewOf } from './bytes.js'

const SLAB_BYTES = 64 * 1024

/**
 * Hands out short-lived buffers of a page or so, which Node's own pool is too small for. Memory of its own
 * would cost each more than hashing it does. One that is kept keeps its whole slab alive.
 */
export class Slab {
  private memory = new ArrayBuffer(0)
  private used = 0

  /** The bytes are not cleared. */
  take(length: number): Buffer {
    if (length > SLAB_BYTES / 4) return Buffer.allocUnsafeSlow(length)
    if (this.used + length > this.memory.byteLength) {
      this.memory = Buffer.allocUnsafeSlow(SLAB_BYTES).buffer
      this.used = 0
    }
    this.used += length
    return viewOf(this.memory, this.used - length, length)
  }
}
