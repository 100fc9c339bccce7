import { LIMITS } from '../../partitions/index.js'
import type { Task } from './task.js'

const MIB = 1024 * 1024

interface Load {
  tasks: number
  bytes: number
}

const ROOM_LIMITS = {
  /** A command that calls out is admitted only if the most tasks that it could add would fit. */
  calls: { tasks: 65_536, bytes: 64 * MIB },
  /** Each step down a chain has this much more. */
  step: { tasks: 1024, bytes: 4 * MIB },
  /** Work that could as well wait on disk joins only while it holds less than this. */
  spare: { tasks: 32_768, commands: 8192, bytes: 16 * MIB },
} as const

const isCommand = ({ work }: Task): boolean =>
  work.kind === 'sent' || (work.kind === 'action' && work.action.kind === 'command')

/** What tasks take up. A group has one room for its background tasks and one for the rest, so neither crowds the other. */
export class Room {
  /** Commands that entered here and may yet add tasks. */
  reserved = 0
  private readonly all: Load = { tasks: 0, bytes: 0 }
  private readonly byDepth = new Map<number, Load>()
  /** The tasks that are commands, and not effects or sagas. One that is turned away is sent again and again. */
  private commands = 0

  get hasSpare(): boolean {
    const { spare } = ROOM_LIMITS
    return this.all.tasks < spare.tasks && this.all.bytes < spare.bytes && this.commands < spare.commands
  }

  admitsAt(depth: number): boolean {
    const { calls, step } = ROOM_LIMITS
    const worst = this.all.tasks + (this.reserved + 1) * LIMITS.planActions
    return worst <= calls.tasks + depth * step.tasks && this.all.bytes < calls.bytes + depth * step.bytes
  }

  /**
   * Large plans and wide sagas can take a room past all its limits, with tasks that must enter before it can empty. So a
   * command also enters if all that lies further down its chain, and all that may be added, fits into one step's share.
   */
  drainsAt(depth: number): boolean {
    const coming = this.reserved + 1
    const worst = { tasks: coming * LIMITS.planActions, bytes: coming * LIMITS.planBytes }
    for (const [other, { tasks, bytes }] of this.byDepth) {
      if (other <= depth) continue
      worst.tasks += tasks
      worst.bytes += bytes
    }
    return worst.tasks <= ROOM_LIMITS.step.tasks && worst.bytes <= ROOM_LIMITS.step.bytes
  }

  add(task: Task, bytes: number, sign: 1 | -1): void {
    if (!this.byDepth.has(task.depth)) this.byDepth.set(task.depth, { tasks: 0, bytes: 0 })
    for (const load of [this.all, this.byDepth.get(task.depth)!]) {
      load.tasks += sign
      load.bytes += sign * bytes
    }
    if (isCommand(task)) this.commands += sign
  }
}
