/** What a replica keeps beside its journal, which is not replicated. */
import { ByzgroveError, type Store } from '../../base/index.js'
import {
  checkpointCodec,
  declareFirstBoot,
  type Evidence,
  evidenceCodec,
  forgetVotes,
  FRAME_PREFIX,
} from '../../bft/index.js'
import { nameCodec } from '../../byzcast/index.js'
import { encode, equalBytes, type Infer, optional, struct, toHex, uint } from '../../codec/index.js'
import type { Cluster, Tuning } from '../../config/index.js'
import {
  type Committee,
  isRemnantOf,
  isTornRecord,
  openRecord,
  publicKeyCodec,
  sealRecord,
} from '../../crypto/index.js'
import { directoryCodec, type DirectoryRecord } from '../../machine/index.js'
import {
  type EvidenceReport,
  membershipCodec,
  type Settings,
  settingsCodec,
  settingsFrom,
  tuningCodec,
  writtenForm,
} from '../../wire/index.js'

const GENESIS_KEY = 'genesis'
const TUNING_KEY = 'tuning'
const HANDOVER_PREFIX = 'handover/'
const SETTINGS_PREFIX = 'settings/'
const EVIDENCE_PREFIX = 'evidence/'
const MAX_EVIDENCE = 256

const handoverCodec = struct({ membership: membershipCodec, checkpoint: checkpointCodec })
type Handover = Infer<typeof handoverCodec>
const chargeCodec = struct({ epoch: uint, replica: nameCodec, key: publicKeyCodec, evidence: evidenceCodec })

const writtenSettingsCodec = struct({ settings: optional(settingsCodec) })

const digits = (epoch: number): string => epoch.toString(16).padStart(14, '0')
const handoverKey = (epoch: number): string => HANDOVER_PREFIX + digits(epoch)

function keptTuning(store: Store): Tuning | undefined {
  const stored = store.get(TUNING_KEY)
  return stored && openRecord(tuningCodec, stored)
}

/**
 * The cluster as the part of the log at protocol level 1 is replayed. That takes its tuning from the file, which is
 * free to change after the raise, so the first one counts. `viewTimeoutMs` shapes no state.
 */
export function withFirstTuning(cluster: Cluster, store: Store): Cluster {
  const { viewTimeoutMs } = cluster.tuning
  return { ...cluster, tuning: { ...(keptTuning(store) ?? cluster.tuning), viewTimeoutMs } }
}

/** Until a replica has journalled anything, the settings that it started with bind it to nothing, and may be mended. */
export function forgetUnusedSettings(store: Store): void {
  const holds = (prefix: string): boolean => store.keys(prefix, `${prefix}~`, 1).length > 0
  if (holds(FRAME_PREFIX) || holds(HANDOVER_PREFIX)) return
  for (const key of [TUNING_KEY, SETTINGS_PREFIX + digits(0)]) if (store.get(key)) store.remove(key)
}

export class Metadata {
  private readonly charges = new Map<string, Infer<typeof chargeCodec>>()

  constructor(private readonly store: Store) {
    for (const key of store.keys(EVIDENCE_PREFIX, `${EVIDENCE_PREFIX}~`, MAX_EVIDENCE)) {
      const charge = openRecord(chargeCodec, store.get(key)!)
      if (charge) this.charges.set(key, charge)
    }
  }

  /**
   * What the log is replayed over. It is fixed at the first start, so that later edits to the cluster
   * file cannot change what an old batch did. The file repairs a damaged one only if it says the same.
   */
  genesis(fromFile: DirectoryRecord, firstBoot: boolean): DirectoryRecord {
    const kept = this.keptGenesis()
    if (kept) return kept
    const stored = this.store.get(GENESIS_KEY)
    const sealed = sealRecord(directoryCodec, fromFile)
    // A torn record was never synced, so no batch was applied on top of it, and the file's can replace it.
    if (!stored || (!this.store.neverTears && isTornRecord(stored))) {
      this.store.put(GENESIS_KEY, sealed)
      if (firstBoot) declareFirstBoot(this.store)
    } else if (isRemnantOf(stored, sealed)) this.store.put(GENESIS_KEY, sealed)
    else {
      throw new ByzgroveError(
        'data-damaged',
        `The first record of ${this.store.location} is damaged. Move its folder away, and the replica will recover from its peers.`,
      )
    }
    return fromFile
  }

  keptGenesis(): DirectoryRecord | undefined {
    const stored = this.store.get(GENESIS_KEY)
    return stored && openRecord(directoryCodec, stored)
  }

  /** For {@link withFirstTuning}. */
  keepFirstTuning(tuning: Tuning): void {
    if (!keptTuning(this.store)) this.store.put(TUNING_KEY, sealRecord(tuningCodec, tuning))
  }

  /** An epoch's settings, if they were ever kept here. `fromFile` is the tuning at protocol level 1. */
  settings(epoch: number, fromFile: Tuning): Settings | undefined {
    const stored = this.store.get(SETTINGS_PREFIX + digits(epoch))
    const record = stored && openRecord(writtenSettingsCodec, stored)
    return record && settingsFrom(record.settings, fromFile)
  }

  /** The sync that must precede any vote or saved state also covers this. */
  keepSettings(epoch: number, settings: Settings): void {
    const record = sealRecord(writtenSettingsCodec, { settings: writtenForm(settings) })
    const key = SETTINGS_PREFIX + digits(epoch)
    const stored = this.store.get(key)
    // Writing it again would let a crash tear a record that was safe.
    if (!stored || !equalBytes(stored, record)) this.store.put(key, record)
  }

  /** The latest handover that this replica has acted on. */
  latestHandover(): Handover | undefined {
    const keys = this.store.keys(HANDOVER_PREFIX, `${HANDOVER_PREFIX}~`, Number.MAX_SAFE_INTEGER)
    for (const key of keys.reverse()) {
      const stored = this.store.get(key)!
      const handover = openRecord(handoverCodec, stored)
      if (handover) return handover
      // A torn record was never synced, so its epoch has not begun here.
      if (!this.store.neverTears && isTornRecord(stored)) continue
      // With this record damaged the replica starts in an earlier epoch, whose journal may have been removed.
      forgetVotes(this.store)
    }
    return undefined
  }

  /** The certificate that ended an epoch. */
  handover(epoch: number): Handover | undefined {
    const stored = this.store.get(handoverKey(epoch))
    return stored && openRecord(handoverCodec, stored)
  }

  keepHandover(handover: Handover, done: () => void): void {
    this.store.put(handoverKey(handover.membership.epoch - 1), sealRecord(handoverCodec, handover))
    this.store.sync(done)
  }

  /** Keeps one proof against each member of each epoch, and says whether this one is new. */
  keepEvidence({ epoch, membership }: Committee, evidence: Evidence): boolean {
    const name = `${EVIDENCE_PREFIX}${epoch}/${evidence.signer}`
    if (this.charges.has(name) || this.charges.size >= MAX_EVIDENCE) return false
    const { id: replica, key } = membership.replicas[evidence.signer]!
    this.charges.set(name, { epoch, replica, key, evidence })
    this.store.put(name, sealRecord(chargeCodec, { epoch, replica, key, evidence }))
    this.store.sync(() => {})
    return true
  }

  evidence(group: string): EvidenceReport[] {
    return [...this.charges.values()].map(({ evidence, ...who }) => {
      const { view, position } = evidence.first
      return { group, ...who, view, position, proof: toHex(encode(evidenceCodec, evidence)) }
    })
  }
}
