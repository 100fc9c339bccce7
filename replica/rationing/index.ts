/**
 * Keeps ordering from running ahead of execution, and shares execution between clients.
 *
 * 1. Every member measures what each command costs it (`costs.ts`), and how much unfinished work each session has
 *    (`accounts.ts`). None of that is replicated.
 * 2. The primary orders every request at once, so its backups never wait for one. If a request holds more than its
 *    session's share, the batch begins with a `rations` entry, which says how many of the calls are let in.
 * 3. The rest are *put off*: the machine leaves them unseen, and the primary orders the request again when there is
 *    room (`rationer.ts`). After half a second or so without, the entry refuses them, and they are answered `overloaded`.
 *    Both follow from the log, so a refused call has run nowhere and never will.
 * 4. A correct primary soon lets in or refuses what it puts off, and refuses only a session that has kept the group
 *    busy. A backup checks both by its own accounts, and at the third breach wishes for another (`complaints.ts`).
 */
import { TICK_MS } from '../../base/index.js'
import type { Consensus } from '../../bft/index.js'
import { encode, tryDecode } from '../../codec/index.js'
import type { MachineView, Accountant, Measurement, SessionView } from '../../machine/index.js'
import { type CallsRequest, entryCodec, type Ration } from '../../wire/index.js'
import type { ApplierView } from '../apply/ports.js'
import type { Context } from '../context.js'
import { Accounts } from './accounts.js'
import { Complaints } from './complaints.js'
import type { Cost } from './costs.js'
import { Rationer } from './rationer.js'

export interface RationingHost {
  readonly context: Context
  readonly applier: Pick<ApplierView, 'machine' | 'state'>
  /** Absent while the replica is being put together. */
  readonly epochs: { readonly consensus: Consensus | undefined } | undefined
}

export class Rationing implements Accountant {
  private ofMachine: { machine: MachineView; accounts: Accounts } | undefined
  private ofView:
    { consensus: Consensus; view: number; rationer: Rationer; complaints: Complaints } | undefined
  private lastTick = 0
  private decidedAtLastTick = 0
  private agedUpToMs = 0

  constructor(
    private readonly host: RationingHost,
    private readonly workers: number,
  ) {}

  onRequest(session: SessionView, request: CallsRequest, ration: Ration | undefined): void {
    this.follow()
    const event = ration?.refusesRest ? 'calls-refused' : 'calls-put-off'
    if (ration) this.host.context.count(event, request.calls.length - ration.calls)
    this.ofView?.complaints.onRequest(session, request, ration)
  }

  onCalls(session: SessionView, name: string, calls: number): Measurement | undefined {
    // A machine that finds its state damaged is discarded at once, and still finishes its batch.
    const accounts = this.ofMachine?.accounts
    return accounts?.measure(accounts.of(session.key, session.id), this.costOf(name), calls)
  }

  /** For the primary: the entry that must lead this batch, if any. */
  prefaceOf(
    position: number,
    entries: readonly { bytes: Uint8Array; own: boolean }[],
  ): Uint8Array | undefined {
    this.follow()
    const { machine, state } = this.host.applier
    const rations = this.ofView?.rationer.rationsFor(position, entries) ?? []
    // Only a drain shows the log how much has been written, and the next may be dozens of batches away.
    const drains = !!machine && state.dirtyBytes > 2 * machine.settings.inEpoch.tuning.checkpointBytes
    const isNeeded = rations.length > 0 || drains || isLedByForgery(entries)
    return isNeeded ? encode(entryCodec, { kind: 'rations', drains, rations }) : undefined
  }

  /** Call at each tick, and whenever calls may have finished. */
  advance(): void {
    this.follow()
    const { ofView } = this
    const { context } = this.host
    ofView?.rationer.advance(ofView.consensus)
    if (this.lastTick === context.ticks) return
    this.lastTick = context.ticks
    this.ofMachine?.accounts.tick()
    if (!ofView) return
    const { consensus, complaints } = ofView
    if (this.takeTick(this.ofMachine!.machine, consensus) && complaints.tick())
      consensus.suspect('primary-unfair')
  }

  /** What this replica has yet to apply may answer a complaint. So while it is behind, they age by the log's clock. */
  private takeTick({ position, now }: MachineView, { decided }: Consensus): boolean {
    const hasKeptUp = position >= this.decidedAtLastTick
    this.decidedAtLastTick = decided
    const isDue = hasKeptUp || now >= this.agedUpToMs + TICK_MS
    if (isDue) this.agedUpToMs = hasKeptUp ? now : this.agedUpToMs + TICK_MS
    return isDue
  }

  /** Starts afresh with another machine, whose calls are all that can finish, and with another view. */
  private follow(): void {
    const { context, applier, epochs } = this.host
    const { machine } = applier
    const consensus = epochs?.consensus
    if (machine !== this.ofMachine?.machine) {
      this.ofMachine = machine && { machine, accounts: new Accounts(() => context.now(), this.workers) }
      this.ofView = undefined
    }
    if (consensus === this.ofView?.consensus && consensus?.view === this.ofView?.view) return
    this.ofView?.rationer.release(Infinity)
    this.ofView = undefined
    if (!machine || !consensus) return
    const { accounts } = this.ofMachine!
    const rationer = new Rationer(context, machine, accounts, (name) => this.costOf(name))
    this.ofView = { consensus, view: consensus.view, rationer, complaints: new Complaints(accounts) }
  }

  /** A client may send any name, so those that the application lacks share one cost. */
  private costOf(name: string): Cost {
    const { machine, accounts } = this.ofMachine!
    return accounts.costOf(machine.application.operations.has(name) ? name : '')
  }
}

/** Only a batch's first entry can ration. So one that a backup has forwarded must never come first. */
function isLedByForgery(entries: readonly { bytes: Uint8Array; own: boolean }[]): boolean {
  const first = entries.find(({ bytes }) => bytes.length > 0)
  return first?.own === false && tryDecode(entryCodec, first.bytes)?.kind === 'rations'
}
