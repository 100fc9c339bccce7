/** A backup's part in rationing, for one view. `index.ts` has the rules. */
import type { Account, Accounts } from './accounts.js'

/** A correct primary has let in or refused what it put off well within this time. */
const HEARING_TICKS = 20
/**
 * A session that has lately had this much was not starved. A correct primary holds calls back only from one that
 * has had several times as much, so members may differ in speed.
 */
const ENOUGH = { ms: 32, calls: 512 } as const
/** A backup takes a key to be crowded at a quarter of what the primary does, for the same reason. */
const CROWD_SLACK = 4
/** The primary is suspected at this many strikes. One hiccup may starve many sessions, so strikes are spaced. */
const STRIKES = { most: 3, spacingTicks: 10, forgivenAfterTicks: 6000 } as const

interface Complaint {
  ticks: number
  /** Calls that were held back, less those that the session has been given since. */
  owed: number
  /** False once the calls that were put off can no longer run, as when their client has given them up. */
  readonly stands: () => boolean
}

export class Complaints {
  private readonly open = new Map<Account, Complaint>()
  private strikes = 0
  private ticksSinceStrike = Infinity

  constructor(private readonly accounts: Accounts) {}

  onHeldBack(account: Account, calls: number, stands: () => boolean): void {
    if (this.open.get(account)?.stands() || this.accounts.isCrowded(account.key, CROWD_SLACK)) return
    this.open.set(account, { ticks: 0, owed: calls, stands })
  }

  onTaken(account: Account, calls: number): void {
    const complaint = this.open.get(account)
    if (complaint && (complaint.owed -= calls) <= 0) this.open.delete(account)
  }

  /** Says whether the primary should now be suspected. */
  tick(): boolean {
    this.ticksSinceStrike++
    this.strikes = Math.max(0, this.strikes - 1 / STRIKES.forgivenAfterTicks)
    for (const [account, complaint] of this.open) {
      if (++complaint.ticks < HEARING_TICKS) continue
      this.open.delete(account)
      const hadEnough = account.recentMs >= ENOUGH.ms || account.recentCalls >= ENOUGH.calls
      if (hadEnough || !complaint.stands() || this.ticksSinceStrike < STRIKES.spacingTicks) continue
      this.ticksSinceStrike = 0
      this.strikes++
    }
    if (Math.ceil(this.strikes) < STRIKES.most) return false
    this.strikes = 0
    return true
  }
}
