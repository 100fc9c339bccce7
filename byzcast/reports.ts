/** What a group tells its parent of a command that is complete, and when: rule 4 of `index.ts`. */
import { NO_SHARE, type Share } from '../response-models/index.js'
import type { Dependencies } from './dependencies.js'
import { MAX_DEPENDENCIES, type SettlingItem } from './items.js'
import { lazily, ready } from './pending.js'
import type { SettlerHost } from './settler-host.js'
import type { Unsettled } from './unsettled.js'

export class Reports {
  /** Counts the commands settled here ahead of the oldest of `unreported`. No state depends on it. */
  turnsTaken = 0
  /** The parent's commands that had to wait for others here and are not yet reported, oldest first. */
  private readonly unreported = new Set<Unsettled>()

  constructor(
    private readonly host: SettlerHost,
    private readonly dependencies: Dependencies,
  ) {}

  noteWaiting(unsettled: Unsettled): void {
    if (unsettled.enteredHere || unsettled.reported || unsettled.abandoned) return
    if (unsettled.unresolved > 0 || unsettled.deferred) this.unreported.add(unsettled)
  }

  onSettled({ order }: Unsettled): void {
    if (this.unreported.size > 0 && order < this.unreported.values().next().value!.order) this.turnsTaken++
  }

  forget(unsettled: Unsettled): void {
    if (this.unreported.size > 0) this.unreported.delete(unsettled)
  }

  /** Sends nothing if it has been sent, or if the command is deferred and still depends on others. */
  send(unsettled: Unsettled): void {
    if (unsettled.reported) return
    const inherited = this.dependencies.inheritedBy(unsettled)
    if (!inherited) return this.noteWaiting(unsettled)
    unsettled.reported = true
    this.forget(unsettled)
    const { layout, group, executor } = this.host
    const { abandoned, command, kind } = unsettled
    const { id } = command
    const parent = layout.tree.parentOf(group)!
    while (inherited.length > MAX_DEPENDENCIES) {
      this.host.send(parent, ready({ kind: 'depends', id, on: inherited.splice(0, MAX_DEPENDENCIES) }))
    }
    const asOf = unsettled.asOf.length > 0 ? unsettled.asOf : undefined
    const reportOf = (share: Share): SettlingItem => ({ kind: 'report', id, on: inherited, asOf, share })
    const report = abandoned
      ? lazily(unsettled.own?.job, () => reportOf(NO_SHARE))
      : unsettled.fromShares((shares) => reportOf(kind.combine(executor, command, shares)))
    this.host.send(parent, report)
  }
}
