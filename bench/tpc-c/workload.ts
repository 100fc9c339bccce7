/** The workload `tpc-c`: load the warehouses, deal out transactions, and audit what they leave. */
import { type Cluster, partitionsOf } from '../../config/index.js'
import { plural } from '../../config/problems.js'
import { Random } from '../../sim/world/random.js'
import type { Settings } from '../settings.js'
import type { RunReport, Workload } from '../workloads/workload.js'
import { agreement, type Audit, audit, type Check, conditions } from './consistency.js'
import { Draws, type Scale, scaleOf } from './draws.js'
import { warehouseIds } from './placement.js'
import { populate, rowsOf } from './population.js'
import { Terminal } from './terminal.js'

const CAVEAT = 'derived from TPC-C, and not comparable with published TPC-C results'
const DEPARTURES =
  'no keying or think times and no screens; each call draws its own home warehouse and district; ' +
  'Delivery is not queued; each warehouse has a copy of the items; the rate counts all five transactions'

function describe(
  { sent, special }: Terminal,
  warehouses: number,
  scale: Scale,
  fastReads: boolean,
): RunReport['conditions'] {
  const size = `${scale.percent}% of the specified size (${scale.items} items, ${scale.customers} customers in a district)`
  return {
    workload: `${CAVEAT}: ${plural(warehouses, 'warehouse')} at ${size}${fastReads ? '' : ', reads ordered'}`,
    mix:
      `${sent.newOrder} New-Order (${special.remoteOrders} with remote stock, ${special.rollbacks} to roll back), ` +
      `${sent.payment} Payment (${special.remotePayments} remote), ${sent.orderStatus} Order-Status, ` +
      `${sent.delivery} Delivery and ${sent.stockLevel} Stock-Level, with the warm-up`,
    departures: DEPARTURES,
  }
}

const problemOf = ({ name, violations: [first, ...others] }: Check): string[] =>
  first === undefined
    ? []
    : [
        `The check "${name}" failed: ${first}${others.length > 0 ? `, and ${others.length} more like it` : ''}.`,
      ]

export function tpcC(settings: Settings, cluster: Cluster): Workload {
  const { seed, populationPercent = 1, warehouses = 2 * partitionsOf(cluster).length } = settings
  const ids = warehouseIds(cluster, warehouses)
  const scale = scaleOf(populationPercent)
  const draws = new Draws(new Random(seed), scale)
  const catalogueSeed = draws.random.below(2 ** 32)
  // Warehouses load side by side, so each draws from a sequence of its own.
  const loads = ids.map((w) => ({ w, rows: rowsOf(draws.fork(), w, catalogueSeed) }))
  const terminal = new Terminal(draws, ids)
  let before: Audit
  let checks: Check[] = []
  return {
    payload: "each transaction's own inputs",
    async setup(call) {
      const work = async (): Promise<void> => {
        for (let next = loads.shift(); next; next = loads.shift()) await populate(call, next.w, next.rows)
      }
      await Promise.all(partitionsOf(cluster).map(work))
      before = await audit(call, ids)
    },
    // A first call at a group costs an extra round. Pairs of neighbours enter at every inner group.
    greet(call) {
      const some = ids.slice(0, partitionsOf(cluster).length)
      const pairs = some.slice(1).map((w, place) => [some[place], w])
      return Promise.all([...some.map((w) => [w]), ...pairs].map((reached) => call('greet', reached)))
    },
    next: () => terminal.next(),
    async verify(call) {
      const after = await audit(call, ids)
      checks = [...conditions(after), ...agreement(before, after, terminal.placed, terminal.delivered)]
      return checks.flatMap(problemOf)
    },
    report: () => ({
      caveat: CAVEAT,
      conditions: describe(terminal, warehouses, scale, settings.fastReads),
      checks: checks.map(({ name, violations }) => ({ name, held: violations.length === 0 })),
    }),
  }
}
