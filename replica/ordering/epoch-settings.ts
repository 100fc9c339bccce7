import type { Address } from '../../base/index.js'
import { encode, toHex } from '../../codec/index.js'
import type { Committee } from '../../crypto/index.js'
import { areUsable, type Settings, settingsCodec, settingsFrom, writtenForm } from '../../wire/index.js'
import type { ApplierView } from '../apply/ports.js'
import type { Context } from '../context.js'
import type { Metadata } from './metadata.js'

/**
 * Finds out the protocol level and tuning of an epoch, without which a member cannot take part in it. A handover
 * does not name them, since clients of release 0.1.0 must go on reading handovers. Nor does the cluster file, which
 * is the same before and after a change.
 */
export class EpochSettings {
  /** What the members of the present epoch have named in their heartbeats. */
  private heard = { epoch: -1, named: new Map<Address, Settings>() }

  constructor(
    private readonly context: Context,
    private readonly applier: ApplierView,
    private readonly metadata: Metadata,
    /** What epoch 0 runs with, if this replica is one of those that started the cluster. */
    private readonly founded: Settings | undefined,
  ) {}

  hear({ epoch }: Committee, member: Address, written: Settings | undefined): void {
    if (this.heard.epoch !== epoch) this.heard = { epoch, named: new Map() }
    if (areUsable(written))
      this.heard.named.set(member, settingsFrom(written, this.context.layout.cluster.tuning))
  }

  /** What is found is kept on disk. */
  find(committee: Committee): Settings | undefined {
    const { context, metadata } = this
    const { epoch } = committee
    const kept = metadata.settings(epoch, context.layout.cluster.tuning)
    if (kept) return kept
    const found = this.inState(epoch) ?? (epoch === 0 ? this.founded : undefined) ?? this.vouchedBy(committee)
    if (found) metadata.keepSettings(epoch, found)
    return found
  }

  private inState(epoch: number): Settings | undefined {
    const { machine } = this.applier
    if (!machine || machine.position === 0) return undefined
    const { inEpoch } = machine.settings
    const reached = machine.directory.own.epoch
    // Levels only rise, so a state that holds no settings speaks for the epochs before its own too.
    return reached === epoch || (reached > epoch && !writtenForm(inEpoch)) ? inEpoch : undefined
  }

  private vouchedBy(committee: Committee): Settings | undefined {
    const { epoch, named } = this.heard
    return epoch === committee.epoch ? agreedSettings(committee, named) : undefined
  }
}

/** The settings that f + 1 members have named, if there are any. */
export function agreedSettings(
  committee: Committee,
  named: ReadonlyMap<Address, Settings>,
): Settings | undefined {
  const textOf = (settings: Settings): string => toHex(encode(settingsCodec, settings))
  const all = committee.poll((key) => named.get(key))
  return all.values().find((each) => all.reaches('weakQuorum', (other) => textOf(other) === textOf(each)))
}
