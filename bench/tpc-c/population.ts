/** The rows that a warehouse starts with, in the shape of clause 4.3.3.1. */
import type { Key } from '../../partitions/index.js'
import { Random } from '../../sim/world/random.js'
import type { Caller } from '../workloads/workload.js'
import { type Draws, lastNameOf } from './draws.js'
import {
  type Address,
  type Customer,
  customerKey,
  type District,
  districtKey,
  DISTRICTS,
  type History,
  type Item,
  itemKey,
  type Order,
  orderKey,
  type OrderLine,
  type Stock,
  stockKey,
  type TableName,
  type Warehouse,
  type WarehouseId,
} from './schema.js'

/** So many of the largest rows, the customers, fit well within the limit on a call's arguments. */
const ROWS_PER_CALL = 500
/** Each customer has made one payment of this many cents. */
const FIRST_PAYMENT = 1000
/** Every date in the first rows. It is fixed, so that a seed decides them all. */
const LOADED_AT = Date.UTC(2020, 0, 1)
const LETTERS = 'abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789'
const DIGITS = '0123456789'

type Row = readonly [table: TableName, key: Key, value: unknown]

function text(random: Random, shortest: number, longest = shortest, alphabet = LETTERS): string {
  let made = ''
  for (let left = random.between(shortest, longest); left > 0; left--)
    made += alphabet[random.below(alphabet.length)]
  return made
}

/** One in ten has the mark of a brand. */
function description(random: Random): string {
  const plain = text(random, 26, 50)
  if (!random.chance(0.1)) return plain
  const at = random.between(0, plain.length - 8)
  return `${plain.slice(0, at)}ORIGINAL${plain.slice(at + 8)}`
}

const address = (random: Random): Address => ({
  street1: text(random, 10, 20),
  street2: text(random, 10, 20),
  city: text(random, 10, 20),
  state: text(random, 2),
  zip: `${text(random, 4, 4, DIGITS)}11111`,
})

const site = (random: Random, customers: number): Warehouse => ({
  name: text(random, 6, 10),
  address: address(random),
  tax: random.between(0, 2000),
  ytd: customers * FIRST_PAYMENT,
})

function* goods({ random, scale }: Draws, w: WarehouseId, catalogue: Random): Generator<Row> {
  for (let i = 1; i <= scale.items; i++) {
    const item: Item = {
      image: catalogue.between(1, 10_000),
      name: text(catalogue, 14, 24),
      price: catalogue.between(100, 10_000),
      data: description(catalogue),
    }
    const stock: Stock = {
      quantity: random.between(10, 100),
      districtInfo: Array.from({ length: DISTRICTS }, () => text(random, 24)),
      ytd: 0,
      orders: 0,
      remoteOrders: 0,
      data: description(random),
    }
    yield ['items', itemKey(w, i), item]
    yield ['stock', stockKey(w, i), stock]
  }
}

function* customers(draws: Draws, w: WarehouseId, d: number): Generator<Row> {
  const { random, scale } = draws
  for (let c = 1; c <= scale.customers; c++) {
    const customer: Customer = {
      first: text(random, 8, 16),
      middle: 'OE',
      // The first customers take each name once, so a search by name always finds someone.
      last: c <= scale.lastNames ? lastNameOf(c - 1) : draws.lastName('loadedName'),
      address: address(random),
      phone: text(random, 16, 16, DIGITS),
      since: LOADED_AT,
      credit: random.chance(0.1) ? 'BC' : 'GC',
      creditLimit: 5_000_000,
      discount: random.between(0, 5000),
      balance: -FIRST_PAYMENT,
      ytdPayment: FIRST_PAYMENT,
      payments: 1,
      deliveries: 0,
      data: text(random, 300, 500),
    }
    const payment: History = { w, d, at: LOADED_AT, amount: FIRST_PAYMENT, data: text(random, 12, 24) }
    yield ['customers', customerKey(w, d, c), customer]
    yield ['history', [...customerKey(w, d, c), 1], payment]
  }
}

function* orders({ random, scale }: Draws, w: WarehouseId, d: number): Generator<Row> {
  const everyone = Array.from({ length: scale.customers }, (_, place) => place + 1)
  for (const [place, customer] of random.some(everyone, everyone.length).entries()) {
    const key = orderKey(w, d, place + 1)
    const isWaiting = place >= scale.customers - scale.waiting
    const order: Order = {
      customer,
      enteredAt: LOADED_AT,
      carrier: isWaiting ? null : random.between(1, 10),
      lineCount: random.between(5, 15),
      allLocal: true,
    }
    yield ['orders', key, order]
    if (isWaiting) yield ['newOrders', key, true]
    for (let number = 1; number <= order.lineCount; number++) {
      const line: OrderLine = {
        item: random.between(1, scale.items),
        supplier: w,
        quantity: 5,
        amount: isWaiting ? random.between(1, 999_999) : 0,
        deliveredAt: isWaiting ? null : LOADED_AT,
        districtInfo: text(random, 24),
      }
      yield ['orderLines', [...key, number], line]
    }
  }
}

/** Warehouses with the same `catalogueSeed` have the same items. */
export function* rowsOf(draws: Draws, w: WarehouseId, catalogueSeed: number): Generator<Row> {
  const { random, scale } = draws
  yield ['warehouses', w, site(random, DISTRICTS * scale.customers)]
  yield* goods(draws, w, new Random(catalogueSeed))
  for (let d = 1; d <= DISTRICTS; d++) {
    const district: District = { ...site(random, scale.customers), nextOrder: scale.customers + 1 }
    yield ['districts', districtKey(w, d), district]
    yield* customers(draws, w, d)
    yield* orders(draws, w, d)
  }
}

/** Replaces whatever the warehouse holds, so that every run starts alike. */
export async function populate(call: Caller, w: WarehouseId, rows: Iterable<Row>): Promise<void> {
  while ((await call('clear', w, 4 * ROWS_PER_CALL)) !== 0);
  const unsent = new Map<TableName, [Key, unknown][]>()
  for (const [table, key, value] of rows) {
    const some = unsent.get(table) ?? []
    unsent.set(table, some)
    if (some.push([key, value]) === ROWS_PER_CALL) await call('load', w, table, some.splice(0))
  }
  await Promise.all(Array.from(unsent, ([table, some]) => call('load', w, table, some)))
}
