/**
 * Moves the group from one view to the next.
 *
 * In the paper, a replica that asks for a new view stops voting in the old one, so one that asks
 * alone is lost to the group. Here it first announces a *wish*, which binds it to nothing. It joins
 * the wish of any f + 1, and leaves its view only when a quorum wishes to. Wishes are never taken
 * back, so once one correct replica has left, all will. This is the view synchroniser of Bravo,
 * Chockler and Gotsman. The view change itself is PBFT's.
 */
import { isCertified, isStable, sameBallot } from './certificates.js'
import { type Core, ranked } from './core.js'
import type { JournalRecord } from './journal.js'
import { HEARTBEAT_TICKS, MAX_BACKOFF } from './limits.js'
import type { Certificate, Checkpoint, MessageOf, NewView, Plan } from './messages.js'
import { assignmentsOf, claimStatement, coversClaims, makePlan, planStatement } from './new-view.js'

export interface ViewListener {
  onWish(): void
  onStable(checkpoint: Checkpoint): void
  onInstalled(digests: Map<number, Uint8Array>, last: number): void
}

export class Views {
  wish = 0
  /** Doubles with each view that decides nothing, and is reset by progress. */
  backoff = 1
  private newView: NewView | undefined
  private enteredAtTick = 0
  private decidedAtEntry = -1
  private readonly wishes = new Map<number, number>()
  private readonly changes = new Map<number, MessageOf<'view-change'>>()
  /** These messages are costly to check, so each peer gets one checked per tick. */
  private readonly checkedAtTick = new Map<number, number>()

  constructor(
    private readonly core: Core,
    private readonly listener: ViewListener,
  ) {}

  get record(): JournalRecord {
    return { kind: 'view', view: this.core.view, wish: this.wish, newView: this.newView }
  }

  restore(record: Extract<JournalRecord, { kind: 'view' }>): void {
    const { core } = this
    // A record for a wish alone does not repeat the new-view message.
    if (record.view > core.view || record.newView) this.newView = record.newView
    core.view = record.view
    core.active = core.view === 0 || this.newView !== undefined
    this.wish = record.wish
  }

  /** Takes up the restored view. */
  resume(): void {
    const { core } = this
    if (!core.active) return this.sendViewChange()
    if (!this.newView) return this.listener.onInstalled(new Map(), core.host.start)
    const { digests, last } = assignmentsOf(this.newView.plan, core.host.start)
    this.listener.onInstalled(digests, last)
  }

  suspect(): void {
    if (this.wish > this.core.view) return
    this.core.host.onEvent('primary-suspected')
    this.raiseWish(this.core.view + 1)
    this.weighWishes()
  }

  onWish(from: number, wish: number): void {
    if (wish <= (this.wishes.get(from) ?? 0)) return
    this.wishes.set(from, wish)
    this.weighWishes()
  }

  tick(): void {
    const { core } = this
    if (core.active) return
    const waited = core.ticks - this.enteredAtTick
    if (waited >= core.host.viewTimeoutTicks * this.backoff) this.suspect()
    if (!core.active && waited % HEARTBEAT_TICKS === 0) this.sendViewChange()
  }

  /** Shows the current view to a peer that has not installed it. */
  inform(peer: number, status: MessageOf<'status'>): void {
    const { core, newView } = this
    if (!newView || status.view > core.view || (status.view === core.view && status.active)) return
    core.sendDurably([peer], { kind: 'new-view', ...newView })
  }

  onViewChange(from: number, change: MessageOf<'view-change'>): void {
    const { core } = this
    const { committee, keyring } = core.host
    const { view, claim } = change
    if (core.primaryOf(view) !== core.place || !this.awaits(view)) return
    if (view <= (this.changes.get(from)?.view ?? 0) || !this.mayCheck(from)) return
    if (!committee.signedBy(keyring, from, claimStatement(committee, view, claim), change.signature)) return
    const proofs = this.checkProofs(view, change, [{ claim }])
    if (!proofs) return
    this.changes.set(from, { ...change, ...proofs })
    this.onWish(from, view)
    this.tryAnnounce()
  }

  onNewView(from: number, { view, plan, signature }: NewView): void {
    const { core } = this
    const { committee, keyring } = core.host
    if (!this.awaits(view) || !this.mayCheck(from)) return
    const statement = planStatement(committee, view, plan)
    if (!committee.signedBy(keyring, core.primaryOf(view), statement, signature)) return
    if (!committee.isQuorum(new Set(plan.claims.map(({ signer }) => signer)))) return
    for (const { signer, claim, signature } of plan.claims) {
      if (!committee.signedBy(keyring, signer, claimStatement(committee, view, claim), signature)) return
    }
    // The message is passed on as it came, so it is of use only if every proof in it is sound.
    const proofs = this.checkProofs(view, plan, plan.claims, false)
    if (proofs) this.install({ view, plan, signature })
  }

  private awaits(view: number): boolean {
    return view > this.core.view || (view === this.core.view && !this.core.active)
  }

  private mayCheck(peer: number): boolean {
    if (this.checkedAtTick.get(peer) === this.core.ticks) return false
    this.checkedAtTick.set(peer, this.core.ticks)
    return true
  }

  /** With `substitute`, a certificate that this replica holds too is swapped for its own, unchecked. */
  private checkProofs(
    view: number,
    proofs: Pick<Plan, 'stable' | 'prepared'>,
    claims: readonly Pick<Plan['claims'][number], 'claim'>[],
    substitute = true,
  ): Pick<Plan, 'stable' | 'prepared'> | undefined {
    const { core } = this
    const { committee, keyring, start } = core.host
    const claimed = claims.map(({ claim }) => claim)
    if (!coversClaims(proofs, claimed, { view, start, window: core.window })) return undefined
    if (proofs.stable && !isStable(committee, keyring, proofs.stable)) return undefined
    const prepared: Certificate[] = []
    for (const certificate of proofs.prepared) {
      const own = core.slots.get(certificate.position)?.prepared
      if (substitute && own && sameBallot(own, certificate)) prepared.push(own)
      else if (isCertified(committee, keyring, 'prepare', certificate)) prepared.push(certificate)
      else return undefined
    }
    return { stable: proofs.stable, prepared }
  }

  private weighWishes(): void {
    const { core } = this
    const { committee } = core.host
    this.raiseWish(ranked(this.wishes.values(), committee.witnesses))
    const agreed = ranked([...this.wishes.values(), this.wish], committee.quorum)
    if (agreed > core.view) this.enter(agreed)
  }

  private raiseWish(wish: number): void {
    if (wish <= this.wish) return
    this.wish = wish
    this.core.host.journal.append({ kind: 'view', view: this.core.view, wish, newView: undefined })
    this.listener.onWish()
  }

  private enter(view: number): void {
    const { core } = this
    if (core.decided === this.decidedAtEntry) this.backoff = Math.min(2 * this.backoff, MAX_BACKOFF)
    this.decidedAtEntry = core.decided
    core.view = view
    core.active = false
    this.wish = Math.max(this.wish, view)
    this.newView = undefined
    this.enteredAtTick = core.ticks
    core.host.journal.append(this.record)
    core.host.onEvent('view-change-started')
    this.sendViewChange()
  }

  private sendViewChange(): void {
    const { core } = this
    const { committee, keyring } = core.host
    if (!core.voter) return
    const prepared = [...core.slots.values()]
      .flatMap((slot) => (slot.prepared && slot.position > core.low ? [slot.prepared] : []))
      .sort((a, b) => a.position - b.position)
    const claim = { stable: core.low, prepared: prepared.map(({ position, view }) => ({ position, view })) }
    const signature = keyring.sign(claimStatement(committee, core.view, claim))
    const { view, stable } = core
    const change = { kind: 'view-change', view, claim, signature, stable, prepared } as const
    if (core.primary !== core.place) return core.sendDurably([core.primary], change)
    this.changes.set(core.place, change)
    this.tryAnnounce()
  }

  private tryAnnounce(): void {
    const { core } = this
    const { committee, keyring } = core.host
    if (core.active || !core.voter || core.primary !== core.place) return
    const changes = new Map([...this.changes].filter(([, change]) => change.view === core.view))
    if (!committee.isQuorum(changes)) return
    const plan = makePlan(changes)
    const signature = keyring.sign(planStatement(committee, core.view, plan))
    this.install({ view: core.view, plan, signature }, () =>
      core.sendDurably(core.others, { kind: 'new-view', view: core.view, plan, signature }),
    )
  }

  private install(newView: NewView, announce?: () => void): void {
    const { core } = this
    const { view, plan } = newView
    if (plan.stable) this.listener.onStable(plan.stable)
    core.view = view
    core.active = true
    this.wish = Math.max(this.wish, view)
    this.newView = newView
    for (const [signer, change] of this.changes) if (change.view <= view) this.changes.delete(signer)
    core.host.journal.append(this.record)
    announce?.()
    core.host.onEvent('view-installed')
    const { digests, last } = assignmentsOf(plan, core.host.start)
    if (plan.prepared.some(({ position }) => position > core.frontier)) {
      core.host.onEvent('view-carried-prepared')
    }
    if (digests.size > plan.prepared.length) core.host.onEvent('view-filled-gap')
    this.listener.onInstalled(digests, last)
  }
}
