import type { Command } from './items.js'

const MIB = 1024 * 1024

interface Load {
  count: number
  bytes: number
}

/**
 * Backpressure, which acts only where a command enters. Each set of destinations has a budget of its
 * own, so that a queue for a dead partition leaves room for commands that avoid it.
 */
export class Admission {
  private readonly loads = new Map<string, Load>()

  constructor(private readonly maxUnsettled: number) {}

  hasRoom(command: Command): boolean {
    const bytes = sizeOf(command)
    return this.budgetsOf(command).every(([name, limit]) => {
      const load = this.loads.get(name)
      return !load || (load.count < limit.count && load.bytes + bytes <= limit.bytes)
    })
  }

  add(command: Command, sign: 1 | -1): void {
    const bytes = sizeOf(command)
    for (const [name] of this.budgetsOf(command)) {
      const load = this.loads.get(name) ?? { count: 0, bytes: 0 }
      load.count += sign
      load.bytes += sign * bytes
      if (load.count > 0) this.loads.set(name, load)
      else this.loads.delete(name)
    }
  }

  private budgetsOf({ destinations }: Command): [string, Load][] {
    const times = (scale: number, bytes: number): Load => ({ count: scale * this.maxUnsettled, bytes })
    if (destinations.length === 1) return [['/local', times(8, 32 * MIB)]]
    return [
      [destinations.join('/'), times(1, 16 * MIB)],
      ...destinations.map((name): [string, Load] => [name, times(8, 64 * MIB)]),
      ['/all', times(32, 128 * MIB)],
    ]
  }
}

const sizeOf = ({ args, claims }: Command): number =>
  claims.reduce((sum, { from, to }) => sum + from.length + (to?.length ?? 0), args.length)
