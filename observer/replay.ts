import type { Store } from '../base/index.js'
import type { Keyring } from '../crypto/index.js'
import { type DirectoryRecord, type MachineOutput, releasesOf } from '../machine/index.js'
import type { Application, WorkerPool } from '../partitions/index.js'
import { Applier, type ApplierEvents, type Context, type RunSupervisor } from '../replica/index.js'
import type { Settings } from '../wire/index.js'

const ignore = (): void => {}

/** Runs the state machine with nobody to answer. */
export function startReplay(
  context: Context,
  options: {
    applications: readonly Application[]
    genesis: DirectoryRecord
    firstSettings: Settings
    keyring: Keyring
    workers: WorkerPool | undefined
    supervisor: RunSupervisor
    disk: Store
  },
  events: ApplierEvents,
): Applier {
  const { applications, genesis, firstSettings, keyring, workers, supervisor, disk } = options
  const { layout, group } = context
  const output: MachineOutput = {
    hasRoom: () => true,
    opened: ignore,
    answer: ignore,
    part: ignore,
    hint: ignore,
    unheard: ignore,
    ordered: () => context.count('commands'),
  }
  const machine = {
    layout,
    group,
    genesis,
    firstSettings,
    keyring,
    output,
    releases: releasesOf(applications),
    workers,
    supervisor,
  }
  return new Applier(context, machine, disk, 0, events)
}
