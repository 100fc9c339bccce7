import type { Call } from './call.js'

/** How long a set of destinations may complete nothing before its waiting calls are refused. */
const PATIENCE_TICKS = 20

/**
 * Calls that an entry group had no room for. While this client's other calls to the same destinations
 * keep completing, each completion makes room for one, so a burst needs no care from the caller. When
 * they stop, the overload is real.
 */
export class Overflow {
  private readonly routes = new Map<string, { calls: Set<Call>; idleTicks: number }>()

  constructor(
    private readonly retry: (call: Call) => void,
    private readonly refuse: (call: Call) => void,
  ) {}

  add(call: Call): void {
    const name = routeOf(call)
    const route = this.routes.get(name) ?? { calls: new Set<Call>(), idleTicks: 0 }
    this.routes.set(name, route)
    route.calls.add(call)
    call.release = () => route.calls.delete(call)
  }

  onCompleted(call: Call): void {
    const route = this.routes.size > 0 ? this.routes.get(routeOf(call)) : undefined
    const next = route?.calls.values().next().value
    if (!route || !next) return
    route.idleTicks = 0
    route.calls.delete(next)
    this.retry(next)
  }

  tick(): void {
    for (const [name, route] of this.routes) {
      if (++route.idleTicks === PATIENCE_TICKS / 2) {
        // A call that was turned away is retried when another on its route completes. If all of those
        // completed first, nothing would prompt that, so they are tried once more before they are refused.
        for (const call of route.calls) this.retry(call)
        route.calls.clear()
      } else if (route.idleTicks >= PATIENCE_TICKS) {
        for (const call of route.calls) this.refuse(call)
        this.routes.delete(name)
      }
    }
  }
}

const routeOf = (call: Call): string => call.request.destinations.join('/')
