import { assert } from '../../base/index.js'
import {
  CHEAP_MS,
  type Program,
  TURN_MS,
  WorkerCore,
  type WorkerHandle,
  type WorkerListener,
  type WorkerPool,
} from '../../partitions/index.js'
import { beginRunsOn, takeMishap } from './mishaps.js'

export interface SimulatedWorkersOptions extends Program {
  readonly count: number
  /** Runs `action` after a random delay. Actions need not run in the order given. */
  readonly schedule: (action: () => void) => void
  readonly random: () => number
  /** The chance that a worker dies on receiving a batch. By default, one in a hundred. */
  readonly deathRate?: number
  /** The replica that they work for. They are threads if they can `end` its process, and otherwise processes. */
  readonly host?: { readonly id: string; end?(): void }
}

const GUESSES_MS = [0, 0, 0, 2 * CHEAP_MS, 2 * CHEAP_MS, TURN_MS / 4, 10 * TURN_MS, undefined]
const MIRROR_BYTES = [0, 4096, 65_536, 16 * 1024 * 1024]
const PAGE_ENTRIES = [1, 3, 4096]

/**
 * Workers inside this thread, for the simulator. They exchange the same messages as real ones, while
 * chance picks what runs inline, who finishes first, who dies, and how small the mirrors are.
 */
export class SimulatedWorkers implements WorkerPool {
  readonly count: number
  readonly mirrorBytes: number
  readonly pageEntries: number
  readonly isolated: WorkerPool | undefined
  private clockMs = 0

  constructor(private readonly options: SimulatedWorkersOptions) {
    this.count = options.count
    this.mirrorBytes = this.pick(MIRROR_BYTES)
    this.pageEntries = this.pick(PAGE_ENTRIES)
    const { host } = options
    this.isolated =
      host?.end && new SimulatedWorkers({ ...options, count: 1, deathRate: 0, host: { id: host.id } })
  }

  guessCostMs(): number | undefined {
    return this.pick(GUESSES_MS)
  }

  /** Moves on at each reading, so that turns sometimes run out. */
  nowMs(): number {
    return (this.clockMs += this.options.random() * (TURN_MS / 20))
  }

  later(action: () => void): void {
    this.options.schedule(action)
  }

  start(listener: WorkerListener): WorkerHandle {
    const { schedule, random, deathRate = 0.01, host } = this.options
    const inbox: Uint8Array[] = []
    const outbox: Uint8Array[] = []
    let alive = true
    let isHung = false
    const die = (outOfMemory: boolean): void => {
      alive = false
      listener.onDeath({ outOfMemory, reason: 'a simulated crash' })
    }
    const core = new WorkerCore(this.options, {
      send(message) {
        const mishap = takeMishap()
        if (mishap === 'crash' && host?.end) schedule(() => alive && host.end!())
        else if (mishap && mishap !== 'time') schedule(() => alive && die(mishap === 'memory'))
        if ((isHung ||= mishap !== undefined)) return
        outbox.push(message)
        schedule(() => {
          if (alive) listener.onMessage(outbox.shift()!)
        })
      },
      // This thread cannot block, so a question is answered on the spot.
      ask: (message) => listener.onMessage(message),
      receive() {
        const message = inbox.shift()
        assert(message, 'a running scheduler answers every fetch')
        return message
      },
      nowMs: () => 0,
    })
    const deliver = (): void => {
      const message = inbox.shift()
      if (!alive || isHung || !message) return
      if (random() < deathRate) return die(false)
      beginRunsOn(host?.id)
      core.handle(message)
      beginRunsOn(undefined)
    }
    return {
      send(message) {
        inbox.push(message)
        schedule(deliver)
      },
      stop() {
        alive = false
      },
    }
  }

  private pick<T>(choices: readonly T[]): T {
    return choices[Math.floor(this.options.random() * choices.length)] as T
  }
}
