/** The primary's part in rationing, for one view. `index.ts` has the rules. */
import { type Consensus, MAX_BATCH_ENTRIES } from '../../bft/index.js'
import { toHex, tryDecode } from '../../codec/index.js'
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

/** The rest of a request waits this long before it is refused. Cheap calls wait longer, since a burst soon clears. */
const REFUSE_AFTER_MS = { costly: 2 * BUDGET_MS, cheap: 6 * BUDGET_MS } as const
const CHEAP_MS = 0.25
/** Its session must have had work for this much of the wait. Otherwise it waits for ordering, not for execution. */
export const REFUSE_AFTER_BUSY_MS = BUDGET_MS
/** Beyond this, the rest of a request is refused at once. A call is charged for its decoded form too. */
export const MAX_WAITING_BYTES = 64 * 1024 * 1024
const CALL_OVERHEAD_BYTES = 128
const REQUEST_OVERHEAD_BYTES = 1024
const RUN_BYTES = 64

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

export const sizeOf = ({ calls, done }: CallsRequest): number =>
  calls.reduce(
    (sum, { name, model, args }) => sum + name.length + model.length + args.length + CALL_OVERHEAD_BYTES,
    REQUEST_OVERHEAD_BYTES + RUN_BYTES * done.length,
  )

export class Rationer {
  /** For each session, by their signatures, oldest first. */
  private readonly waiting = new Map<Account, Map<string, Waiting>>()
  private waitingBytes = 0
  /** Calls that are let in and not yet applied, oldest first. */
  private readonly proposed: { position: number; account: Account; cost: Cost; calls: number }[] = []

  constructor(
    private readonly context: Context,
    private readonly machine: MachineView,
    private readonly accounts: Accounts,
    private readonly costOf: (name: string) => Cost,
  ) {}

  /** For the batch at this position, which the entry that holds them will lead. */
  rationsFor(position: number, entries: readonly { bytes: Uint8Array; own: boolean }[]): Ration[] {
    this.release(this.machine.position)
    const rations: Ration[] = []
    for (const [index, { bytes, own }] of entries.filter((each) => each.bytes.length > 0).entries()) {
      const entry = tryDecode(entryCodec, bytes)
      const ration = entry?.kind === 'request' && this.rationOf(position, entry, bytes, own)
      if (ration) rations.push({ place: index + 1, ...ration })
    }
    return rations
  }

  /** Orders again the requests that now have room, or have waited too long. */
  advance(consensus: Consensus): void {
    this.release(this.machine.position)
    for (const [account, requests] of this.waiting) {
      let room: number | undefined
      for (const [name, waiting] of requests) {
        const { bytes, request, granted, position } = waiting
        if (!this.canRun(account.key, request) || this.wasPassedOver(waiting)) {
          this.forget(account, name)
          continue
        }
        // Each round orders the whole request, so it is not worth one for a small part of the session's share.
        if (room === undefined) {
          room = this.accounts.roomFor(account, this.costOf(request.calls[granted]!.name))
          if (room < Math.min(request.calls.length - granted, account.load.calls / 2)) room = 0
        }
        if (room <= 0 && !this.isOverdue(account, waiting)) break
        room -= request.calls.length - granted
        const submission = { bytes, source: `put off ${account.key}` }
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
    const requests = this.waiting.get(account) ?? new Map<string, Waiting>()
    const name = toHex(signature)
    const known = requests.get(name)
    const since = { ms: context.now(), busyMs: account.busyMs }
    const waiting = known ?? { bytes, request, since, granted: 0, position }
    waiting.position = position
    if (requests.size === 0 || requests.keys().next().value === name) this.grant(account, waiting)
    const isWhole = waiting.granted === request.calls.length
    const refusesRest =
      !isWhole && (known ? this.isOverdue(account, known) : this.waitingBytes > MAX_WAITING_BYTES)
    if (isWhole || refusesRest) this.forget(account, name)
    else if (!known) {
      this.waiting.set(account, requests.set(name, waiting))
      this.waitingBytes += sizeOf(request)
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

  /** The machine has not taken the calls that were let in, so further rounds would only fill the log. */
  private wasPassedOver({ request, granted, position }: Waiting): boolean {
    if (granted === 0 || position > this.machine.position) return false
    return this.machine.session(request.session)?.lacks(request.first, granted) ?? true
  }

  private isOverdue(account: Account, { since, request, granted }: Waiting): boolean {
    const isCheap = this.costOf(request.calls[granted]!.name).msPerCall < CHEAP_MS
    if (Math.abs(this.context.now() - since.ms) < REFUSE_AFTER_MS[isCheap ? 'cheap' : 'costly']) return false
    return account.busyMs - since.busyMs >= REFUSE_AFTER_BUSY_MS || this.accounts.isCrowded(account.key)
  }

  private forget(account: Account, name: string): void {
    const requests = this.waiting.get(account)
    const waiting = requests?.get(name)
    if (!requests || !waiting) return
    this.waitingBytes -= sizeOf(waiting.request)
    requests.delete(name)
    if (requests.size === 0) this.waiting.delete(account)
  }
}
