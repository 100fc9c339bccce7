/**
 * Issues the commands of a partition's timers when they fall due. The timers are rows, which bodies write. This follows
 * those writes, and keeps a list of the waiting ones by their time.
 *
 * The machine drains after every batch that may have written one. So as the next begins, no thread can change the list.
 */
import { decode, NO_BYTES } from '../codec/index.js'
import { type Application, inEnvelope, timerMulticast, timerRowCodec, TIMERS } from '../partitions/index.js'
import type { WritableState } from '../state/index.js'
import type { Agenda } from './agenda/index.js'
import { DueList } from './due-list.js'

export class Timers {
  private readonly due: DueList

  constructor(
    private readonly state: WritableState,
    private readonly agenda: Agenda,
  ) {
    this.due = new DueList(state, 'due')
  }

  /** When the next can be issued, by the time that bodies see. */
  get deadline(): number | undefined {
    return this.agenda.hasSpareRoom ? this.due.earliest : undefined
  }

  /** The row of the timer with this id is about to be written. */
  beforeWrite(id: string, row: Uint8Array | undefined): void {
    const [old, next] = [this.state.get(TIMERS + id), row].map((each) => each && decode(timerRowCodec, each))
    if (old?.isWaiting) this.due.remove(old.atMs, id)
    if (next?.isWaiting) this.due.put(next.atMs, id, NO_BYTES)
  }

  /** Says whether one was due. Its row stays until its command has run, so that it can be cancelled up to that moment. */
  issueNext(now: number, application: Application): boolean {
    const key = this.due.take(now)?.name
    if (key === undefined) return false
    const { token, request: planned, caller } = decode(timerRowCodec, this.state.get(TIMERS + key)!)
    const { name, args } =
      application.operations.get(planned.name)?.kind === 'multicast' ? timerMulticast(planned) : planned
    const request = { name, args: inEnvelope({ timer: { key, token } }, args) }
    this.agenda.issue(request, { caller, isBackground: true, replyTo: undefined })
    return true
  }

  onDrained(): void {
    this.due.refresh()
  }
}
