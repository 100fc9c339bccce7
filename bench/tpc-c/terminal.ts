/** Draws the five transactions in TPC-C's mix, checks their answers, and keeps count of what it asked and was told. */
import type { Step } from '../workloads/workload.js'
import type { Told } from './consistency.js'
import type { Draws } from './draws.js'
import {
  type Account,
  DISTRICTS,
  type Placed,
  type Status,
  type Wanted,
  type WarehouseId,
  type Who,
} from './schema.js'

/** Percentages. The specification sets the least for the last four, and New-Order has the rest. */
const MIX = { newOrder: 45, payment: 43, orderStatus: 4, delivery: 4, stockLevel: 4 }
export type Transaction = keyof typeof MIX
const DECK = Object.entries(MIX).flatMap(([name, share]) =>
  Array<Transaction>(share).fill(name as Transaction),
)
/** Twenty orders of fifteen lines. */
const MOST_RECENT_ITEMS = 300

const isFor = ({ customer }: Who, account: Account): boolean =>
  Number.isSafeInteger(account.balance) &&
  customer === (typeof customer === 'string' ? account.last : account.customer)

export class Terminal {
  readonly sent: Record<Transaction, number> = {
    newOrder: 0,
    payment: 0,
    orderStatus: 0,
    delivery: 0,
    stockLevel: 0,
  }
  /** Among those sent. */
  readonly special = { rollbacks: 0, remoteOrders: 0, remotePayments: 0 }
  readonly placed: Told = { sure: 0, unanswered: 0 }
  readonly delivered: Told = { sure: 0, unanswered: 0 }
  private deck: Transaction[] = []

  constructor(
    private readonly draws: Draws,
    private readonly warehouses: readonly WarehouseId[],
  ) {}

  /** Dealing from a shuffled deck keeps even a short run to the mix. */
  next(): Step {
    const { random } = this.draws
    if (this.deck.length === 0) this.deck = random.some(DECK, DECK.length)
    const name = this.deck.pop()!
    this.sent[name]++
    return { name, ...this[name](random.pick(this.warehouses), random.between(1, DISTRICTS)) }
  }

  private newOrder(w: WarehouseId, d: number): Omit<Step, 'name'> {
    const { draws, placed, special } = this
    const { random } = draws
    const wanted = Array.from({ length: random.between(5, 15) }, (): Wanted => ({
      item: draws.item(),
      supplier: random.chance(0.01) ? this.other(w) : w,
      quantity: random.between(1, 10),
    }))
    const args = [w, d, draws.customer(), wanted]
    if (wanted.some(({ supplier }) => supplier !== w)) special.remoteOrders++
    if (random.chance(0.01)) {
      special.rollbacks++
      wanted.push({ ...wanted.pop()!, item: draws.scale.items + 1 })
      return { args, refusals: ['unused-item'], check: () => false }
    }
    placed.unanswered++
    const check = ({ order, total, lines }: Placed): boolean => {
      placed.unanswered--
      placed.sure++
      return order > draws.scale.customers && Number.isSafeInteger(total) && lines.length === wanted.length
    }
    return { args, check }
  }

  private payment(w: WarehouseId, d: number): Omit<Step, 'name'> {
    const { random } = this.draws
    const who = random.chance(0.15) ? this.who(this.other(w), random.between(1, DISTRICTS)) : this.who(w, d)
    if (who.w !== w) this.special.remotePayments++
    return {
      args: [w, d, who, random.between(100, 500_000)],
      check: (account: Account) => isFor(who, account),
    }
  }

  private orderStatus(w: WarehouseId, d: number): Omit<Step, 'name'> {
    const who = this.who(w, d)
    const check = ({ order, lines, ...account }: Status): boolean =>
      isFor(who, account) &&
      order.customer === account.customer &&
      lines.length === order.lineCount &&
      lines.every(({ deliveredAt }) => (deliveredAt === null) === (order.carrier === null))
    return { args: [who], check }
  }

  private delivery(w: WarehouseId): Omit<Step, 'name'> {
    const { delivered } = this
    delivered.unanswered += DISTRICTS
    const check = (orders: (number | null)[]): boolean => {
      delivered.unanswered -= DISTRICTS
      delivered.sure += orders.filter((order) => order !== null).length
      return orders.length === DISTRICTS
    }
    return { args: [w, this.draws.random.between(1, 10)], check }
  }

  private stockLevel(w: WarehouseId, d: number): Omit<Step, 'name'> {
    const check = (low: number): boolean => Number.isInteger(low) && low >= 0 && low <= MOST_RECENT_ITEMS
    return { args: [w, d, this.draws.random.between(10, 20)], check }
  }

  private who(w: WarehouseId, d: number): Who {
    const { draws } = this
    return { w, d, customer: draws.random.chance(0.6) ? draws.lastName('askedName') : draws.customer() }
  }

  /** With only one warehouse, nothing is remote. */
  private other(w: WarehouseId): WarehouseId {
    return this.warehouses.length === 1
      ? w
      : this.draws.random.pick(this.warehouses.filter((each) => each !== w))
  }
}
