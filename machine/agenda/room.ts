import { LIMITS } from '../../partitions/index.js'
import type { Task } from './task.js'

const MIB = 1024 * 1024

const ROOM_LIMITS = {
  /** A command that calls out is admitted only if the most it could add would fit. */
  tasks: 65_536,
  bytes: 64 * MIB,
  /** Each step down a chain has this much more, so that full agendas can always drain. */
  tasksPerDepth: 1024,
  bytesPerDepth: 4 * MIB,
  /** Work that could as well wait on disk joins only while it holds less than this. */
  spare: { tasks: 32_768, commands: 8192, bytes: 16 * MIB },
} as const

const isCommand = ({ work }: Task): boolean =>
  work.kind === 'sent' || (work.kind === 'action' && work.action.kind === 'command')

/** What some of a group's tasks take up. Background tasks have one room and all others another, so neither crowds out the other. */
export class Room {
  /** Commands that entered here and may yet add tasks. */
  reserved = 0
  private tasks = 0
  /** The tasks that have yet to enter their group. One that is turned away is sent again and again. */
  private commands = 0
  private bytes = 0

  get hasSpare(): boolean {
    const { spare } = ROOM_LIMITS
    return this.tasks < spare.tasks && this.commands < spare.commands && this.bytes < spare.bytes
  }

  admitsAt(depth: number): boolean {
    const { tasks, bytes, tasksPerDepth, bytesPerDepth } = ROOM_LIMITS
    const worst = this.tasks + (this.reserved + 1) * LIMITS.planActions
    return worst <= tasks + depth * tasksPerDepth && this.bytes < bytes + depth * bytesPerDepth
  }

  add(task: Task, bytes: number, sign: 1 | -1): void {
    this.tasks += sign
    this.bytes += sign * bytes
    if (isCommand(task)) this.commands += sign
  }
}
