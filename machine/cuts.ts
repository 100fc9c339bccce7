/** What a backup reads in a group's checkpoint, and what a restore changes in it. */
import { type Checkpoint, checkpointCodec } from '../bft/index.js'
import { kindOf } from '../byzcast/index.js'
import { decode, encode } from '../codec/index.js'
import { MIGRATION, PASTS } from '../partitions/index.js'
import type { SavedCheckpoint, StateView, WritableState } from '../state/index.js'
import { firstSettings, type Layout, type Settings, summaryCodec } from '../wire/index.js'
import { isMidway, mayNeedNextTry, taskCodec } from './agenda/index.js'
import { directoryCodec, type DirectoryRecord, genesisOf } from './directory.js'
import { indexesCodec } from './indexes.js'
import { recordsUnder, setRecord, systemKey } from './keys.js'
import { saveSettings, settingsRecordCodec } from './settings.js'
import { loadSettler } from './settler-records.js'
import { callRowsHome, isSweptRow } from './sweep.js'

export const savedFormOf = (checkpoint: Checkpoint): SavedCheckpoint => ({
  position: checkpoint.position,
  roots: decode(summaryCodec, checkpoint.summary).roots,
  certificate: encode(checkpointCodec, checkpoint),
})

export interface CutContents {
  /** The mark of the backup that it was cut for. */
  readonly mark: Uint8Array | undefined
  readonly directory: DirectoryRecord
  /** Absent at protocol level 1. */
  readonly settings: Settings | undefined
  /** False if an upgrade, a follow-up or a saga was between groups, so that a restore could lose or repeat it. */
  readonly isWhole: boolean
}

export function describeCut(state: StateView): CutContents {
  const tasks = recordsUnder(state, systemKey('task'), taskCodec)
  const { unsettled, parking } = loadSettler(state)
  const open = [
    ...unsettled,
    ...(parking?.parked ?? []).map(({ command }) => ({ command, abandoned: false })),
  ]
  return {
    mark: state.get(systemKey('cut')),
    directory: recordsUnder(state, systemKey('directory'), directoryCodec)[0]!,
    settings: recordsUnder(state, systemKey('settings'), settingsRecordCodec)[0]?.latest,
    isWhole:
      !tasks.some((task) => isMidway(task, tasks)) &&
      !open.some(
        ({ command, abandoned }) =>
          (kindOf(command).ending.leavesTasks && !abandoned) ||
          command.name === MIGRATION ||
          isSweptRow(command) ||
          // These may end as a task: to be tried again, or to keep the answer.
          (command.issued && mayNeedNextTry(command)) ||
          command.issued?.replyTo?.kind === 'idempotent-call',
      ),
  }
}

/**
 * Keeps the tables, the clock, the agenda, the protocol level and the rows left to migrate, and drops all that tied
 * the state to its old cluster. The step limit, time zone and locale stay too, unless the cluster file names others.
 */
export function startAfresh(state: WritableState, layout: Layout, group: string): void {
  const { directory, settings } = describeCut(state)
  for (const family of [
    'session',
    'slot',
    'parking',
    'passing',
    'channel',
    'parcel',
    'handover',
    'feed',
    'change',
    'cut',
    'tried',
    'ended',
    'floor',
    'snapshots',
  ] as const)
    removeAll(state, systemKey(family))
  removeAll(state, PASTS)
  callRowsHome(state)
  for (const { id, replyTo } of recordsUnder(state, systemKey('task'), taskCodec))
    if (replyTo?.kind === 'row') state.set(systemKey('task', id), undefined)
  // A partition's word that it has swept may have been on its way.
  for (const record of recordsUnder(state, systemKey('indexes'), indexesCodec))
    state.set(
      systemKey('indexes'),
      encode(indexesCodec, { ...record, owesWord: layout.partitioner.names.includes(group) }),
    )
  setRecord(
    state,
    systemKey('directory'),
    encode(directoryCodec, genesisOf(layout, group, directory.version)),
  )
  const first = firstSettings(settings?.level ?? 1, layout.cluster.tuning, settings?.tuning)
  saveSettings(state, first, first)
}

function removeAll(state: WritableState, prefix: string): void {
  for (const key of Array.from(state.scan(prefix, `${prefix}\xff`), ([key]) => key)) state.set(key, undefined)
}
