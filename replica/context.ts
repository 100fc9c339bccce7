import type { Address, Cancel, FineClock, Log, LogLevel, Network } from '../base/index.js'
import type { Batch } from '../bft/index.js'
import type { Command } from '../byzcast/index.js'
import type { Keyring } from '../crypto/index.js'
import type { Failure } from '../partitions/index.js'
import { encodeMessage, type Layout, type Message, type Settings, withPlainValues } from '../wire/index.js'
import type { EnterEnvironment } from './apply/loader.js'

/** Sees a replica work, in order to check it or measure it. It must change nothing. */
export interface Probe {
  applying?(batch: Batch): void
  ordered?(command: Command): void
  /** A replica that lags may never send the parcel, since it is acknowledged by then. */
  sealed?(parcel: Uint8Array): void
  checkpointed?(position: number, summary: Uint8Array): void
  /** A command has failed in this group, with a text that stays here when the failure travels on. */
  hinted?(command: Command, failure: Failure): void
  /** A command that nobody waits for has failed. A replay of the log says so again. */
  unheard?(command: string, failure: Failure): void
}

export interface ContextOptions {
  readonly probe?: Probe
  readonly keyring: Keyring
  readonly network: Network
  readonly clock: FineClock
  readonly log: Log
  /**
   * The settings or the application's version are not what they were at the last call. The host must have made a
   * durable note of them when it returns, since the replica then acts on them. No version is given before any has run.
   */
  onInForce?(settings: Settings, version: number | undefined): void
  /** The replica is about to say, at this position, that a version passed its trial. Its code may then not change. */
  onVouching?(version: number, position: number): void
  /** Sees every message of consensus. Some others are sent as bytes, and pass unseen. */
  onSending?(message: Message, recipients: number): void
  /** Without it, application code runs in whatever environment the process has. */
  readonly enterEnvironment?: EnterEnvironment
  /** The replica cannot go on, and has stopped. Called once. */
  onFatal(error: unknown): void
}

/** A peer or a client can cause most log lines, so each kind is limited to this many in a period. */
const LOG_LIMIT = { lines: 5, ticks: 100 } as const

/** What every part of a replica shares: its ports, its counters, and whether it still runs. */
export class Context {
  readonly keyring: Keyring
  readonly network: Network
  readonly probe: Probe
  readonly counters: Record<string, number> = {}
  ticks = 0
  stopped = false
  /** The latest that this process has known its group to have. */
  settings: Settings | undefined
  /** Called before each message leaves. */
  beforeSending: (() => void) | undefined
  private version: number | undefined
  private readonly lines = new Map<string, number>()

  constructor(
    private readonly options: ContextOptions,
    readonly layout: Layout,
    readonly group: string,
  ) {
    this.keyring = options.keyring
    this.network = options.network
    this.probe = options.probe ?? {}
  }

  now(): number {
    return this.options.clock.now()
  }

  defer(action: () => void): void {
    this.options.clock.defer(() => this.run(action))
  }

  after(delayMs: number, action: () => void): Cancel {
    return this.options.clock.after(delayMs, () => this.run(action))
  }

  /** After a throw nothing is known of the replica's state, so it must not act again. */
  run(action: () => void): void {
    if (this.stopped) return
    try {
      action()
    } catch (error) {
      this.stop(error)
    }
  }

  stop(error: unknown): void {
    if (this.stopped) return
    this.stopped = true
    this.options.onFatal(error)
  }

  tick(): void {
    if (++this.ticks % LOG_LIMIT.ticks === 0) this.lines.clear()
  }

  /** Tells the host of later settings or another version. */
  noteInForce(settings: Settings, version = this.version): void {
    const isLater = settings.serial > (this.settings?.serial ?? -1)
    if (!isLater && version === this.version) return
    if (isLater) this.settings = settings
    this.version = version
    this.options.onInForce?.(this.settings!, version)
  }

  get enterEnvironment(): EnterEnvironment | undefined {
    const { enterEnvironment: enter } = this.options
    return enter && ((environment, done) => enter(environment, (program) => this.run(() => done(program))))
  }

  vouchFor(version: number, position: number): void {
    this.options.onVouching?.(version, position)
  }

  /** Returns the size of the message. */
  send(to: Address | readonly Address[], message: Message, priority?: 'bulk'): number {
    if (this.stopped || to.length === 0) return 0
    const encoded = typeof to === 'string' ? this.encodeFor(to, message) : encodeMessage(message)
    this.options.onSending?.(message, typeof to === 'string' ? 1 : to.length)
    if (typeof to === 'string') this.sendEncoded(to, encoded, priority)
    else for (const address of to) this.sendEncoded(address, encoded, priority)
    return encoded.length
  }

  /** Every replica converts alike, so a client of an earlier release still gets equal answers. */
  encodeFor(to: Address, message: Message): Uint8Array {
    const isPlain = this.network.levelOf?.(to) === 1
    return encodeMessage(isPlain ? withPlainValues(message) : message)
  }

  sendEncoded(to: Address, encoded: Uint8Array, priority?: 'bulk'): void {
    if (this.stopped) return
    this.beforeSending?.()
    this.network.send(to, encoded, priority)
  }

  count(event: string, times = 1): void {
    this.counters[event] = (this.counters[event] ?? 0) + times
  }

  /** Counts an event, and logs it. */
  note(level: LogLevel, event: string, message: string, fields: Record<string, unknown> = {}): void {
    this.count(event)
    const lines = (this.lines.get(event) ?? 0) + 1
    this.lines.set(event, lines)
    if (lines <= LOG_LIMIT.lines) this.options.log(level, message, { event, ...fields })
  }
}
