import { clearTimeout, setImmediate, setTimeout } from 'node:timers'
import { TICK_MS } from '../base/index.js'
import type { Outside, OutsideRequest } from '../replica/index.js'
import { currentEnvironment, inEnvironment } from '../runtime/environment/index.js'
import { performEffect } from '../runtime/outside.js'
import type { Environment } from '../wire/index.js'
import { Idleness } from './idleness.js'
import type { World } from './world/index.js'

/** The most simulated time that passes before other work in the process gets a turn. */
const SLICE_MS = 1000
const MAX_EFFECT_WAIT_MS = 10_000
/** A sleep of up to this long has every tick simulated. */
const SHORT_SLEEP_MS = 60_000
/** A long sleep ends with ticks, so that every process has seen the new time. */
const LANDING_MS = 2 * TICK_MS

export interface DriverOptions {
  /** It is in force only while time moves, so callers keep their own. Without it, bodies see the caller's. */
  readonly environment?: Environment
  /** Whether long sleeps leap over idle time. Faulty roles and stuck runs act by ticks, and need every one. */
  readonly leaps?: boolean
}

interface LongSleeper {
  /** By the timeline's `elapsedMs`. */
  readonly untilMs: number
  readonly resolve: () => void
}

/** Moves time on while anything waits for it, and stops whenever a caller has something to react to. */
export class Driver {
  private running = false
  private readonly effects = new Set<unknown>()
  private readonly sleepers = new Set<object>()
  /** The first to wake comes first. */
  private readonly longSleepers: LongSleeper[] = []
  private readonly idleness: Idleness

  constructor(
    private readonly world: World,
    private readonly options: DriverOptions = {},
  ) {
    this.idleness = new Idleness(world)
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
      const { timeline } = this.world
      if (this.options.leaps && durationMs > SHORT_SLEEP_MS && durationMs < Infinity) {
        this.longSleepers.push({ untilMs: timeline.elapsedMs + durationMs, resolve })
        this.longSleepers.sort((a, b) => a.untilMs - b.untilMs)
      } else {
        this.sleepers.add(resolve)
        timeline.after(durationMs, () => this.sleepers.delete(resolve) && resolve())
      }
      this.wake()
    })
  }

  private get waiting(): number {
    const sleepers = this.sleepers.size + this.longSleepers.length
    return this.world.clients.reduce((sum, { connection }) => sum + connection.pending, sleepers)
  }

  /** Runs one slice, or less if `done` holds or a long sleep ends. */
  private runSlice(done: () => boolean): void {
    const { timeline } = this.world
    const [first] = this.longSleepers
    if (!first) return void timeline.runUntil(done, SLICE_MS)
    const leftMs = (): number => Math.max(0, first.untilMs - timeline.elapsedMs)
    for (let ranMs = 0; ranMs < SLICE_MS; ranMs += TICK_MS) {
      const isLast = leftMs() <= TICK_MS
      if (timeline.runUntil(done, Math.min(leftMs(), TICK_MS))) return
      if (isLast) return this.longSleepers.shift()!.resolve()
      if (this.sleepers.size === 0)
        timeline.leaptMs += this.idleness.idleMs(Math.floor(leftMs() - LANDING_MS))
    }
  }

  private wake(): void {
    if (this.running) return
    this.running = true
    setImmediate(() => {
      const { waiting } = this
      const isHeld = (): boolean => this.effects.size > 0
      try {
        const run = (): void => this.runSlice(() => this.waiting < waiting || isHeld())
        if (waiting > 0) inEnvironment(this.options.environment ?? currentEnvironment(), run)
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
