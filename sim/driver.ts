import { clearTimeout, setImmediate, setTimeout } from 'node:timers'
import type { Outside, OutsideRequest } from '../replica/index.js'
import { currentEnvironment, inEnvironment } from '../runtime/environment/index.js'
import { performEffect } from '../runtime/outside.js'
import type { Environment } from '../wire/index.js'
import type { World } from './world/index.js'

/** The most simulated time that passes before other work in the process gets a turn. */
const SLICE_MS = 1000
const MAX_EFFECT_WAIT_MS = 10_000

/** Moves time on while anything waits for it, and stops whenever a caller has something to react to. */
export class Driver {
  private running = false
  private readonly effects = new Set<unknown>()
  private readonly sleepers = new Set<object>()

  constructor(
    private readonly world: World,
    /** It is in force only while time moves, so callers keep their own. Without it, bodies see the caller's. */
    private readonly environment?: Environment,
  ) {
    world.onClientWork = () => this.wake()
    world.outside = (_host, request, done) => this.perform(request, done)
  }

  /** Effects are real, so simulated time stands still for them, up to their timeout in real time. */
  private perform(request: OutsideRequest, done: Parameters<Outside>[1]): () => void {
    const release = (): void => {
      clearTimeout(timer)
      if (this.effects.delete(timer)) this.wake()
    }
    const timer = setTimeout(release, Math.min(request.effect.timeoutMs, MAX_EFFECT_WAIT_MS))
    this.effects.add(timer)
    const abort = performEffect(request, (outcome) => {
      done(outcome)
      release()
    })
    return () => {
      abort()
      release()
    }
  }

  sleep(durationMs: number): Promise<void> {
    return new Promise((resolve) => {
      this.sleepers.add(resolve)
      this.world.timeline.after(durationMs, () => this.sleepers.delete(resolve) && resolve())
      this.wake()
    })
  }

  private get waiting(): number {
    return this.world.clients.reduce((sum, { connection }) => sum + connection.pending, this.sleepers.size)
  }

  private wake(): void {
    if (this.running) return
    this.running = true
    setImmediate(() => {
      const { waiting } = this
      const isHeld = (): boolean => this.effects.size > 0
      try {
        const run = (): unknown =>
          this.world.timeline.runUntil(() => this.waiting < waiting || isHeld(), SLICE_MS)
        if (waiting > 0) inEnvironment(this.environment ?? currentEnvironment(), run)
      } catch (error) {
        // A replica has failed, and time stops. Whoever awaits a call must not hang.
        for (const client of this.world.clients) client.close()
        throw error
      }
      this.running = false
      if (waiting > 0 && !isHeld()) this.wake()
    })
  }
}
