/** The primary's part in rationing, for one view. `index.ts` has the rules. */
import { type Consensus, MAX_BATCH_ENTRIES } from '../../bft/index.js'
import { encode, equalBytes, tryDecode } from '../../codec/index.js'
import type { PublicKey } from '../../crypto/index.js'
import type { MachineView } from '../../machine/index.js'
import {
  type CallsRequest,
  entryCodec,
  type EntryOf,
  type Ration,
  requestCodec,
  requestStatement,
} from '../../wire/index.js'
import type { Context } from '../context.js'
import { type Account, type Accounts, BUDGET_MS } from './accounts.js'
import type { Cost } from './costs.js'

/**
 * The rest of a request is refused once it has waited `ms`, if its session has had work for half of that.
 * Otherwise it waits for ordering and not for execution, and gets `mostMs`.
 */
const WAIT = { ms: 2 * BUDGET_MS, mostMs: 2000 } as const
/** Beyond this, the rest of a request is refused at once. A call is charged for its decoded form too. */
const MAX_WAITING_BYTES = 64 * 1024 * 1024
const CALL_OVERHEAD_BYTES = 256

/** A request that has been ordered, and some of whose calls were put off. */
interface Waiting {
  readonly bytes: Uint8Array
  readonly request: CallsRequest
  readonly since: { readonly ms: number; readonly busyMs: number }
  /** How many of its calls have been let in. */
  granted: number
  /** The batch that last held it. */
  position: number
}

const sizeOf = ({ bytes, request }: Waiting): number =>
  bytes.length + CALL_OVERHEAD_BYTES * request.calls.length

export class Rationer {
  /** For each session, by the number of the first call, oldest first. */
  private readonly waiting = new Map<Account, Map<number, Waiting>>()
  private waitingBytes = 0
  /** Calls that are let in and not yet applied, oldest first. */
  private readonly proposed: { position: number; account: Account; cost: Cost; calls: number }[] = []

  constructor(
    private readonly context: Context,
    private readonly machine: MachineView,
    private readonly accounts: Accounts,
    private readonly costOf: (name: string) => Cost,
  ) {}

  /** The entry that must lead this batch, if any. */
  prefaceOf(
    position: number,
    entries: readonly { bytes: Uint8Array; own: boolean }[],
  ): Uint8Array | undefined {
    this.release(this.machine.position)
    const rations: Ration[] = []
    for (const [index, { bytes, own }] of entries.filter((each) => each.bytes.length > 0).entries()) {
      const entry = tryDecode(entryCodec, bytes)
      const ration = entry?.kind === 'request' && this.rationOf(position, entry, bytes, own)
      if (ration) rations.push({ place: index + 1, ...ration })
    }
    return rations.length > 0 ? encode(entryCodec, { kind: 'rations', rations }) : undefined
  }

  /** Orders again the requests that now have room, or have waited too long. */
  advance(consensus: Consensus): void {
    this.release(this.machine.position)
    for (const [account, requests] of this.waiting) {
      let room: number | undefined
      for (const waiting of requests.values()) {
        const { bytes, request, granted, position } = waiting
        if (!this.canRun(account.key, request)) {
          this.forget(account, request.first)
          continue
        }
        // Each round orders the whole request, so it is not worth one for a small part of the session's share.
        if (room === undefined) {
          room = this.accounts.roomFor(account, this.costOf(request.calls[granted]!.name))
          if (room < Math.min(request.calls.length - granted, account.load.calls / 2)) room = 0
        }
        if (room <= 0 && !this.isOverdue(account, waiting)) break
        room -= request.calls.length - granted
        const submission = { bytes, source: account.key }
        if (position > consensus.decided || !consensus.hasRoomFor(submission)) continue
        waiting.position = Infinity
        consensus.submit(submission)
      }
    }
  }

  /** Takes off the accounts what was proposed up to this position. */
  release(upTo: number): void {
    const { proposed } = this
    while (proposed.length > 0 && proposed[0]!.position <= upTo) {
      const { account, cost, calls } = proposed.shift()!
      this.accounts.charge(account, cost, -calls)
    }
  }

  private rationOf(
    position: number,
    { key, request: encoded, signature }: EntryOf<'request'>,
    bytes: Uint8Array,
    isChecked: boolean,
  ): Omit<Ration, 'place'> | undefined {
    const { context, machine } = this
    const request = tryDecode(requestCodec, encoded)
    if (request?.kind !== 'calls' || !this.canRun(key, request)) return undefined
    // A forged request would run nothing, and must not use up the share of the session that it names.
    if (
      !isChecked &&
      !context.keyring.verify(key, requestStatement(machine.directory.own, encoded), signature)
    )
      return undefined
    const account = this.accounts.of(key, request.session)
    const requests = this.waiting.get(account) ?? new Map<number, Waiting>()
    const known = requests.get(request.first)
    // Only a hostile client gives two requests one number. The second could otherwise pass as partly paid for.
    if (known && !equalBytes(known.bytes, bytes)) return { calls: 0, refusesRest: true }
    const since = { ms: context.now(), busyMs: account.busyMs }
    const waiting = known ?? { bytes, request, since, granted: 0, position }
    waiting.position = position
    if (requests.size === 0 || requests.keys().next().value === request.first) this.grant(account, waiting)
    const isWhole = waiting.granted === request.calls.length
    const refusesRest = known ? this.isOverdue(account, known) : this.waitingBytes > MAX_WAITING_BYTES
    if (isWhole || refusesRest) this.forget(account, request.first)
    else if (!known) {
      this.waiting.set(account, requests.set(request.first, waiting))
      this.waitingBytes += sizeOf(waiting)
    }
    return isWhole ? undefined : { calls: waiting.granted, refusesRest }
  }

  private grant(account: Account, waiting: Waiting): void {
    const { calls } = waiting.request
    while (waiting.granted < calls.length) {
      const { name } = calls[waiting.granted]!
      const cost = this.costOf(name)
      const room = this.accounts.roomFor(account, cost)
      let count = 0
      while (count < room && calls[waiting.granted + count]?.name === name) count++
      if (count === 0) return
      waiting.granted += count
      this.accounts.charge(account, cost, count)
      this.proposed.push({ position: waiting.position, account, cost, calls: count })
    }
  }

  private canRun(key: PublicKey, { session: id, first, calls }: CallsRequest): boolean {
    const { machine } = this
    const session = machine.session(id)
    if (session) return session.key === key && session.lacks(first, calls.length)
    // A session from a batch not yet applied here is unknown, not gone.
    return Math.floor(id / MAX_BATCH_ENTRIES) > machine.position && machine.directory.admits(key)
  }

  private isOverdue(account: Account, { since }: Waiting): boolean {
    const waitedMs = Math.abs(this.context.now() - since.ms)
    if (waitedMs < WAIT.ms) return false
    const wasBusy = account.busyMs - since.busyMs >= WAIT.ms / 2
    return wasBusy || waitedMs >= WAIT.mostMs || this.accounts.isCrowded(account.key)
  }

  private forget(account: Account, first: number): void {
    const requests = this.waiting.get(account)
    const waiting = requests?.get(first)
    if (!requests || !waiting) return
    this.waitingBytes -= sizeOf(waiting)
    requests.delete(first)
    if (requests.size === 0) this.waiting.delete(account)
  }
}
