import { NONE } from '../base/index.js'
import type { Claim } from '../partitions/index.js'
import { type Command, isWideTry } from './items.js'
import { kindOf } from './kinds/index.js'

const MIB = 1024 * 1024

/** What some unsettled commands add up to, or may. */
interface Load {
  count: number
  bytes: number
}

/** An empty budget takes one command of any size. */
const fits = (load: Load | undefined, bytes: number, budget: Load): boolean =>
  !load || load.count === 0 || (load.count < budget.count && load.bytes + bytes <= budget.bytes)

/** Budgets that stand apart from those by destination. */
type Apart = 'local' | 'trials'

type Budgets = Record<Apart | 'route' | 'destination' | 'headroom' | 'all', Load>

/** Backups have this much besides. Those that are given up may pile up. */
const BARRIERS: Load = { count: 64, bytes: MIB }
/** A session that holds less than `ofRoute` of a route's budget may overdraw each budget by `extra`. */
const LIGHT_SESSION = { ofRoute: 1 / 64, extra: 1 / 4 } as const

/** The tries of one client key that claim keys by the range on its own word. Each may keep all others waiting for a round. */
const WIDE_TRIES: Load = { count: 64, bytes: 16 * MIB }
/** Timers and follow-ups may fall due by the million, and can wait. Together they get this much of a route's budget. */
const UNHEARD_SHARE = 1 / 2

const scaled = ({ count, bytes }: Load, factor: number): Load => ({
  count: count * factor,
  bytes: bytes * factor,
})

const budgetsFor = (maxUnsettled: number): Budgets => ({
  local: { count: 8 * maxUnsettled, bytes: 32 * MIB },
  // Only administrators can begin one, and no client may keep it out. Those that are given up may pile up.
  trials: { count: 64, bytes: MIB },
  route: { count: maxUnsettled, bytes: 16 * MIB },
  destination: { count: 8 * maxUnsettled, bytes: 64 * MIB },
  headroom: { count: maxUnsettled, bytes: 4 * MIB },
  all: { count: 32 * maxUnsettled, bytes: 128 * MIB },
})

const withExtra = (budgets: Budgets): Budgets =>
  Object.fromEntries(
    Object.entries(budgets).map(([name, budget]) => [name, scaled(budget, 1 + LIGHT_SESSION.extra)]),
  ) as Budgets

function charge<Name>(loads: Map<Name, Load>, name: Name, bytes: number, sign: 1 | -1): void {
  let load = loads.get(name)
  if (!load) loads.set(name, (load = { count: 0, bytes: 0 }))
  load.count += sign
  load.bytes += sign * bytes
  if (load.count === 0) loads.delete(name)
}

/**
 * Backpressure, which acts only where a command enters. Each set of destinations has a budget, and so has
 * each destination, so that the queue for a dead partition leaves room for commands that avoid it.
 */
export class Admission {
  private budgets = budgetsFor(0)
  private budgetsWithExtra = this.budgets
  private readonly totals = new Map<Apart | 'all' | 'barriers', Load>()
  private readonly bySession = new Map<number, Load>()
  private readonly byRoute = new Map<string, Load>()
  private readonly wideByKey = new Map<string, Load>()
  private readonly unheardByRoute = new Map<string, Load>()
  /** For each destination, the part of its load that also goes to each other. Under its own name, the whole. */
  private readonly byPair = new Map<string, Map<string, Load>>()

  /** With `keepsRoom`, one client's flood keeps out neither a backup nor a session that has little under way. */
  hasRoom(command: Command, maxUnsettled: number, keepsRoom = false): boolean {
    if (this.budgets.route.count !== maxUnsettled) {
      this.budgets = budgetsFor(maxUnsettled)
      this.budgetsWithExtra = withExtra(this.budgets)
    }
    if (keepsRoom && !this.isWithinShare(command)) return false
    if (this.fitsIn(this.budgets, command)) return true
    if (!keepsRoom || !command.origin) return false
    const bytes = sizeOf(command)
    if (kindOf(command).isBarrier) return fits(this.totals.get('barriers'), bytes, BARRIERS)
    const light = scaled(this.budgets.route, LIGHT_SESSION.ofRoute)
    return (
      fits(this.bySession.get(command.origin.session), bytes, light) &&
      this.fitsIn(this.budgetsWithExtra, command)
    )
  }

  add(command: Command, sign: 1 | -1): void {
    const { destinations } = command
    const bytes = sizeOf(command)
    const apart = apartFor(command)
    if (command.origin) charge(this.bySession, command.origin.session, bytes, sign)
    if (command.origin && isWideTry(command)) charge(this.wideByKey, command.caller.key, bytes, sign)
    if (isUnheard(command)) charge(this.unheardByRoute, destinations.join('/'), bytes, sign)
    if (kindOf(command).isBarrier) charge(this.totals, 'barriers', bytes, sign)
    if (apart) return charge(this.totals, apart, bytes, sign)
    charge(this.totals, 'all', bytes, sign)
    charge(this.byRoute, destinations.join('/'), bytes, sign)
    for (const name of destinations) {
      let shared = this.byPair.get(name)
      if (!shared) this.byPair.set(name, (shared = new Map<string, Load>()))
      for (const other of destinations) charge(shared, other, bytes, sign)
    }
  }

  private isWithinShare(command: Command): boolean {
    if (command.origin && isWideTry(command))
      return fits(this.wideByKey.get(command.caller.key), sizeOf(command), WIDE_TRIES)
    if (!isUnheard(command)) return true
    const load = this.unheardByRoute.get(command.destinations.join('/'))
    return fits(load, sizeOf(command), scaled(this.budgets.route, UNHEARD_SHARE))
  }

  private fitsIn(budgets: Budgets, command: Command): boolean {
    const { totals } = this
    const { destinations } = command
    const bytes = sizeOf(command)
    const apart = apartFor(command)
    if (apart) return fits(totals.get(apart), bytes, budgets[apart])
    return (
      fits(totals.get('all'), bytes, budgets.all) &&
      fits(this.byRoute.get(destinations.join('/')), bytes, budgets.route) &&
      destinations.every((name) => this.hasRoomAt(budgets, name, destinations, bytes))
    )
  }

  /**
   * A live destination may be full of commands that wait for a dead one, and nothing here tells which is
   * which. So the commands that avoid any one other partition keep a small budget of their own, as headroom.
   */
  private hasRoomAt(budgets: Budgets, name: string, destinations: readonly string[], bytes: number): boolean {
    const shared = this.byPair.get(name)
    const whole = shared?.get(name)
    if (!shared || !whole || fits(whole, bytes, budgets.destination)) return true
    for (const [other, load] of shared) {
      const avoiding = { count: whole.count - load.count, bytes: whole.bytes - load.bytes }
      if (fits(avoiding, bytes, budgets.headroom) && !destinations.includes(other)) return true
    }
    return false
  }
}

/** Whether no caller waits for it. */
const isUnheard = ({ issued }: Command): boolean =>
  issued !== undefined && (issued.task?.isBackground === true || issued.replyTo === undefined)

function apartFor(command: Command): Apart | undefined {
  const { isTrial, spansPartitions } = kindOf(command)
  return isTrial ? 'trials' : spansPartitions ? undefined : 'local'
}

const bytesOf = (claims: readonly Claim[] = NONE): number =>
  claims.reduce((sum, { from, to }) => sum + from.length + (to?.length ?? 0), 0)

function sizeOf({ args, claims, extension }: Command): number {
  const bytes = args.length + bytesOf(claims)
  if (!extension) return bytes
  const { declared, guess, sentArgs } = extension
  return bytes + bytesOf(declared) + bytesOf(guess?.sure) + bytesOf(guess?.likely) + (sentArgs?.length ?? 0)
}
