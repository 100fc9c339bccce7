import type { Command } from './items.js'

const MIB = 1024 * 1024

/** What the unsettled commands of one kind may add up to. */
class Budget {
  private readonly loads = new Map<string, { count: number; bytes: number }>()

  constructor(
    private readonly maxCount: number,
    private readonly maxBytes: number,
  ) {}

  hasRoom(name: string, bytes: number): boolean {
    const load = this.loads.get(name)
    return !load || (load.count < this.maxCount && load.bytes + bytes <= this.maxBytes)
  }

  add(name: string, bytes: number, sign: 1 | -1): void {
    let load = this.loads.get(name)
    if (!load) this.loads.set(name, (load = { count: 0, bytes: 0 }))
    load.count += sign
    load.bytes += sign * bytes
    if (load.count === 0) this.loads.delete(name)
  }
}

/**
 * Backpressure, which acts only where a command enters. Each set of destinations has a budget of its
 * own, so that a queue for a dead partition leaves room for commands that avoid it.
 */
export class Admission {
  private readonly local: Budget
  private readonly byRoute: Budget
  private readonly byDestination: Budget
  private readonly all: Budget

  constructor(maxUnsettled: number) {
    this.local = new Budget(8 * maxUnsettled, 32 * MIB)
    this.byRoute = new Budget(maxUnsettled, 16 * MIB)
    this.byDestination = new Budget(8 * maxUnsettled, 64 * MIB)
    this.all = new Budget(32 * maxUnsettled, 128 * MIB)
  }

  hasRoom(command: Command): boolean {
    const { destinations } = command
    const bytes = sizeOf(command)
    if (destinations.length === 1) return this.local.hasRoom('', bytes)
    return (
      this.all.hasRoom('', bytes) &&
      this.byRoute.hasRoom(destinations.join('/'), bytes) &&
      destinations.every((name) => this.byDestination.hasRoom(name, bytes))
    )
  }

  add(command: Command, sign: 1 | -1): void {
    const { destinations } = command
    const bytes = sizeOf(command)
    if (destinations.length === 1) return this.local.add('', bytes, sign)
    this.all.add('', bytes, sign)
    this.byRoute.add(destinations.join('/'), bytes, sign)
    for (const name of destinations) this.byDestination.add(name, bytes, sign)
  }
}

const sizeOf = ({ args, claims }: Command): number =>
  claims.reduce((sum, { from, to }) => sum + from.length + (to?.length ?? 0), args.length)
