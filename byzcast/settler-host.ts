/** What a settler asks of its group, and what it shows of itself. */
import type { Answer } from '../response-models/index.js'
import type { LinkLimits } from './dependencies.js'
import type { Executor } from './executor.js'
import type { Command, Item } from './items.js'
import type { Conclusion } from './kinds/index.js'
import type { LayoutView } from './layout-view.js'
import type { ParkingRecord } from './parking.js'
import type { PassingRecord } from './passing.js'
import type { Pending } from './pending.js'
import type { UnsettledRecord } from './unsettled.js'

export interface SettlerHost {
  readonly layout: LayoutView
  readonly group: string
  readonly executor: Executor
  readonly limits: LinkLimits
  /** As it is now. It changes through the log. */
  tuning(): { readonly maxUnsettled: number; readonly readTimeoutMs: number }
  /** The log's clock. */
  now(): number
  rules(): {
    readonly rationsCalls: boolean
    readonly waitsForBusyGroups: boolean
    readonly budgetsLinks: boolean
    readonly pipelinesHotKeys: boolean
  }
  /** `takeIn` must be called before the next batch. */
  askForDrain(): void
  /** The group has ordered this command. */
  onOrdered(command: Command): void
  send(neighbour: string, item: Pending<Item>): void
  answer(command: Command, conclusion: Pending<Conclusion>): void
  /** Every command before this barrier has taken effect here, and no write after it has. */
  onBarrier(command: Command): void
  /** Sends this partition's part straight to the client. */
  preview(command: Command, part: Pending<Answer>): void
}

/** What a settler holds, and the most that it has held since it started. No state depends on the peaks. */
export interface SettlerSizes {
  /** Parked commands count here too, but not in the peak. */
  readonly unsettled: number
  readonly parked: number
  readonly peakUnsettled: number
  /** From unsettled commands to those that they depend on. */
  readonly links: number
  readonly peakLinks: number
}

/** A settler in a checkpoint. */
export interface SettlerRecords {
  readonly unsettled: readonly UnsettledRecord[]
  readonly parking: ParkingRecord | undefined
  readonly passing: PassingRecord | undefined
}

export interface Trial {
  readonly command: Command
  readonly enteredHere: boolean
  /** Its turn has come in this group: every earlier write is in the state or with the scheduler. */
  readonly awaitsShare: boolean
}
