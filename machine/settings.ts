import { ByzgroveError } from '../base/index.js'
import { decode, encode, optional, struct } from '../codec/index.js'
import { mostCheckpointBatches, type Tuning } from '../config/index.js'
import type { StateView, WritableState } from '../state/index.js'
import {
  LATEST_LEVEL,
  type Rules,
  rulesAt,
  type Settings,
  settingsCodec,
  settingsFrom,
  writtenForm,
} from '../wire/index.js'
import type { Directory } from './directory.js'
import { systemKey } from './keys.js'

export const settingsRecordCodec = struct({ latest: settingsCodec, inEpoch: optional(settingsCodec) })

/**
 * A group's protocol level and tuning. A change enters at the root and goes down the tree, and the machine follows
 * it at once. Consensus runs ahead of the machine, so it can follow only from a new epoch, which each change begins.
 */
export class GroupSettings {
  latest: Settings
  /** What this epoch's consensus and checkpoints run with. It lags `latest` only while a handover is incomplete. */
  inEpoch: Settings
  private isSaved: boolean

  /** `first` counts only if there is no state, and `fromFile` only if the state holds no settings. */
  constructor(state: StateView, first: Settings, fromFile: Tuning) {
    const stored = state.get(systemKey('settings'))
    const record = stored && decode(settingsRecordCodec, stored)
    this.isSaved = state.get(systemKey('directory')) !== undefined
    this.latest = this.isSaved ? settingsFrom(record?.latest, fromFile) : first
    this.inEpoch = this.isSaved ? settingsFrom(record?.inEpoch, fromFile) : first
  }

  get rules(): Rules {
    return rulesAt(this.latest.level)
  }

  get isInEpoch(): boolean {
    return this.inEpoch.serial === this.latest.serial
  }

  /** Whether the level in force is later than one that a client speaks. Each speaks level 1, whatever it claims. */
  isBeyond(clientLevel = 1): boolean {
    return Math.max(clientLevel, 1) < this.latest.level
  }

  /** Throws if this release lacks the level, since it could then only diverge from its group. */
  adopt({ level, serial, tuning }: Settings, replicas: number): void {
    if (level > LATEST_LEVEL) {
      const message = `The cluster has moved to protocol level ${level}, and this release speaks up to ${LATEST_LEVEL}.`
      throw new ByzgroveError('release-too-old', `${message} Install a later release of Byzgrove.`)
    }
    // The root does not know the size of every group, and a group may have grown since the change was checked.
    const checkpointBatches = Math.min(tuning.checkpointBatches, mostCheckpointBatches(replicas))
    this.latest = { level, serial, tuning: { ...tuning, checkpointBatches } }
    this.isSaved = false
  }

  /** Ends a batch. New settings share an epoch that it has begun, or else begin one as soon as one may begin. */
  advance(directory: Directory, position: number): void {
    if (this.isInEpoch) return
    const { membership } = directory.own
    if (membership.since !== position) {
      if (directory.previous) return
      directory.beginEpoch({ ...membership, epoch: membership.epoch + 1, since: position })
    }
    this.inEpoch = this.latest
    this.isSaved = false
  }

  save(state: WritableState): void {
    if (!this.isSaved) saveSettings(state, this.latest, this.inEpoch)
    this.isSaved = true
  }
}

export function saveSettings(state: WritableState, latest: Settings, inEpoch: Settings): void {
  if (writtenForm(latest))
    state.set(systemKey('settings'), encode(settingsRecordCodec, { latest, inEpoch: writtenForm(inEpoch) }))
}
