import { TICK_MS } from '../base/index.js'
import { Patience } from '../wire/index.js'
import type { Call } from './call.js'

/** How long a route may complete nothing before its calls are refused. It is longer where calls are slow. */
const PATIENCE_TICKS = { least: 20, most: 200 } as const
/** A route that has completed nothing for this long tries one call, since none may be left to make room. */
const PROBE_TICKS = 2
/** A route keeps the calls that it would get through in this long, or else its largest burst. */
const BACKLOG_TICKS = 50
/** Its pace is that of about this many ticks, and is not judged sooner. */
const PACE_TICKS = 20

/** The calls of one command to one set of destinations. */
interface Route {
  /** In the order in which they were turned away. */
  readonly calls: Set<Call>
  ticks: number
  idleTicks: number
  /** Completions, fading over `PACE_TICKS`. */
  completed: number
  largestBurst: number
}

/**
 * Calls that an entry group had no room for. While this client's other calls on the same route keep completing, each
 * completion has some sent again, so a burst needs no care from the caller. They are refused when completions stop,
 * when calls keep coming faster than they complete, and when too little of their time is left to run them.
 */
export class Overflow {
  private readonly routes = new Map<string, Route>()
  private readonly patience = new Patience(PATIENCE_TICKS.least, PATIENCE_TICKS.most)
  private lastCompletedTick = 0

  constructor(
    private readonly clock: { readonly ticks: number; now(): number },
    private readonly retry: (call: Call) => void,
    private readonly refuse: (call: Call) => void,
  ) {}

  add(call: Call): void {
    const name = routeOf(call)
    const route = this.routes.get(name) ?? {
      calls: new Set<Call>(),
      ticks: 0,
      idleTicks: 0,
      completed: 0,
      largestBurst: 0,
    }
    this.routes.set(name, route)
    route.calls.add(call)
    route.largestBurst = Math.max(route.largestBurst, call.burst.calls)
    call.release = () => route.calls.delete(call)
  }

  onCompleted(call: Call): void {
    const { ticks } = this.clock
    if (ticks > this.lastCompletedTick)
      this.patience.record(ticks - Math.max(this.lastCompletedTick, call.burst.tick))
    this.lastCompletedTick = ticks
    const route = this.routes.size > 0 ? this.routes.get(routeOf(call)) : undefined
    if (!route) return
    route.idleTicks = 0
    route.completed++
    // One takes the room that was freed, and one finds out whether there is more.
    this.retrySome(route, 2)
  }

  tick(): void {
    const patience = this.patience.ticks
    const halfway = Math.floor(patience / 2)
    for (const [name, route] of this.routes) {
      if (route.calls.size > 0) this.shed(route)
      route.completed *= 1 - 1 / PACE_TICKS
      route.ticks++
      if (++route.idleTicks >= patience) {
        for (const call of route.calls) this.refuse(call)
        this.routes.delete(name)
      } else if (route.idleTicks === halfway) this.retrySome(route, Infinity)
      else if (route.idleTicks < halfway && route.idleTicks % PROBE_TICKS === 0) this.retrySome(route, 1)
    }
  }

  private retrySome({ calls }: Route, count: number): void {
    for (const call of calls) {
      if (count-- === 0) return
      calls.delete(call)
      if (this.isTooLate(call, this.clock.now())) this.refuse(call)
      else this.retry(call)
    }
  }

  private shed({ calls, ticks, completed, largestBurst }: Route): void {
    const now = this.clock.now()
    let room =
      ticks < PACE_TICKS ? Infinity : Math.max(largestBurst, (completed * BACKLOG_TICKS) / PACE_TICKS)
    for (const call of calls) if (this.isTooLate(call, now) || --room < 0) this.refuse(call)
  }

  /** Sent now, it might time out with its outcome unknown, and keep the group busy for nobody. */
  private isTooLate({ deadline, request }: Call, now: number): boolean {
    return deadline - now < Math.min(request.timeoutMs * 0.75, 1.5 * this.patience.ticks * TICK_MS)
  }
}

const routeOf = ({ request }: Call): string => `${request.name} ${request.destinations.join('/')}`
