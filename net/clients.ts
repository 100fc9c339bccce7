import { LRUCache } from 'lru-cache'
import { type Address, keyOf } from '../base/index.js'
import type { PublicKey } from '../crypto/index.js'
import { Allowance } from './allowance.js'
import { type Refusal, tooOld } from './hello.js'
import type { Hub } from './hub.js'
import { type ClientLimits, GUEST_MS, MAX_GUESTS, MAX_OUTDATED } from './limits.js'
import { Link, type LinkOwner } from './link.js'
import type { SecureSocket } from './secure-socket.js'

/** The clients of one replica, and the limits on them. None of these touches a peer. */
export class Clients {
  readonly links = new Map<Address, Link>()
  heldBytes = 0
  private readonly guests = new Set<Link>()
  /** The highest protocol level of each client's release. */
  private readonly spoken = new WeakMap<Link, number>()
  /** The processes that have asked for what their release cannot read, with the level that it takes. */
  private readonly outdated = new LRUCache<Address, number>({ max: MAX_OUTDATED })
  private readonly countByKey = new Map<PublicKey, number>()
  /** The links that hold memory, in the order in which they began to. */
  private readonly holders = new Map<Link, number>()

  constructor(
    private readonly hub: Hub,
    private readonly limits: ClientLimits,
  ) {}

  refusal(address: Address, spoken: number): Refusal | undefined {
    const { connections, connectionsPerKey } = this.limits
    const needed = this.outdated.get(address) ?? 1
    if (spoken < needed) return tooOld('observer', spoken, needed)
    if (this.links.has(address)) return undefined
    if ((this.countByKey.get(keyOf(address)) ?? 0) >= connectionsPerKey) {
      return { code: 'overloaded', reason: `one key may have at most ${connectionsPerKey} connections` }
    }
    if (this.links.size < connections) return undefined
    return { code: 'overloaded', reason: `the replica serves at most ${connections} clients` }
  }

  attach(address: Address, secured: SecureSocket, spoken = 1): void {
    const allowance = new Allowance(this.limits)
    const owner: LinkOwner = {
      closed: (link) => this.forget(link),
      worked: (link, reading) => {
        if (reading) allowance.charge(link, reading)
        if (link.isOpen) this.account(link)
      },
    }
    this.links.get(address)?.close('a newer connection replaced it')
    const link = new Link(address, secured, this.hub, owner)
    this.links.set(address, link)
    this.spoken.set(link, spoken)
    this.count(address, 1)
  }

  /** Guests are few and brief, so strangers can neither crowd out clients nor keep others from a turn. */
  attachGuest(key: PublicKey, secured: SecureSocket): void {
    const [oldest] = this.guests
    if (this.guests.size >= MAX_GUESTS) oldest?.close('another guest needed its place')
    this.attach(key, secured)
    const link = this.links.get(key)
    if (!link) return
    this.guests.add(link)
    setTimeout(() => link.close('it is not a replica of this group or a neighbour'), GUEST_MS).unref()
  }

  levelOf(address: Address): number | undefined {
    const link = this.links.get(address)
    return link && this.spoken.get(link)
  }

  /** Closes a client whose release lacks the level. It dials again, and the refusal tells it why. */
  insistOn(address: Address, level: number): boolean {
    const link = this.links.get(address)
    if (!link || this.spoken.get(link)! >= level) return true
    this.outdated.set(address, level)
    link.close('its release is too old')
    return false
  }

  drop(predicate: (key: PublicKey) => boolean): void {
    for (const [address, link] of this.links)
      if (!this.guests.has(link) && predicate(keyOf(address))) link.close('it was dropped')
  }

  private account(link: Link): void {
    this.hold(link, link.heldBytes)
    if (this.heldBytes <= this.limits.heldBytes) return
    // A healthy client holds memory only for a moment, so the longest holder is the one that stalled.
    for (const oldest of this.holders.keys()) {
      if (this.heldBytes <= this.limits.heldBytes) break
      const reason = `unfinished messages of clients exceed ${this.limits.heldBytes} bytes`
      this.hub.warn('held', `Closed a slow client: ${reason}`, { client: oldest.address })
      oldest.close(reason)
    }
  }

  private hold(link: Link, bytes: number): void {
    const before = this.holders.get(link) ?? 0
    if (bytes === before) return
    this.heldBytes += bytes - before
    if (bytes === 0) this.holders.delete(link)
    else this.holders.set(link, bytes)
  }

  private forget(link: Link): void {
    this.links.delete(link.address)
    this.guests.delete(link)
    this.hold(link, 0)
    this.count(link.address, -1)
  }

  private count(address: Address, change: number): void {
    const key = keyOf(address)
    const count = (this.countByKey.get(key) ?? 0) + change
    if (count === 0) this.countByKey.delete(key)
    else this.countByKey.set(key, count)
  }
}
