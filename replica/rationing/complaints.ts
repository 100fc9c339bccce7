/** A backup's part in rationing, for one view. `index.ts` has the rules. */
import type { SessionView } from '../../machine/index.js'
import type { CallsRequest, Ration } from '../../wire/index.js'
import type { Account, Accounts } from './accounts.js'
import { MAX_WAITING_BYTES, REFUSE_AFTER_BUSY_MS, sizeOf } from './rationer.js'

/** Members differ in speed, so a backup accepts this fraction of whatever a correct primary needs to refuse. */
const SLACK = 1 / 6
/** How long a refusal has to prove just, and how long calls may stay put off. A correct primary needs a third. */
const HEARING_TICKS = { refused: 20, putOff: 60 } as const
const MAX_OPEN = 65_536
/** The primary is suspected at this many strikes. One hiccup may harm many sessions, so strikes are spaced. */
const STRIKES = { most: 3, spacingTicks: 10, forgivenAfterTicks: 6000 } as const

interface Complaint {
  ticksLeft: number
  /** What the primary holds for it. */
  readonly bytes: number
  /** False once the primary has proved right, or the calls can no longer run. */
  stands(): boolean
}

export class Complaints {
  /** By session and the number of the request's first call. */
  private readonly open = new Map<string, Complaint>()
  private waitingBytes = 0
  private strikes = 0
  private ticksSinceStrike = Infinity

  constructor(private readonly accounts: Accounts) {}

  /** A request has been applied, with a ration if that keeps some of its calls out. `isOpen` is of its session. */
  onRequest(
    session: SessionView,
    request: CallsRequest,
    ration: Ration | undefined,
    isOpen: () => boolean,
  ): void {
    if (!ration && this.open.size === 0) return
    const { first, calls } = request
    const name = `${session.id} ${first}`
    if (ration?.refusesRest === false) {
      const { length } = calls
      const stands = (): boolean => isOpen() && session.lacks(first + ration.calls, length - ration.calls)
      return this.lodge(name, { ticksLeft: HEARING_TICKS.putOff, bytes: sizeOf(request), stands })
    }
    const account = ration && this.accounts.of(session.key, session.id)
    if (account && !this.mayRefuse(account)) {
      const stands = (): boolean => !this.mayRefuse(account)
      this.lodge(`${name} refused`, { ticksLeft: HEARING_TICKS.refused, bytes: 0, stands })
    }
    this.close(name)
  }

  /** Call for each tick in which the machine has kept up with the log. Says whether to suspect the primary. */
  tick(): boolean {
    this.ticksSinceStrike++
    this.strikes = Math.max(0, this.strikes - 1 / STRIKES.forgivenAfterTicks)
    for (const [name, complaint] of this.open) {
      const stands = complaint.stands()
      if (stands && --complaint.ticksLeft > 0) continue
      if (stands && this.ticksSinceStrike >= STRIKES.spacingTicks) {
        this.ticksSinceStrike = 0
        this.strikes++
      }
      // Calls that stay put off count again, or one request would never be enough.
      if (stands && complaint.bytes > 0) complaint.ticksLeft = HEARING_TICKS.refused
      else this.close(name)
    }
    if (Math.ceil(this.strikes) < STRIKES.most) return false
    this.strikes = 0
    return true
  }

  private mayRefuse(account: Account): boolean {
    if (account.recentMs >= SLACK * REFUSE_AFTER_BUSY_MS || this.accounts.isCrowded(account.key, SLACK))
      return true
    return account.recentCalls >= SLACK && this.waitingBytes >= MAX_WAITING_BYTES / 2
  }

  private lodge(name: string, complaint: Complaint): void {
    if (this.open.has(name) || this.open.size >= MAX_OPEN) return
    this.open.set(name, complaint)
    this.waitingBytes += complaint.bytes
  }

  private close(name: string): void {
    this.waitingBytes -= this.open.get(name)?.bytes ?? 0
    this.open.delete(name)
  }
}
