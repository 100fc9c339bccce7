import type { Safeguards } from '../../replica/index.js'
import { beginRunsOn, takeMishap } from './mishaps.js'

/** A host's run file, which outlives its processes, and a watchdog for each of those. */
export class SimulatedSafeguards {
  private latest: Uint8Array | undefined
  private durable: Uint8Array | undefined
  private hasLostPower = false

  constructor(private readonly id: string) {}

  /** `end` ends the process, which took `afterMs` to get there. */
  forLife(isAlive: () => boolean, end: (afterMs: number) => void): Safeguards {
    let limitMs = 0
    return {
      file: {
        found: this.latest && { bytes: this.latest, isLatest: !this.hasLostPower },
        write: (bytes, durably) => {
          if (!isAlive()) return
          this.latest = bytes
          this.hasLostPower = false
          if (durably) this.durable = bytes
        },
      },
      watchdog: {
        enter: (_run, limit) => {
          limitMs = limit
          beginRunsOn(this.id)
        },
        leave() {
          beginRunsOn(undefined)
          const cause = takeMishap()
          if (!cause) return
          end(cause === 'time' ? limitMs : 0)
          throw new Error('Application code has ended the process.')
        },
      },
    }
  }

  losePower(): void {
    this.latest = this.durable
    this.hasLostPower = true
  }

  wipe(): void {
    this.latest = this.durable = undefined
  }
}
