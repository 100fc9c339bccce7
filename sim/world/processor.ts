import { type Address, append } from '../../base/index.js'
import { MAX_QUEUED_BYTES } from './network.js'
import type { Timeline } from './timeline.js'

type Task = () => void

/** A process's one thread. Like an event loop it works in turns: all its own tasks, and some input from each sender. */
export class Processor {
  private freeAtMs = 0
  private isAwaited = false
  /** The rest of this turn, last first. */
  private turn: Task[] = []
  private own: Task[] = []
  private readonly unread = new Map<Address, { readonly task: Task; readonly bytes: number }[]>()
  private readonly unreadBytes = new Map<Address, number>()

  constructor(
    private readonly timeline: Timeline,
    private readonly readBytes: number,
  ) {}

  /** How long it will take to do the work that has been charged. */
  get lagMs(): number {
    return Math.max(0, this.freeAtMs - this.timeline.nowMs)
  }

  charge(ms: number): void {
    this.freeAtMs = Math.max(this.freeAtMs, this.timeline.nowMs) + ms
  }

  run(task: Task): void {
    if (this.isIdle) return task()
    this.own.push(task)
    this.wait()
  }

  read(from: Address, bytes: number, task: Task): void {
    if (this.isIdle) return task()
    const unreadBytes = (this.unreadBytes.get(from) ?? 0) + bytes
    // The sender's own queue would be full.
    if (unreadBytes > MAX_QUEUED_BYTES) return
    this.unreadBytes.set(from, unreadBytes)
    append(this.unread, from, { task, bytes })
    this.wait()
  }

  private get isIdle(): boolean {
    return !this.isAwaited && this.lagMs === 0
  }

  private wait(): void {
    if (this.isAwaited) return
    this.isAwaited = true
    this.timeline.after(this.lagMs, () => this.work())
  }

  private work(): void {
    do {
      if (this.turn.length === 0) this.turn = this.nextTurn().reverse()
      if (this.turn.length === 0) return void (this.isAwaited = false)
      this.turn.pop()!()
    } while (this.lagMs === 0)
    this.timeline.after(this.lagMs, () => this.work())
  }

  private nextTurn(): Task[] {
    const tasks = this.own
    this.own = []
    for (const [from, messages] of this.unread) {
      let [count, bytes] = [0, 0]
      for (; count < messages.length && bytes < this.readBytes; count++) bytes += messages[count]!.bytes
      for (const { task } of messages.splice(0, count)) tasks.push(task)
      this.unreadBytes.set(from, this.unreadBytes.get(from)! - bytes)
      if (messages.length === 0) this.unread.delete(from)
    }
    return tasks
  }
}
