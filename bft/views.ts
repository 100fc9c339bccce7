/**
 * Moves the group from one view to the next.
 *
 * In the paper, a replica that asks for a new view stops voting in the old one, so one that asks
 * alone is lost to the group. Here it first announces a *wish*, which binds it to nothing. It joins
 * the wish of any f + 1, and leaves its view only when a quorum wishes to. A correct replica never
 * takes one back, so once one correct replica has left, all will. This is the view synchroniser of Bravo,
 * Chockler and Gotsman. The view change itself is PBFT's.
 */
import type { Tally } from '../crypto/index.js'
import { isCertified, isStable, purposesOf, sameBallot } from './certificates.js'
import type { Core } from './core.js'
import type { JournalRecord } from './journal.js'
import { HEARTBEAT_TICKS, LEAST_LONGEST_TIMEOUT_TICKS, MAX_BACKOFF } from './limits.js'
import type { Attestation, Certificate, Checkpoint, Justification, MessageOf, NewView } from './messages.js'
import {
  type Assignments,
  assignmentsOf,
  attestationStatement,
  coversAttestations,
  isGap,
  isUncertified,
  justificationStatement,
  justify,
} from './new-view.js'

/** A wish that is not repeated for this long lapses, since its member may have been repaired without being heard from. */
const WISH_TICKS = LEAST_LONGEST_TIMEOUT_TICKS

type Proofs = Pick<Justification, 'stable' | 'prepared'>

export interface ViewListener {
  onWish(): void
  onStable(checkpoint: Checkpoint): void
  onInstalled(assignments: Assignments): void
}

export class Views {
  wish = 0
  /** Doubles with each view that decides nothing, and is reset by progress. */
  backoff = 1
  private newView: NewView | undefined
  private enteredAtTick = 0
  private decidedAtEntry = -1
  /** The peers' wishes. This replica's own joins them only to be weighed against a quorum. */
  private readonly wishes: Tally<number>
  private readonly heardAtTick = new Map<number, number>()
  private readonly changes: Tally<MessageOf<'view-change'>>
  /** These messages are costly to check, so each peer gets one checked per tick. */
  private readonly checkedAtTick = new Map<number, number>()

  constructor(
    private readonly core: Core,
    private readonly listener: ViewListener,
  ) {
    this.wishes = core.host.committee.tally()
    this.changes = core.host.committee.tally()
  }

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
    const { committee, start } = core.host
    if (!this.newView) return this.listener.onInstalled({ byPosition: new Map(), last: start })
    this.listener.onInstalled(assignmentsOf(this.newView.justification, committee, start))
  }

  suspect(): void {
    if (this.wish > this.core.view) return
    this.core.host.onEvent('primary-suspected')
    this.raiseWish(this.core.view + 1)
    this.weighWishes()
  }

  /**
   * A member's latest word counts, even if it is lower. Otherwise what it claimed while it was faulty would outlast
   * its repair, and join the claims of the next member to fail. A late heartbeat is put right by the next.
   */
  onStatus(from: number, { wish }: MessageOf<'status'>): void {
    if (wish < (this.changes.get(from)?.view ?? 0)) this.changes.delete(from)
    this.onWish(from, wish)
  }

  private onWish(from: number, wish: number): void {
    this.heardAtTick.set(from, this.core.ticks)
    if (wish === (this.wishes.get(from) ?? 0)) return
    this.wishes.add(from, wish)
    this.weighWishes()
  }

  tick(): void {
    const { core } = this
    for (const [peer, tick] of this.heardAtTick) if (core.ticks - tick > WISH_TICKS) this.wishes.delete(peer)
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
    const { view, attestation } = change
    if (core.primaryOf(view) !== core.place || !this.awaits(view)) return
    if (view <= (this.changes.get(from)?.view ?? 0) || !this.mayCheck(from)) return
    if (!this.covers(view, change, [change])) return
    if (
      !committee.signedBy(keyring, from, attestationStatement(committee, view, attestation), change.signature)
    )
      return
    const proofs = this.checkProofs(change)
    if (!proofs) return
    this.changes.add(from, { ...change, ...proofs })
    this.onWish(from, Math.max(view, this.wishes.get(from) ?? 0))
    this.tryAnnounce()
  }

  onNewView(from: number, { view, justification, signature }: NewView): void {
    const { core } = this
    const { committee, keyring } = core.host
    if (!this.awaits(view) || !this.mayCheck(from)) return
    if (!committee.areEnough(justification.attestations, 'quorum')) return
    if (!this.covers(view, justification, justification.attestations)) return
    const statement = justificationStatement(committee, view, justification)
    if (!committee.signedBy(keyring, core.primaryOf(view), statement, signature)) return
    for (const { signer, attestation, signature } of justification.attestations) {
      if (!committee.signedBy(keyring, signer, attestationStatement(committee, view, attestation), signature))
        return
    }
    // The message is passed on as it came, so it is of use only if every proof in it is sound.
    const proofs = this.checkProofs(justification, false)
    if (proofs) this.install({ view, justification, signature })
  }

  private awaits(view: number): boolean {
    return view > this.core.view || (view === this.core.view && !this.core.active)
  }

  private mayCheck(peer: number): boolean {
    if (this.checkedAtTick.get(peer) === this.core.ticks) return false
    this.checkedAtTick.set(peer, this.core.ticks)
    return true
  }

  /** This costs no signature, and so is asked first. */
  private covers(view: number, proofs: Proofs, attested: readonly { attestation: Attestation }[]): boolean {
    const { host, window } = this.core
    const attestations = attested.map(({ attestation }) => attestation)
    const { start, decidesInTwoSteps } = host
    return coversAttestations(proofs, attestations, { view, start, window, decidesInTwoSteps })
  }

  /** With `substitute`, a certificate that this replica holds too is swapped for its own, unchecked. */
  private checkProofs(proofs: Proofs, substitute = true): Proofs | undefined {
    const { core } = this
    const { committee, keyring } = core.host
    if (proofs.stable && !isStable(committee, keyring, proofs.stable)) return undefined
    const prepared: Certificate[] = []
    const purposes = purposesOf('prepare', core.host.decidesInTwoSteps)
    for (const certificate of proofs.prepared) {
      const own = core.slots.get(certificate.position)?.prepared
      if (substitute && own && sameBallot(own, certificate)) prepared.push(own)
      else if (isCertified(committee, keyring, purposes, certificate))
        prepared.push({ ...certificate, signatures: certificate.signatures.slice(0, committee.quorum) })
      else return undefined
    }
    return { stable: proofs.stable, prepared }
  }

  private weighWishes(): void {
    const { core } = this
    this.raiseWish(this.wishes.highest('weakQuorum', (wish) => wish))
    const agreed = this.wishes.with(core.place, this.wish).highest('quorum', (wish) => wish)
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
    const most = Math.max(MAX_BACKOFF, LEAST_LONGEST_TIMEOUT_TICKS / core.host.viewTimeoutTicks)
    if (core.decided === this.decidedAtEntry) this.backoff = Math.min(2 * this.backoff, most)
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
    const slots = [...core.slots.values()]
      .filter(({ position }) => position > core.low)
      .sort((a, b) => a.position - b.position)
    const prepared = slots.flatMap((slot) => slot.prepared ?? [])
    const attestation = {
      accepted: core.host.decidesInTwoSteps
        ? slots.flatMap((slot) => (slot.isFirm ? slot.accepted! : []))
        : undefined,
      stable: core.low,
      prepared: prepared.map(({ position, view }) => ({ position, view })),
    }
    const signature = keyring.sign(attestationStatement(committee, core.view, attestation))
    const { view, stable } = core
    const change = { kind: 'view-change', view, attestation, signature, stable, prepared } as const
    if (core.primary !== core.place) return core.sendDurably([core.primary], change)
    this.changes.add(core.place, change)
    this.tryAnnounce()
  }

  private tryAnnounce(): void {
    const { core } = this
    const { committee, keyring } = core.host
    if (core.active || !core.voter || core.primary !== core.place) return
    const changes = this.changes.where((change) => change.view === core.view).fewest('quorum', () => 0)
    if (!changes) return
    const justification = justify(changes)
    const signature = keyring.sign(justificationStatement(committee, core.view, justification))
    this.install({ view: core.view, justification, signature }, () =>
      core.sendDurably(core.others, { kind: 'new-view', view: core.view, justification, signature }),
    )
  }

  private install(newView: NewView, announce?: () => void): void {
    const { core } = this
    const { view, justification } = newView
    if (justification.stable) this.listener.onStable(justification.stable)
    core.view = view
    core.active = true
    this.wish = Math.max(this.wish, view)
    this.newView = newView
    for (const [signer, change] of this.changes) if (change.view <= view) this.changes.delete(signer)
    core.host.journal.append(this.record)
    announce?.()
    core.host.onEvent('view-installed')
    const assignments = assignmentsOf(justification, core.host.committee, core.host.start)
    const carried = [...assignments.byPosition.values()]
    if (justification.prepared.some(({ position }) => position > core.frontier)) {
      core.host.onEvent('view-carried-prepared')
    }
    if (carried.some(isUncertified)) core.host.onEvent('view-carried-accepted')
    if (carried.some(isGap)) core.host.onEvent('view-filled-gap')
    this.listener.onInstalled(assignments)
  }
}
