/** Roles that break no rule that could be proved against them, and aim only to make their group slow. */
import { type Address, append, TICK_MS } from '../../base/index.js'
import {
  batchCodec,
  entriesToOrderIn,
  FORWARD_LIMIT,
  LOOKAHEAD_BATCHES,
  PIPELINE_BATCHES,
  WINDOW_INTERVALS,
} from '../../bft/index.js'
import { encode } from '../../codec/index.js'
import { Layout, type Message } from '../../wire/index.js'
import { Junk } from './junk.js'
import type { Role, Traitor } from './traitor.js'

/** Ignores what clients or neighbours send it, and orders at once whatever its backups forward. */
export function gatekeeper(): Role {
  return { incoming: (_from, { kind }) => kind !== 'submit' && kind !== 'parcel' && kind !== 'ack' }
}

/** Holds every proposal back, for a little less than would count as late. */
export function dawdler(traitor: Traitor): Role {
  const delayMs = traitor.world.cluster.tuning.viewTimeoutMs / 2 - 1.5 * TICK_MS
  return {
    outgoing(to, message) {
      if (message.kind !== 'consensus' || message.message.kind !== 'propose') return message
      traitor.host.later(delayMs, () => traitor.send(to, message))
      return undefined
    },
  }
}

/** Large junk costs the simulator far more than it costs the group. */
const FLOOD_BYTES = 32 * 1024

/** As a backup, forwards as many entries of junk as a primary will take. */
export function flooder(traitor: Traitor): Role {
  const junk = new Junk(traitor)
  return {
    incoming: (from, message) => junk.overhear(from, message),
    tick() {
      const { committee, consensus } = traitor.host.replica!.epochs
      const primary = committee.keys[consensus?.primary ?? 0]!
      for (let sent = 0; sent < 2 && primary !== traitor.host.address && traitor.isUnderLoad; sent++) {
        const entries = [junk.next()]
        while (entries.length < Math.min(FORWARD_LIMIT.entries, FLOOD_BYTES / entries[0]!.length))
          entries.push(junk.next())
        traitor.send(primary, {
          kind: 'consensus',
          epoch: committee.epoch,
          message: { kind: 'forward', entries },
        })
      }
    },
  }
}

/** A replica applies only so many bytes in a turn, and reads more batches before the next. */
const BALLAST = new Uint8Array(100 * 1024).fill(255)
/** Until the log is full, holding anything back would only get a stuffer replaced. */
const FILLING_MS = 2000

/**
 * As primary, makes its own batches, and fills the log with junk: as far as its backups will vote, or only so far that
 * nothing counts as overtaken. What it is sent it orders at once, or some batches later, or never.
 */
export function stuffer(traitor: Traitor): Role {
  const { world, host, random } = traitor
  const junk = new Junk(traitor)
  const limits = world.cluster.limits!
  const batchEntries = limits.unapplied / 2
  const timeoutTicks = world.cluster.tuning.viewTimeoutMs / TICK_MS
  const members = new Layout(world.cluster).committeeOf(host.group).size
  const [heldBatches, inFlight] = random.pick([
    [0, Math.floor(entriesToOrderIn(members, limits, timeoutTicks) / batchEntries)],
    [0, PIPELINE_BATCHES],
    [6, PIPELINE_BATCHES],
    [0, LOOKAHEAD_BATCHES - PIPELINE_BATCHES],
    [Infinity, LOOKAHEAD_BATCHES - PIPELINE_BATCHES],
  ] as const)
  const stableOf = new Map<Address, number>()
  /** By the position that they are to have. */
  const heard = new Map<number, Uint8Array[]>()
  let [proposed, committed] = [0, 0]
  const isAtWork = (): boolean => {
    const { committee, consensus } = host.replica!.epochs
    return (
      committee.epoch === 0 && consensus?.view === 0 && committee.keys[consensus.primary] === host.address
    )
  }
  const fill = (): void => {
    const backups = traitor.committee.keys.filter((key) => key !== host.address)
    const stable = Math.min(...backups.map((key) => stableOf.get(key) ?? 0))
    const highWatermark = stable + WINDOW_INTERVALS * world.cluster.tuning.checkpointBatches
    while (proposed < Math.min(highWatermark, committed + inFlight) && traitor.isUnderLoad) {
      const due = heard.get(proposed + 1)?.slice(0, batchEntries - 1) ?? []
      const entries = [...due, ...junk.filling(batchEntries - due.length - 1), BALLAST]
      const body = encode(batchCodec, { time: world.epochMs + Math.floor(world.timeline.nowMs), entries })
      const message = { kind: 'propose', view: 0, position: ++proposed, body, signature: body } as const
      for (const key of backups) traitor.send(key, { kind: 'consensus', epoch: 0, message })
      heard.delete(proposed)
    }
  }
  const entriesIn = (message: Message): readonly Uint8Array[] => {
    if (message.kind === 'submit') return [message.entry]
    return message.kind === 'consensus' && message.message.kind === 'forward' ? message.message.entries : []
  }
  return {
    incoming(from, message) {
      if (!isAtWork()) return true
      junk.overhear(from, message)
      const inner = message.kind === 'consensus' ? message.message : undefined
      if (inner?.kind === 'status') stableOf.set(from, inner.stable)
      // Backups that all prepare cast no commit.
      if (inner?.kind === 'commit' || (inner?.kind === 'prepare' && traitor.hasTwoSteps))
        committed = Math.max(committed, inner.position)
      const held = world.timeline.nowMs < FILLING_MS ? 0 : heldBatches
      for (const entry of held < Infinity ? entriesIn(message) : []) append(heard, proposed + 1 + held, entry)
      fill()
      return inner ? inner.kind !== 'forward' : message.kind !== 'submit' && message.kind !== 'parcel'
    },
    outgoing: (_to, message) =>
      isAtWork() && message.kind === 'consensus' && message.message.kind === 'propose' ? undefined : message,
  }
}
