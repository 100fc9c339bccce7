/** Compares what correct replicas do, as they do it. */
import type { Address } from '../../base/index.js'
import { LOOKAHEAD_BATCHES, POOL_LIMIT, WINDOW_INTERVALS } from '../../bft/index.js'
import { type Command, itemsOf, parcelHeaderCodec } from '../../byzcast/index.js'
import { equalBytes, tryDecodeStart } from '../../codec/index.js'
import { digestOf } from '../../crypto/index.js'
import { decodeMessage, type Message } from '../../wire/index.js'
import type { ReplicaHost, World } from '../world/index.js'
import { Violation } from './violation.js'

/** One row as parcels carry it, on a replica that strays and on the others. Both have one length. */
export interface StrayRow {
  readonly stray: Uint8Array
  readonly usual: Uint8Array
}

function withUsualRow(parcel: Uint8Array, { stray, usual }: StrayRow): Uint8Array {
  const copy = Buffer.from(parcel)
  for (let at = copy.indexOf(stray); at >= 0; at = copy.indexOf(stray, at)) copy.set(usual, at)
  return copy
}

export class Ledger {
  /** The commands that each group has ordered, by log position. */
  readonly logs = new Map<string, Command[][]>()
  /** The first one found. It is kept and not thrown, since a replica would take a throw for its own. */
  violation: Violation | undefined
  /** How many `fetch` items correct replicas have sent. */
  fetches = 0
  /** How many of their reports had a share that was collected ahead of a holder. */
  passes = 0
  /** How often one was seen to have commands parked. */
  parkings = 0
  private readonly said = new Map<string, Uint8Array>()
  private readonly correct = new Set<unknown>()
  private readonly excused = new Map<ReplicaHost, StrayRow>()
  private readonly most = { checkpointBatches: 0, maxUnsettled: 0 }
  private lastSent: Uint8Array | undefined

  constructor(private readonly world: World) {
    for (const { name } of world.cluster.groups) this.logs.set(name, [])
    world.network.onSend = (from, to, message) => {
      if (message === this.lastSent || !this.correct.has(from)) return
      this.lastSent = message
      this.onSend(from as ReplicaHost, to, decodeMessage(message))
    }
  }

  get correctHosts(): ReplicaHost[] {
    return [...this.correct] as ReplicaHost[]
  }

  watch(host: ReplicaHost): void {
    const { group } = host
    const log = this.logs.get(group)!
    let commands: Command[] = []
    let index = 0
    this.correct.add(host)
    host.probe = {
      applying: ({ position, digest }) => {
        this.agree('agreement', host, `batch ${position} of ${group}`, digest)
        commands = log[position] ??= []
        index = 0
      },
      ordered: (command) => {
        const known = (commands[index++] ??= command)
        if (known.id !== command.id)
          this.fail('agreement', `${host.id} ordered other commands from one batch`)
      },
      sealed: (parcel) => this.onParcel(host, parcel),
      checkpointed: (position, summary) => {
        if (!this.excused.has(host))
          this.agree('equal digests', host, `checkpoint ${position} of ${group}`, summary)
      },
    }
  }

  /** For a replica that writes another value. Only its checkpoints, and that row in its parcels, may differ. */
  excuse(host: ReplicaHost, row: StrayRow): void {
    this.excused.set(host, row)
  }

  /** For a replica that turns faulty. */
  forget(host: ReplicaHost): void {
    this.correct.delete(host)
    if (host.probe) for (const hook of Object.keys(host.probe)) Reflect.deleteProperty(host.probe, hook)
  }

  checkBounds(): void {
    for (const { id, replica } of this.correctHosts) {
      const { checkpointBatches, maxUnsettled } =
        replica?.context.settings?.tuning ?? this.world.cluster.tuning
      // What entered under an earlier tuning may still be held.
      this.most.checkpointBatches = Math.max(this.most.checkpointBatches, checkpointBatches)
      this.most.maxUnsettled = Math.max(this.most.maxUnsettled, maxUnsettled)
      const maxSlots = 4 * WINDOW_INTERVALS * this.most.checkpointBatches + 2 * LOOKAHEAD_BATCHES
      const { pool = 0, slots = 0 } = replica?.epochs.consensus?.sizes ?? {}
      const { unsettled = 0, parked = 0 } = replica?.applier.machine?.sizes ?? {}
      if (parked > 0) this.parkings++
      if (
        pool > POOL_LIMIT.entries ||
        slots > maxSlots ||
        unsettled > 40 * this.most.maxUnsettled * this.logs.size
      ) {
        this.fail('bounded queues', `${id} holds ${pool} entries, ${slots} batches and ${unsettled} commands`)
      }
    }
  }

  fail(property: string, detail: string): void {
    this.violation ??= new Violation(property, `${detail}, at ${Math.round(this.world.timeline.nowMs)} ms`)
  }

  private onParcel(host: ReplicaHost, parcel: Uint8Array): void {
    const { to: neighbour, number } = tryDecodeStart(parcelHeaderCodec, parcel)!
    const subject = `parcel ${number} from ${host.group} to ${neighbour}`
    for (const item of this.said.has(subject) ? [] : itemsOf(parcel)) {
      if (item.kind === 'fetch') this.fetches++
      else if (item.kind === 'report' && item.asOf) this.passes++
    }
    const row = this.excused.get(host)
    this.agree('equal parcels', host, subject, row ? withUsualRow(parcel, row) : parcel)
  }

  private onSend(host: ReplicaHost, to: Address, sent: Message | undefined): void {
    if (!sent) return this.fail('well-formed messages', `${host.id} sent bytes that do not decode`)
    if (sent.kind === 'parcel') {
      this.onParcel(host, sent.parcel)
    } else if (sent.kind === 'answers') {
      for (const { number, answer } of sent.replies) {
        this.agree(
          'equal answers',
          host,
          `answer ${sent.session}/${number} of ${host.group} to ${to}`,
          answer,
        )
      }
    } else if (sent.kind === 'consensus') {
      const { message, epoch } = sent
      if (message.kind !== 'propose' && message.kind !== 'prepare' && message.kind !== 'commit') return
      const phase = message.kind === 'commit' ? 'commit' : 'prepare'
      const digest = message.kind === 'propose' ? digestOf(message.body) : message.digest
      const subject = `${host.id}'s ${phase} in epoch ${epoch}, view ${message.view}, at ${message.position}`
      this.agree('one vote', host, subject, digest)
    }
  }

  agree(property: string, host: { readonly id: string }, subject: string, bytes: Uint8Array): void {
    const known = this.said.get(subject)
    if (!known) this.said.set(subject, bytes)
    else if (!equalBytes(known, bytes)) this.fail(property, `${host.id} has a second version of ${subject}`)
  }
}
