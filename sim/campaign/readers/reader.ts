import type { MachineView } from '../../../machine/index.js'
import type { StateView } from '../../../state/index.js'
import type { World } from '../../world/index.js'
import type { Ledger } from '../ledger.js'

/** What a run gives its readers. */
export interface ReaderOptions {
  readonly world: World
  readonly ledger: Ledger
  readonly keyCount: number
  readonly storm: { sometime(action: () => void): void }
  readonly note: (event: string, subject?: string) => void
}

/** An observer, a watcher or a backup, which works through the storm and is checked after it. */
export interface Reader {
  /** Names the wait for `isDone` in messages. */
  readonly step: string
  /** Asked once the cluster is at rest. */
  isDone(): boolean
  /** Throws a violation. */
  check(): void
}

/** Of a group's correct replicas, the one that has executed most. */
export function foremostOf(
  ledger: Ledger,
  group: string,
): { machine: MachineView; state: StateView } | undefined {
  const running = ledger.correctHosts.flatMap((host) => {
    const applier = host.group === group ? host.replica?.applier : undefined
    return applier?.machine ? [{ machine: applier.machine, state: applier.state }] : []
  })
  return running.sort((a, b) => b.machine.executed - a.machine.executed)[0]
}
