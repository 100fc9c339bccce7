/**
 * Keeps ordering from running ahead of execution, and shares execution between clients.
 *
 * 1. Every member measures what each command costs it (`costs.ts`), and how much unfinished work each session has
 *    (`accounts.ts`). None of that is replicated.
 * 2. The primary orders every request at once, so its backups never wait for one. If a request holds more than its
 *    session's share, the batch begins with a `rations` entry, which says how many of the calls are let in.
 * 3. The rest are *put off*: the machine leaves them unseen, and the primary orders the request again when there is
 *    room (`rationer.ts`). After half a second without, the entry refuses them, and they are answered `overloaded`.
 *    Both follow from the log, so a refused call has run nowhere and never will.
 * 4. A backup that sees calls held back from a session that then gets next to nothing counts that against the
 *    primary, and in the end wishes for another (`complaints.ts`).
 */
import type { Consensus } from '../../bft/index.js'
import { encode, tryDecode } from '../../codec/index.js'
import type { MachineView, Meter, Metering, SessionView } from '../../machine/index.js'
import { entryCodec, type Run } from '../../wire/index.js'
import type { Context } from '../context.js'
import { Accounts } from './accounts.js'
import { Complaints } from './complaints.js'
import type { Cost } from './costs.js'
import { Rationer } from './rationer.js'

export interface RationingHost {
  readonly context: Context
  readonly applier: { readonly machine: MachineView | undefined }
  /** Absent while the replica is being put together. */
  readonly epochs: { readonly consensus: Consensus | undefined } | undefined
}

export class Rationing implements Meter {
  private ofMachine: { machine: MachineView; accounts: Accounts } | undefined
  private ofView:
    { consensus: Consensus; view: number; rationer: Rationer; complaints: Complaints } | undefined
  private lastTick = 0

  constructor(
    private readonly host: RationingHost,
    private readonly workers: number,
  ) {}

  taken(session: SessionView, name: string, calls: number): Metering {
    this.follow()
    const { accounts } = this.ofMachine!
    const account = accounts.of(session.key, session.id)
    this.ofView?.complaints.onTaken(account, calls)
    return accounts.meter(account, this.costOf(name), calls)
  }

  heldBack(session: SessionView, { first, count }: Run, isRefused: boolean): void {
    this.follow()
    const { machine, accounts } = this.ofMachine!
    this.host.context.count(isRefused ? 'calls-refused' : 'calls-put-off', count)
    const stands = (): boolean => isRefused || machine.session(session.id)?.lacks(first, count) === true
    this.ofView?.complaints.onHeldBack(accounts.of(session.key, session.id), count, stands)
  }

  /** For the primary: the entry that must lead this batch, if any. */
  prefaceOf(
    position: number,
    entries: readonly { bytes: Uint8Array; own: boolean }[],
  ): Uint8Array | undefined {
    this.follow()
    return this.ofView?.rationer.prefaceOf(position, entries) ?? prefaceOverForgery(entries)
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
    if (ofView?.complaints.tick()) ofView.consensus.suspect('primary-unfair')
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
function prefaceOverForgery(entries: readonly { bytes: Uint8Array; own: boolean }[]): Uint8Array | undefined {
  const first = entries.find(({ bytes }) => bytes.length > 0)
  if (!first || first.own || tryDecode(entryCodec, first.bytes)?.kind !== 'rations') return undefined
  return encode(entryCodec, { kind: 'rations', rations: [] })
}
