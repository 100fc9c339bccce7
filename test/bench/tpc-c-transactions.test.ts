import { expect, test } from 'vitest'
import TpcC from '../../bench/tpc-c/application.js'
import { agreement, audit, conditions } from '../../bench/tpc-c/consistency.js'
import { Draws, scaleOf } from '../../bench/tpc-c/draws.js'
import { populate, rowsOf } from '../../bench/tpc-c/population.js'
import {
  customerKey,
  districtKey,
  itemKey,
  orderKey,
  stockKey,
  type TableName,
  TABLES,
} from '../../bench/tpc-c/schema.js'
import type { Caller } from '../../bench/workloads/workload.js'
import { application, command, type Key, prefix, type Table } from '../../partitions/index.js'
import { Random } from '../../sim/world/index.js'
import { HUB, startCluster, times } from '../replica/support.js'

/** One in each partition of the hub. */
const [HOME, AWAY] = ['ames', 'york']
/** Nine customers in a district, whose orders 7 to 9 wait. */
const SCALE = scaleOf(0.3)

@application({ name: 'tpc-c', version: 1 })
class Open extends TpcC {
  @command({ reads: (_name, key) => [prefix(...[key].flat())] })
  rows(name: TableName, key: Key): Record<string, unknown>[] {
    const rows = (this[name] as Table<Record<string, unknown>>).entries(prefix(...[key].flat()))
    return Array.from(rows, ([, row]) => row)
  }

  @command({ writes: (_name, key) => [key] })
  change(name: TableName, key: Key, fields: object | undefined): void {
    const rows = this[name] as Table<object>
    if (fields) rows.set(key, { ...rows.get(key), ...fields })
    else rows.delete(key)
  }
}

async function start() {
  const { call } = startCluster(Open, { tree: HUB })
  const byName: Caller = (name, ...args) => call[name](...args)
  const draws = new Draws(new Random(1), SCALE)
  await Promise.all([HOME, AWAY].map((w) => populate(byName, w, rowsOf(draws.fork(), w, 7))))
  return {
    call,
    byName,
    row: async (name: TableName, key: Key) => (await call.rows(name, key))[0],
    everything: () => Promise.all([HOME, AWAY].flatMap((w) => TABLES.map((name) => call.rows(name, w)))),
    audited: () => audit(byName, [HOME, AWAY]),
  }
}

const line = (item: number, quantity = 1, supplier = HOME) => ({ item, supplier, quantity })

test('the population has the specified shape, and loading again replaces it', async () => {
  const { call, byName, everything } = await start()
  const first = await everything()
  const sizes = Object.fromEntries(TABLES.map((name, place) => [name, first[place].length]))
  expect(sizes).toMatchObject({ warehouses: 1, districts: 10, customers: 90, history: 90, orders: 90 })
  expect(sizes).toMatchObject({ newOrders: 30, items: 300, stock: 300 })
  expect(await call.rows('items', AWAY)).toEqual(await call.rows('items', HOME))
  const orders = await call.rows('orders', [HOME, 'order', 1])
  expect(orders.map(({ customer }) => customer).sort()).toEqual(times(9, (n) => n + 1))
  expect(orders.map(({ carrier }) => carrier === null)).toEqual(times(9, (n) => n >= 6))

  await call.newOrder(HOME, 1, 1, [line(1)])
  await call.payment(HOME, 1, { w: HOME, d: 1, customer: 1 }, 5)
  await populate(byName, HOME, rowsOf(new Draws(new Random(1), SCALE).fork(), HOME, 7))
  expect(await everything()).toEqual(first)
})

test('New-Order takes stock at home and away, refills it, and prices the order to the cent', async () => {
  const { call, row } = await start()
  await call.change('warehouses', HOME, { tax: 1000 })
  await call.change('districts', districtKey(HOME, 2), { tax: 525 })
  await call.change('customers', customerKey(HOME, 2, 3), { discount: 1250 })
  await call.change('items', itemKey(HOME, 1), { price: 199, data: 'an ORIGINAL' })
  await call.change('items', itemKey(HOME, 2), { price: 1001, data: 'an ORIGINAL' })
  await call.change('stock', stockKey(HOME, 1), { quantity: 13, data: 'ORIGINAL too' })
  await call.change('stock', stockKey(AWAY, 2), { quantity: 13, data: 'plain' })

  // 4,601 cents, less 12.5%, plus 15.25%, are 4,639.82.
  expect(await call.newOrder(HOME, 2, 3, [line(1, 3), line(2, 4, AWAY)])).toMatchObject({
    order: 10,
    total: 4640,
    lines: [
      { amount: 597, stockLeft: 10, isBrand: true },
      { amount: 4004, stockLeft: 100, isBrand: false },
    ],
  })
  const [key, away] = [orderKey(HOME, 2, 10), await row('stock', stockKey(AWAY, 2))]
  expect(away).toMatchObject({ quantity: 100, ytd: 4, orders: 1, remoteOrders: 1 })
  expect(await row('stock', stockKey(HOME, 1))).toMatchObject({ quantity: 10, ytd: 3, remoteOrders: 0 })
  expect(await row('districts', districtKey(HOME, 2))).toMatchObject({ nextOrder: 11 })
  expect(await row('orders', key)).toMatchObject({
    customer: 3,
    carrier: null,
    lineCount: 2,
    allLocal: false,
  })
  expect(await row('newOrders', key)).toBe(true)
  expect(await call.rows('orderLines', key)).toMatchObject([
    { ...line(1, 3), amount: 597, deliveredAt: null },
    { ...line(2, 4, AWAY), amount: 4004, districtInfo: (away.districtInfo as string[])[1] },
  ])
})

test('a New-Order with an unused item leaves nothing behind in either partition', async () => {
  const { call, everything } = await start()
  const before = await everything()
  const wanted = [line(1), line(2, 1, AWAY), line(SCALE.items + 1)]
  await expect(call.newOrder(HOME, 1, 1, wanted)).rejects.toMatchObject({ code: 'unused-item' })
  expect(await everything()).toEqual(before)
})

test('Payment credits the home district, and debits the middle namesake in another partition', async () => {
  const { call, row } = await start()
  for (const [c, first] of ['Dee', 'Cy', 'Al', 'Bo'].entries()) {
    const fields = { first, last: 'SAME', credit: 'BC', data: 'x'.repeat(500) }
    await call.change('customers', customerKey(AWAY, 5, c + 1), fields)
  }
  const paid = await call.payment(HOME, 2, { w: AWAY, d: 5, customer: 'SAME' }, 1234)
  expect(paid).toEqual({ customer: 4, last: 'SAME', balance: -2234 })
  expect(await row('customers', customerKey(AWAY, 5, 4))).toMatchObject({
    balance: -2234,
    ytdPayment: 2234,
    payments: 2,
    data: '4 5 york 2 ames 1234|'.padEnd(500, 'x'),
  })
  expect(await row('history', [...customerKey(AWAY, 5, 4), 2])).toMatchObject({ w: HOME, d: 2, amount: 1234 })
  expect(await row('districts', districtKey(HOME, 2))).toMatchObject({ ytd: 10_234 })
  expect([await call.takings(HOME), await call.takings(AWAY)]).toEqual([
    { warehouse: 91_234, districts: 91_234 },
    { warehouse: 90_000, districts: 90_000 },
  ])

  await call.change('customers', customerKey(HOME, 1, 6), { credit: 'GC', data: 'kept' })
  await call.payment(HOME, 1, { w: HOME, d: 1, customer: 6 }, 1)
  expect(await row('customers', customerKey(HOME, 1, 6))).toMatchObject({ balance: -1001, data: 'kept' })
})

test("Order-Status gives a customer's latest order, by number or by name", async () => {
  const { call } = await start()
  await call.change('customers', customerKey(HOME, 1, 2), { last: 'ONLY' })
  for (const [c, item] of [
    [2, 5],
    [2, 6],
    [3, 7],
  ])
    await call.newOrder(HOME, 1, c, [line(item), line(9)])
  for (const customer of [2, 'ONLY']) {
    expect(await call.orderStatus({ w: HOME, d: 1, customer })).toMatchObject({
      customer: 2,
      balance: -1000,
      order: { id: 11, carrier: null },
      lines: [line(6), line(9)],
    })
  }
  await expect(call.orderStatus({ w: HOME, d: 1, customer: 'NOBODY' })).rejects.toMatchObject({
    code: 'not-found',
  })
})

test("Delivery takes each district's oldest order, pays its customer, and skips a district with none", async () => {
  const { call, row, audited } = await start()
  expect(await call.delivery(HOME, 4)).toEqual(times(10, () => 7))
  for (let d = 1; d <= 10; d++) {
    const key = orderKey(HOME, d, 7)
    const [order, lines] = [await row('orders', key), await call.rows('orderLines', key)]
    const amount = lines.reduce((sum, each) => sum + Number(each.amount), 0)
    expect([order.carrier, await row('newOrders', key)]).toEqual([4, undefined])
    expect(lines.map(({ deliveredAt }) => typeof deliveredAt)).toEqual(
      times(Number(order.lineCount), () => 'number'),
    )
    expect(await row('customers', customerKey(HOME, d, Number(order.customer)))).toMatchObject({
      balance: amount - 1000,
      deliveries: 1,
    })
  }
  await Promise.all([call.delivery(HOME, 1), call.delivery(HOME, 2), call.newOrder(HOME, 3, 1, [line(1)])])
  expect(await call.delivery(HOME, 1)).toEqual(times(10, (n) => (n === 2 ? 10 : null)))
  expect(conditions(await audited()).flatMap(({ violations }) => violations)).toEqual([])
})

test('Stock-Level counts each low item of the last twenty orders once', async () => {
  const { call } = await start()
  for (const items of [[1], [2], ...times(19, () => [3, 4, 5])])
    await call.newOrder(
      HOME,
      1,
      1,
      items.map((item) => line(item)),
    )
  for (const [item, quantity] of [
    [1, 10],
    [2, 10],
    [3, 14],
    [4, 15],
    [5, 90],
  ])
    await call.change('stock', stockKey(HOME, item), { quantity })
  expect(await Promise.all([10, 15, 16].map((threshold) => call.stockLevel(HOME, 1, threshold)))).toEqual([
    0, 2, 3,
  ])
})

test.each<[string, TableName, Key, object | undefined]>([
  ['3.3.2.1', 'districts', districtKey(AWAY, 10), { ytd: 9001 }],
  ['3.3.2.2', 'districts', districtKey(AWAY, 10), { nextOrder: 11 }],
  ['3.3.2.2', 'newOrders', orderKey(AWAY, 10, 9), undefined],
  ['3.3.2.3', 'newOrders', orderKey(AWAY, 10, 8), undefined],
  ['3.3.2.4', 'orderLines', [...orderKey(AWAY, 10, 1), 2], undefined],
])('condition %s, and no other, fails on a corrupt row of %s', async (clause, name, key, fields) => {
  const { call, audited } = await start()
  const failing = async () => conditions(await audited()).filter(({ violations }) => violations.length > 0)
  expect(await failing()).toEqual([])
  await call.change(name, key, fields)
  expect(await failing()).toEqual([
    { name: expect.stringContaining(clause), violations: [expect.stringContaining('warehouse york')] },
  ])
})

test('the tables must have the orders that callers were told of, give or take the unanswered', async () => {
  const { call, audited } = await start()
  const before = await audited()
  await Promise.all([
    call.newOrder(HOME, 1, 1, [line(1)]),
    call.newOrder(AWAY, 1, 1, [line(1)]),
    call.delivery(HOME, 1),
  ])
  const after = await audited()
  const held = (placed: number, unanswered: number, delivered: number) =>
    agreement(before, after, { sure: placed, unanswered }, { sure: delivered, unanswered: 0 }).map(
      ({ violations }) => violations.length === 0,
    )
  expect([held(2, 0, 10), held(1, 1, 10)]).toEqual(times(2, () => [true, true]))
  expect([held(1, 0, 10), held(3, 5, 10)]).toEqual(times(2, () => [false, true]))
  expect(held(2, 0, 11)).toEqual([true, false])
})
