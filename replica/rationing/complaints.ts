/** A backup's part in rationing, for one view. `index.ts` has the rules. */
import type { SessionView } from '../../machine/index.js'
import type { CallsRequest, Ration } from '../../wire/index.js'
import type { Account, Accounts } from './accounts.js'
import { MAX_WAITING_BYTES, REFUSE_AFTER_BUSY_MS, sizeOf } from './rationer.js'

/** Members differ in speed, so a backup accepts this fraction of whatever a correct primary needs to refuse. */
const SLACK = 1 / 6
/** How long a refusal has to prove just, since this replica may have yet to run what the session gave it. */
const HEARING_TICKS = 20
/**
 * How long a request may stay put off. A correct primary needs at most half of this. It counts only if the request is
 * then put off again, since a primary that has restarted knows nothing of it until the client repeats it.
 */
const PUT_OFF_TICKS = 60
const MAX_OPEN = 65_536
/** The primary is suspected at this many strikes. One hiccup may harm many sessions, so strikes are spaced. */
const STRIKES = { most: 3, spacingTicks: 10, forgivenAfterTicks: 6000 } as const

export class Complaints {
  /** The requests that are put off, by session and the numbers of their calls, in the order last seen. */
  private readonly putOff = new Map<string, { firstTick: number; lastTick: number; bytes: number }>()
  private putOffBytes = 0
  /** The sessions that were refused with no cause that this replica could see, and when. */
  private readonly refused = new Map<Account, number>()
  private ticks = 0
  private strikes = 0
  private struckAtTick = -Infinity

  constructor(private readonly accounts: Accounts) {}

  /** A request has been applied, with a ration if that keeps some of its calls out. */
  onRequest(session: SessionView, request: CallsRequest, ration: Ration | undefined): void {
    if (!ration && this.putOff.size === 0) return
    const { ticks } = this
    if (ration?.refusesRest) {
      const account = this.accounts.of(session.key, session.id)
      if (!this.mayRefuse(account) && !this.refused.has(account)) this.refused.set(account, ticks)
    }
    const name = `${session.id} ${request.first} ${request.calls.length}`
    const firstTick = this.putOff.get(name)?.firstTick ?? ticks
    this.forget(name)
    if (ration?.refusesRest !== false || this.putOff.size >= MAX_OPEN) return
    if (ticks - firstTick >= PUT_OFF_TICKS) this.strike()
    const bytes = sizeOf(request)
    this.putOff.set(name, { firstTick, lastTick: ticks, bytes })
    this.putOffBytes += bytes
  }

  /** Call for each tick's worth of the log that has been applied. Says whether to suspect the primary. */
  tick(): boolean {
    const ticks = ++this.ticks
    for (const [name, { lastTick }] of this.putOff) {
      if (ticks - lastTick < 2 * PUT_OFF_TICKS) break
      this.forget(name)
    }
    for (const [account, tick] of this.refused) {
      const isJust = this.mayRefuse(account)
      if (!isJust && ticks - tick < HEARING_TICKS) continue
      this.refused.delete(account)
      if (!isJust) this.strike()
    }
    const isSuspect = Math.ceil(this.strikes) >= STRIKES.most
    this.strikes = isSuspect ? 0 : Math.max(0, this.strikes - 1 / STRIKES.forgivenAfterTicks)
    return isSuspect
  }

  private mayRefuse(account: Account): boolean {
    if (account.recentMs >= SLACK * REFUSE_AFTER_BUSY_MS || this.accounts.isCrowded(account.key, SLACK))
      return true
    return account.recentCalls >= SLACK && this.putOffBytes >= MAX_WAITING_BYTES / 2
  }

  private strike(): void {
    if (this.ticks - this.struckAtTick < STRIKES.spacingTicks) return
    this.struckAtTick = this.ticks
    this.strikes++
  }

  private forget(name: string): void {
    this.putOffBytes -= this.putOff.get(name)?.bytes ?? 0
    this.putOff.delete(name)
  }
}
