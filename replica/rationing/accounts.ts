/** The work that each session has given this replica's machine, and how much more is its fair share. */
import type { PublicKey } from '../../crypto/index.js'
import type { Measurement } from '../../machine/index.js'
import { Cost } from './costs.js'

/** How far ordering may run ahead of execution, and so about what a newcomer's call waits for. */
export const BUDGET_MS = 250
/** A session with no unfinished call always gets one, unless its key has this many at work and is over the budget. */
const CROWD_SESSIONS = 64
const KEPT_PER_TICK = 0.97
const IDLE_TICKS = 100

/** Counts calls by the cost that they share. */
class Load {
  calls = 0
  private readonly byCost = new Map<Cost, number>()

  get ms(): number {
    let ms = 0
    for (const [cost, calls] of this.byCost) ms += calls * cost.msPerCall
    return ms
  }

  callsOf(cost: Cost): number {
    return this.byCost.get(cost) ?? 0
  }

  add(cost: Cost, calls: number): void {
    this.calls += calls
    this.byCost.set(cost, this.callsOf(cost) + calls)
  }
}

export class Account {
  /** Calls that are applied and unfinished and, on the primary, those that are proposed. */
  readonly load = new Load()
  unfinished = 0
  /** The time for which it has had unfinished calls, up to `busySince`. */
  busyMs = 0
  busySince = 0
  /** The same, and the calls that it was given, fading over a second or two. */
  recentMs = 0
  recentCalls = 0
  idleTicks = 0

  constructor(readonly key: PublicKey) {}
}

export class Accounts {
  private readonly bySession = new Map<string, Account>()
  private readonly costs = new Map<string, Cost>()
  private readonly load = new Load()
  /** For each key that has a load, that load and how many sessions share it. */
  private readonly byKey = new Map<PublicKey, { sessions: number; load: Load }>()
  private sessionsAtWork = 0

  constructor(
    private readonly now: () => number,
    private readonly workers: number,
  ) {}

  /** A request may name another key's session, so the key is part of an account's name. */
  of(key: PublicKey, session: number): Account {
    const name = key + session
    let account = this.bySession.get(name)
    if (!account) this.bySession.set(name, (account = new Account(key)))
    account.idleTicks = 0
    return account
  }

  /** The caller bounds the names. */
  costOf(name: string): Cost {
    let cost = this.costs.get(name)
    if (!cost) this.costs.set(name, (cost = new Cost()))
    return cost
  }

  /** Whether the key has so many sessions at work that a further one may get nothing. `fraction` lowers the bar. */
  isCrowded(key: PublicKey, fraction = 1): boolean {
    const owner = this.byKey.get(key)
    return !!owner && owner.sessions >= fraction * CROWD_SESSIONS && owner.load.ms > fraction * BUDGET_MS
  }

  /** How many more such calls the session may have now. Keys share the budget equally, and so do a key's sessions. */
  roomFor(account: Account, cost: Cost): number {
    const { key, load } = account
    const joins = load.calls === 0 ? 1 : 0
    if (joins && this.isCrowded(key)) return 0
    const owner = this.byKey.get(key)
    const shareMs = BUDGET_MS / (this.byKey.size + (owner ? 0 : 1)) / ((owner?.sessions ?? 0) + joins)
    const roomMs = Math.max(shareMs - load.ms, BUDGET_MS - this.load.ms)
    const byTime = roomMs > 0 ? Math.floor(roomMs / cost.msPerCall) : 0
    // However slow the calls, each thread has one to run and one waiting.
    const forThreads = Math.ceil((2 * Math.max(1, this.workers)) / (this.sessionsAtWork + joins)) - load.calls
    return Math.max(0, forThreads, Math.min(byTime, cost.trustedCalls - load.callsOf(cost)))
  }

  /** A negative number takes calls off. */
  charge(account: Account, cost: Cost, calls: number): void {
    const { key, load } = account
    const joins = Number(load.calls + calls > 0) - Number(load.calls > 0)
    const owner = this.byKey.get(key) ?? { sessions: 0, load: new Load() }
    for (const each of [load, owner.load, this.load]) each.add(cost, calls)
    this.sessionsAtWork += joins
    if ((owner.sessions += joins) > 0) this.byKey.set(key, owner)
    else this.byKey.delete(key)
  }

  /** The machine has taken these calls. */
  measure(account: Account, cost: Cost, calls: number): Measurement {
    let startMs = 0
    this.charge(account, cost, calls)
    this.update(account)
    account.unfinished += calls
    account.recentCalls += calls
    return {
      onStarted: () => void (startMs = this.now()),
      onFinished: () => {
        cost.record(calls, Math.max(0, this.now() - startMs))
        this.charge(account, cost, -calls)
        this.update(account)
        account.unfinished -= calls
      },
    }
  }

  tick(): void {
    for (const cost of this.costs.values()) cost.tick()
    for (const [name, account] of this.bySession) {
      this.update(account)
      account.recentMs *= KEPT_PER_TICK
      account.recentCalls *= KEPT_PER_TICK
      if (account.load.calls > 0) account.idleTicks = 0
      else if (++account.idleTicks > IDLE_TICKS) this.bySession.delete(name)
    }
  }

  private update(account: Account): void {
    const now = this.now()
    const ms = account.unfinished > 0 ? Math.max(0, now - account.busySince) : 0
    account.busyMs += ms
    account.recentMs += ms
    account.busySince = now
  }
}
