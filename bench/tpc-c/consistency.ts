/** The checks after a run: TPC-C's first four consistency conditions, and the tables against the answers. */
import { sum } from '../usage.js'
import type { Caller } from '../workloads/workload.js'
import { DISTRICTS, type OrderCounts, type Takings, type WarehouseId } from './schema.js'

export interface Audit {
  readonly warehouses: readonly (Takings & { readonly where: string })[]
  readonly districts: readonly (OrderCounts & { readonly where: string })[]
}

export interface Check {
  readonly name: string
  /** Empty if it held. */
  readonly violations: readonly string[]
}

/** Each condition is within a warehouse or a district, and one command reads all that it compares there. */
export async function audit(call: Caller, ids: readonly WarehouseId[]): Promise<Audit> {
  const warehouses: Audit['warehouses'][number][] = []
  const districts: Audit['districts'][number][] = []
  for (const w of ids) {
    warehouses.push({ ...((await call('takings', w)) as Takings), where: `warehouse ${w}` })
    const counted = Array.from({ length: DISTRICTS }, async (_, place) => ({
      ...((await call('orderCounts', w, place + 1)) as OrderCounts),
      where: `district ${place + 1} of warehouse ${w}`,
    }))
    districts.push(...(await Promise.all(counted)))
  }
  return { warehouses, districts }
}

function check<Place extends { readonly where: string }>(
  name: string,
  places: readonly Place[],
  holds: (place: Place) => boolean,
  describe: (place: Place) => string,
): Check {
  const violations = places.flatMap((place) => (holds(place) ? [] : `${place.where} ${describe(place)}`))
  return { name, violations }
}

/** Where no order waits, the specification exempts the new-order table from the second and third. */
export const conditions = ({ warehouses, districts }: Audit): Check[] => [
  check(
    "3.3.2.1, a warehouse's takings are those of its districts",
    warehouses,
    (at) => at.warehouse === at.districts,
    (at) => `has taken ${at.warehouse} cents, and its districts ${at.districts}`,
  ),
  check(
    "3.3.2.2, a district's next order number follows its last order and its last new order",
    districts,
    (at) => at.lastOrder === at.nextOrder - 1 && (at.newOrders === 0 || at.lastNewOrder === at.lastOrder),
    (at) => `gives out ${at.nextOrder} next, after order ${at.lastOrder} and new order ${at.lastNewOrder}`,
  ),
  check(
    "3.3.2.3, a district's new orders have no gap",
    districts,
    (at) => at.newOrders === 0 || at.newOrders === at.lastNewOrder - at.firstNewOrder + 1,
    (at) => `has ${at.newOrders} new orders, from ${at.firstNewOrder} to ${at.lastNewOrder}`,
  ),
  check(
    "3.3.2.4, a district's orders count as many lines as it holds",
    districts,
    (at) => at.linesOrdered === at.lines,
    (at) => `holds ${at.lines} lines, and its orders count ${at.linesOrdered}`,
  ),
]

/** What callers were told has happened, and how much more may have happened in calls that got no answer. */
export interface Told {
  sure: number
  unanswered: number
}

/** `before` is the audit of the first population. */
export function agreement(before: Audit, after: Audit, placed: Told, delivered: Told): Check[] {
  const growth = (of: 'orders' | 'newOrders'): number =>
    sum(after.districts.map((each) => each[of])) - sum(before.districts.map((each) => each[of]))
  const compare = (what: string, found: number, { sure, unanswered }: Told): Check => ({
    name: `the tables have the ${sure} ${what} that callers were told of${unanswered > 0 ? `, and at most ${unanswered} more` : ''}`,
    violations: found >= sure && found <= sure + unanswered ? [] : [`they have ${found}`],
  })
  return [
    compare('new orders', growth('orders'), placed),
    compare('delivered orders', growth('orders') - growth('newOrders'), delivered),
  ]
}
