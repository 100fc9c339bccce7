import { sortedMap } from '../../base/index.js'
import { encode } from '../../codec/index.js'
import type { StateView, WritableState } from '../../state/index.js'
import { recordsUnder, systemKey } from '../keys.js'
import { Room } from './room.js'
import { dueAtOf, type Task, taskCodec } from './task.js'

const dueKey = (task: Task): string | undefined => {
  const dueAt = dueAtOf(task)
  return dueAt === undefined ? undefined : systemKey('task', dueAt, task.id)
}

/** A group's open tasks, by id and by when they are due. */
export class TaskTable {
  /** The effects among them. */
  readonly effects = new Map<number, Task>()
  readonly foreground = new Room()
  readonly background = new Room()
  private readonly tasks = new Map<number, { task: Task; encoded: Uint8Array }>()
  private readonly due = sortedMap<Task>()
  private readonly dirty = new Set<number>()

  constructor(state: StateView) {
    for (const task of recordsUnder(state, systemKey('task'), taskCodec)) this.put(task)
    this.dirty.clear()
  }

  get size(): number {
    return this.tasks.size
  }

  get earliest(): Task | undefined {
    return this.due.size === 0 ? undefined : this.due.get(this.due.minKey()!)
  }

  roomOf(work: Pick<Task, 'isBackground'> | undefined): Room {
    return work?.isBackground ? this.background : this.foreground
  }

  get(id: number): Task | undefined {
    return this.tasks.get(id)?.task
  }

  put(task: Task): void {
    this.remove(task.id)
    const [encoded, key] = [encode(taskCodec, task), dueKey(task)]
    this.tasks.set(task.id, { task, encoded })
    this.roomOf(task).add(task, encoded.length, 1)
    if (key !== undefined) this.due.set(key, task)
    if (task.work.kind === 'action' && task.work.action.kind === 'effect') this.effects.set(task.id, task)
  }

  remove(id: number): void {
    const held = this.tasks.get(id)
    this.dirty.add(id)
    if (!held) return
    this.tasks.delete(id)
    this.effects.delete(id)
    this.due.delete(dueKey(held.task) ?? '')
    this.roomOf(held.task).add(held.task, held.encoded.length, -1)
  }

  save(state: WritableState): void {
    for (const id of this.dirty) state.set(systemKey('task', id), this.tasks.get(id)?.encoded)
    this.dirty.clear()
  }
}
