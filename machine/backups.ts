import { type Command, kindOf } from '../byzcast/index.js'
import { copyBytes } from '../codec/index.js'
import { type Answer, refusal } from '../response-models/index.js'
import type { WritableState } from '../state/index.js'
import { MARK_BYTES } from '../wire/index.js'
import type { BatchState } from './batch-state.js'
import { systemKey } from './keys.js'
import type { GroupSettings } from './settings.js'

const CUT_TOO_LATE = refusal(
  'backup-unsettled',
  'The backup could not be cut: writes followed it too closely.',
)
const CUT_ACROSS_LEVELS = refusal(
  'backup-unsettled',
  'The backup could not be cut: the protocol level was being raised.',
)

/**
 * A backup is a barrier, and a checkpoint in each group at the end of the batch in which the barrier's turn
 * came there. That checkpoint is the group's cut, and carries the mark that the backup's client chose.
 */
export class Backups {
  /** The mark of the backup that this batch has cut. */
  mark: Uint8Array | undefined

  constructor(
    private readonly batch: BatchState,
    private readonly settings: GroupSettings,
  ) {}

  onBarrier({ args }: Command): void {
    this.mark = copyBytes(args.subarray(0, MARK_BYTES))
    this.batch.wantsCheckpoint = true
  }

  /**
   * Asked as a command is concluded. If a barrier frees its keys in the very batch that cut it here, later
   * writes get into this partition's cut and into no other, so the backup must be tried again. Likewise if it
   * entered at an earlier level, since some cuts may then be of each.
   */
  refusalOf(command: Command): Answer | undefined {
    const { isBarrier, holdsKeys } = kindOf(command)
    if (!isBarrier) return undefined
    if (this.settings.isBeyond(command.args[MARK_BYTES])) return CUT_ACROSS_LEVELS
    return holdsKeys && this.mark ? CUT_TOO_LATE : undefined
  }

  save(state: WritableState): void {
    state.set(systemKey('cut'), this.mark)
    this.mark = undefined
  }
}
