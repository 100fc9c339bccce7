/** What a backup reads in a group's checkpoint, and what a restore changes in it. */
import { type Checkpoint, checkpointCodec } from '../bft/index.js'
import { kindOf, unsettledCodec } from '../byzcast/index.js'
import { decode, encode } from '../codec/index.js'
import { MIGRATION } from '../partitions/index.js'
import type { SavedCheckpoint, StateView, WritableState } from '../state/index.js'
import { type Layout, summaryCodec } from '../wire/index.js'
import { isMidway, taskCodec } from './agenda/index.js'
import { directoryCodec, type DirectoryRecord, genesisOf } from './directory.js'
import { recordsUnder, setRecord, systemKey } from './keys.js'

export const savedFormOf = (checkpoint: Checkpoint): SavedCheckpoint => ({
  position: checkpoint.position,
  roots: decode(summaryCodec, checkpoint.summary).roots,
  certificate: encode(checkpointCodec, checkpoint),
})

export interface Snapshot {
  /** The mark of the backup that it was cut for. */
  readonly mark: Uint8Array | undefined
  readonly directory: DirectoryRecord
  /** False if an upgrade, a follow-up or a saga was between groups, so that a restore could lose or repeat it. */
  readonly isWhole: boolean
}

export function describeSnapshot(state: StateView): Snapshot {
  const tasks = recordsUnder(state, systemKey('task'), taskCodec)
  const unsettled = recordsUnder(state, systemKey('slot'), unsettledCodec)
  return {
    mark: state.get(systemKey('cut')),
    directory: recordsUnder(state, systemKey('directory'), directoryCodec)[0]!,
    isWhole:
      !tasks.some((task) => isMidway(task, tasks)) &&
      !unsettled.some(
        ({ command, abandoned }) =>
          (kindOf(command).ending.leavesTasks && !abandoned) || command.name === MIGRATION,
      ),
  }
}

/** Keeps the tables, the clock and the agenda, and drops all that tied the state to its old cluster. */
export function startAfresh(state: WritableState, layout: Layout, group: string): void {
  const { version } = describeSnapshot(state).directory
  for (const family of [
    'session',
    'slot',
    'channel',
    'parcel',
    'handover',
    'feed',
    'change',
    'cut',
  ] as const) {
    const prefix = systemKey(family)
    for (const key of Array.from(state.scan(prefix, `${prefix}\xff`), ([key]) => key))
      state.set(key, undefined)
  }
  setRecord(state, systemKey('directory'), encode(directoryCodec, genesisOf(layout, group, version)))
}
