import type { Address } from '../base/index.js'
import type { Command, Release } from '../byzcast/index.js'
import type { Keyring } from '../crypto/index.js'
import type { Failure, Supervisor, WorkerPool } from '../partitions/index.js'
import type { Answer } from '../response-models/index.js'
import type { Layout, Settings } from '../wire/index.js'
import type { DirectoryRecord } from './directory.js'
import type { Accountant } from './rations.js'
import type { SessionView } from './views.js'

/** What the machine has to say. None of it feeds back into its state. */
export interface MachineOutput {
  readonly accountant?: Accountant
  /** Whether more answers can be taken. Bodies wait until they can. */
  hasRoom(): boolean
  opened(to: Address, serial: number, session: number | undefined): void
  answer(session: SessionView, number: number, answer: Answer, encoded: Uint8Array): void
  part(command: Command, answer: Answer): void
  ordered(command: Command): void
  hint(command: Pick<Command, 'name'>, failure: Failure): void
  sealed?(parcel: Uint8Array): void
  unheard(name: string, answer: Answer): void
}

export interface MachineOptions {
  readonly layout: Layout
  readonly group: string
  readonly releases: ReadonlyMap<number, Release>
  readonly genesis: DirectoryRecord
  /** What the log began with. Like `genesis`, it counts only for an empty state. */
  readonly firstSettings: Settings
  /** Used only to verify. */
  readonly keyring: Keyring
  readonly workers: WorkerPool | undefined
  readonly supervisor: Supervisor
  readonly output: MachineOutput
}

export interface MachineListener {
  /** Whether more results and writes can be taken. */
  readonly hasRoom: () => boolean
  /** Jobs have finished on threads. */
  onProgress(): void
  onFault(error: unknown): void
}
