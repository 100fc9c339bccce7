import { type Log, messageOf } from '../base/index.js'
import type { PublicKey } from '../crypto/index.js'
import { Allowance } from './allowance.js'
import { printable, type Refusal } from './hello.js'
import {
  MAX_IDLE_REDIAL_MS,
  MAX_REDIAL_MS,
  MAX_WAITING_BEATS,
  MAX_WAITING_BYTES,
  MAX_WAITING_MESSAGES,
  MIN_REDIAL_MS,
  type Rate,
} from './limits.js'
import { Link, type LinkHub, type LinkOwner, type Reading } from './link.js'
import type { SecureSocket } from './secure-socket.js'
import { TWIN_FLAG, TwinWatch } from './twin-watch.js'

export interface PeerAddress {
  readonly key: PublicKey
  /** A multiaddr such as `/ip4/127.0.0.1/tcp/7100`. */
  readonly address: string
}

/** Hears of replicas that run as two processes at once. Both are called again and again while that lasts. */
export interface TwinListener {
  /** Two live processes have proved this key. */
  seen(key: PublicKey, hosts: readonly [string, string]): void
  /** A peer says that it has seen two with our key. It is only that peer's word. */
  told(by: PublicKey): void
}

export interface PeerHub extends LinkHub {
  readonly twins: TwinListener | undefined
  readonly key: PublicKey
  readonly log: Log
  /** Whether peers can dial this process. */
  readonly listens: boolean
  dial(peer: PeerAddress, signal: AbortSignal): Promise<SecureSocket | Refusal>
  refused(peer: PeerAddress, refusal: Refusal): void
}

interface Waiting {
  readonly message: Uint8Array
  readonly bulk: boolean
  readonly beat: number
}

/**
 * A replica that we keep a link to. Between two replicas either may dial. If both do at once, both
 * links stay, so that nothing in flight is lost, and both send on the one the lower key dialled.
 */
export class Peer implements LinkOwner {
  /** Why there is no link, in one line. */
  lastError: string | undefined
  private outbound: Link | undefined
  private inbound: Link | undefined
  private preferred: Link | undefined
  private state: 'unused' | 'wanted' | 'closed' = 'unused'
  private dialling: AbortController | undefined
  private redial: NodeJS.Timeout | undefined
  private backoffMs = MIN_REDIAL_MS
  private waiting: Waiting[] = []
  private waitingBytes = 0
  private beats = 0
  /** It outlives the links and is shared by them, so another connection earns the peer nothing. */
  private readonly allowance: Allowance | undefined
  private readonly twinWatch: TwinWatch | undefined

  constructor(
    readonly target: PeerAddress,
    private readonly hub: PeerHub,
    rate?: Rate,
  ) {
    this.allowance = rate && new Allowance(rate)
    this.twinWatch = hub.twins && new TwinWatch()
  }

  get connected(): boolean {
    return this.preferred !== undefined
  }

  get wanted(): boolean {
    return this.state === 'wanted'
  }

  /** Keeps a link from now on. */
  open(): void {
    if (this.state !== 'unused') return
    this.state = 'wanted'
    void this.dial()
  }

  send(message: Uint8Array, bulk: boolean): void {
    if (this.preferred) return this.preferred.send(message, bulk)
    this.open()
    if (
      this.waiting.length >= MAX_WAITING_MESSAGES ||
      this.waitingBytes + message.length > MAX_WAITING_BYTES
    ) {
      this.hub.traffic.messagesDropped++
      return
    }
    this.waiting.push({ message, bulk, beat: this.beats })
    this.waitingBytes += message.length
  }

  /** A newer link in the same direction replaces the older, which a restart has left behind. */
  attach(secured: SecureSocket): void {
    const link = new Link(this.target.key, secured, this.hub, this)
    this.allowance?.enforce(link)
    const [replaced, other] = link.dialled ? [this.outbound, this.inbound] : [this.inbound, this.outbound]
    if (!this.preferred) this.hub.log('debug', 'Connected to a replica', { ...this.target })
    if (link.dialled) this.outbound = link
    else this.inbound = link
    this.choose()
    this.lastError = undefined
    replaced?.close('a newer connection replaced it')
    other?.ping()
    this.twinWatch?.probe(this.links, link)
    for (const { message, bulk } of this.waiting.splice(0)) this.send(message, bulk)
    this.waitingBytes = 0
  }

  worked(link: Link, reading?: Reading): void {
    if (reading) this.allowance?.charge(link, reading)
  }

  pinged(value: number): void {
    if (value >= TWIN_FLAG) this.hub.twins?.told(this.target.key)
  }

  ponged(link: Link, value: number): void {
    const hosts = this.twinWatch?.onPong(link, value)
    if (!hosts) return
    for (const each of this.links) each.ping(TWIN_FLAG)
    this.hub.twins?.seen(this.target.key, hosts)
  }

  closed(link: Link, reason: string): void {
    if (link === this.outbound) this.outbound = undefined
    if (link === this.inbound) this.inbound = undefined
    this.choose()
    if (this.preferred || this.state === 'closed') return
    this.lastError = reason
    this.hub.log('info', `Lost the link to the replica at ${this.target.address}: ${reason}`, {
      key: this.target.key,
    })
    this.dialLater()
  }

  beat(): void {
    this.beats++
    // The wait between dials is reset here, and not on connecting. Otherwise a peer that drops each link at
    // once would be dialled again without pause.
    if (this.preferred) this.backoffMs = MIN_REDIAL_MS
    const [one, other] = this.links
    if (one && other && one.process !== other.process) this.twinWatch?.probe([one, other])
    const fresh = this.waiting.findIndex(({ beat }) => this.beats - beat <= MAX_WAITING_BEATS)
    for (const { message } of this.waiting.splice(0, fresh < 0 ? Infinity : fresh)) {
      this.waitingBytes -= message.length
      this.hub.traffic.messagesDropped++
    }
  }

  close(): void {
    this.state = 'closed'
    clearTimeout(this.redial)
    this.dialling?.abort()
    this.waiting = []
    for (const link of this.links) link.close('it is no longer a peer')
  }

  private get links(): Link[] {
    return [this.outbound, this.inbound].filter((link) => link !== undefined)
  }

  private choose(): void {
    const oursWins = this.hub.key < this.target.key
    this.preferred = oursWins ? (this.outbound ?? this.inbound) : (this.inbound ?? this.outbound)
  }

  private async dial(): Promise<void> {
    if (this.preferred) return
    const { signal } = (this.dialling = new AbortController())
    const outcome = await this.hub.dial(this.target, signal).catch(messageOf)
    this.dialling = undefined
    if (typeof outcome !== 'string' && 'socket' in outcome) {
      if (signal.aborted) outcome.socket.destroy()
      else this.attach(outcome)
      return
    }
    if (signal.aborted || this.preferred) return
    if (typeof outcome === 'string') {
      this.lastError = printable(outcome)
      const willDialUs = this.hub.listens && outcome.includes('ECONNREFUSED')
      return this.dialLater(willDialUs ? MAX_IDLE_REDIAL_MS : MAX_REDIAL_MS)
    }
    this.lastError = `${outcome.code}: ${outcome.reason}`
    this.backoffMs = MAX_REDIAL_MS
    this.dialLater()
    this.hub.refused(this.target, outcome)
  }

  private dialLater(mostMs = MAX_REDIAL_MS): void {
    if (this.dialling || this.redial) return
    // The jitter keeps those who lost a replica together from returning together.
    const delayMs = Math.min(this.backoffMs, mostMs) * (0.5 + Math.random() / 2)
    this.backoffMs = Math.min(2 * this.backoffMs, mostMs)
    this.redial = setTimeout(() => {
      this.redial = undefined
      void this.dial()
    }, delayMs)
  }
}
