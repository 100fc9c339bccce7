/**
 * Five transactions derived from TPC-C, partitioned by warehouse. Replicas load this file as they would a user's.
 *
 * A first guess names the rows that the arguments name, and the range of orders that a district appends to or takes
 * from. The rest is discovered: a customer with a given name, a customer's last order, the stock of recent orders.
 */
import {
  application,
  command,
  context,
  type Key,
  type KeyRange,
  prefix,
  range,
  Refusal,
  type Table,
  table,
} from 'byzgrove'
import {
  type Account,
  type Customer,
  customerKey,
  type CustomerKey,
  type District,
  districtKey,
  type DistrictKey,
  DISTRICTS,
  type History,
  type HistoryKey,
  type Item,
  itemKey,
  type ItemKey,
  type LineKey,
  type Order,
  type OrderCounts,
  orderKey,
  type OrderKey,
  type OrderLine,
  type Placed,
  type Status,
  type Stock,
  stockKey,
  type StockKey,
  type TableName,
  TABLES,
  type Takings,
  type Wanted,
  type Warehouse,
  type WarehouseId,
  type Who,
} from './schema.js'

/** A rate of 100%. */
const WHOLE = 10_000
const CUSTOMER_DATA_LENGTH = 500
const RECENT_ORDERS = 20

const ordersIn = (w: WarehouseId, d: number): KeyRange => prefix(w, 'order', d)
const ordersOf = (w: WarehouseId, d: number, c: number): KeyRange => prefix(w, 'order-of', d, c)
const named = (w: WarehouseId, d: number, last: string): KeyRange => prefix(w, 'named', d, last)
/** Where the search for a customer starts. */
const leadTo = ({ w, d, customer }: Who): KeyRange =>
  typeof customer === 'string' ? named(w, d, customer) : prefix(...customerKey(w, d, customer))

function found<Row>(row: Row | undefined): Row {
  if (row === undefined) throw new Refusal('not-found')
  return row
}

@application({ name: 'tpc-c', version: 1 })
export default class TpcC {
  warehouses = table<Warehouse, WarehouseId>('warehouses')
  districts = table<District, DistrictKey>('districts')
  customers = table<Customer, CustomerKey>('customers', {
    indexes: { name: { key: ({ last, first }, [w, , d]) => [w, 'named', d, last, first] } },
  })
  history = table<History, HistoryKey>('history')
  orders = table<Order, OrderKey>('orders', {
    indexes: { customer: { key: ({ customer }, [w, , d]) => [w, 'order-of', d, customer] } },
  })
  /** The orders that wait for delivery. */
  newOrders = table<true, OrderKey>('newOrders')
  orderLines = table<OrderLine, LineKey>('orderLines')
  /** Nothing changes an item, so each warehouse has a copy of them all. */
  items = table<Item, ItemKey>('items')
  stock = table<Stock, StockKey>('stock')

  @command({
    discover: true,
    reads: (w, d, c, wanted) => [w, customerKey(w, d, c), ...wanted.map(({ item }) => itemKey(w, item))],
    writes: (w, d, c, wanted) => [
      districtKey(w, d),
      ordersIn(w, d),
      ordersOf(w, d, c),
      ...wanted.map(({ supplier, item }) => stockKey(supplier, item)),
    ],
  })
  newOrder(w: WarehouseId, d: number, c: number, wanted: Wanted[]): Placed {
    const warehouse = found(this.warehouses.get(w))
    const district = found(this.districts.get(districtKey(w, d)))
    const { discount } = found(this.customers.get(customerKey(w, d, c)))
    const order = district.nextOrder++
    const key = orderKey(w, d, order)
    this.districts.set(districtKey(w, d), district)
    this.orders.set(key, {
      customer: c,
      enteredAt: context().now,
      carrier: null,
      lineCount: wanted.length,
      allLocal: wanted.every(({ supplier }) => supplier === w),
    })
    this.newOrders.set(key, true)

    const lines = wanted.map((line, place) => {
      const item = this.items.get(itemKey(w, line.item))
      if (!item) throw new Refusal('unused-item')
      const stock = this.takeStock(w, line)
      const amount = line.quantity * item.price
      const districtInfo = stock.districtInfo[d - 1]!
      this.orderLines.set([...key, place + 1], { ...line, amount, deliveredAt: null, districtInfo })
      const isBrand = item.data.includes('ORIGINAL') && stock.data.includes('ORIGINAL')
      return { name: item.name, amount, stockLeft: stock.quantity, isBrand }
    })
    const net = lines.reduce((sum, { amount }) => sum + amount, 0)
    // The product is a whole number far below 2^53, so the only rounding is this one, to the cent.
    const total = Math.round(
      (net * (WHOLE - discount) * (WHOLE + warehouse.tax + district.tax)) / (WHOLE * WHOLE),
    )
    return { order, total, lines }
  }

  @command({ discover: true, writes: (w, d, who) => [w, districtKey(w, d), leadTo(who)] })
  payment(w: WarehouseId, d: number, who: Who, amount: number): Account {
    const warehouse = found(this.warehouses.get(w))
    const district = found(this.districts.get(districtKey(w, d)))
    this.warehouses.set(w, { ...warehouse, ytd: warehouse.ytd + amount })
    this.districts.set(districtKey(w, d), { ...district, ytd: district.ytd + amount })

    const [key, customer] = this.findCustomer(who)
    customer.balance -= amount
    customer.ytdPayment += amount
    customer.payments++
    if (customer.credit === 'BC') {
      const note = [key[3], who.d, who.w, d, w, amount].join(' ')
      customer.data = `${note}|${customer.data}`.slice(0, CUSTOMER_DATA_LENGTH)
    }
    this.customers.set(key, customer)
    const data = `${warehouse.name}    ${district.name}`
    this.history.set([...key, customer.payments], { w, d, at: context().now, amount, data })
    return { customer: key[3], last: customer.last, balance: customer.balance }
  }

  @command({ discover: true, reads: (who) => [leadTo(who)] })
  orderStatus(who: Who): Status {
    const [[w, , d, customer], { last, balance }] = this.findCustomer(who)
    const [latest] = this.orders.by('customer', ordersOf(w, d, customer), { reverse: true, limit: 1 })
    const [key, order] = found(latest)
    const lines = Array.from(this.orderLines.entries(prefix(...key)), ([, line]) => line)
    return { customer, last, balance, order: { ...order, id: key[3] }, lines }
  }

  /** Delivers each district's oldest waiting order. It answers with their numbers, and null where none waits. */
  @command({ discover: true, writes: (w) => [prefix(w, 'order')] })
  delivery(w: WarehouseId, carrier: number): (number | null)[] {
    return Array.from({ length: DISTRICTS }, (_, place) => this.deliverOldest(w, place + 1, carrier))
  }

  /** How many of the items in a district's recent orders are running low. */
  @command({ discover: true, reads: (w, d) => [districtKey(w, d), ordersIn(w, d)] })
  stockLevel(w: WarehouseId, d: number, threshold: number): number {
    const { nextOrder } = found(this.districts.get(districtKey(w, d)))
    const recent = range(orderKey(w, d, nextOrder - RECENT_ORDERS), orderKey(w, d, nextOrder))
    const items = new Set(Array.from(this.orderLines.entries(recent), ([, { item }]) => item))
    const stocks = Array.from(items, (item) => this.stock.get(stockKey(w, item)))
    return stocks.filter((stock) => found(stock).quantity < threshold).length
  }

  // The commands from here on prepare and audit a run, outside the measurement.

  /** Opens a client's session at the group where calls to these warehouses enter. */
  @command({ reads: (warehouses) => warehouses })
  greet(warehouses: WarehouseId[]): boolean {
    return warehouses.every((w) => this.warehouses.has(w))
  }

  @command({ writes: (w) => [prefix(w)] })
  load(_w: WarehouseId, name: TableName, rows: [Key, unknown][]): void {
    for (const [key, row] of rows) (this[name] as Table<unknown>).set(key, row)
  }

  /** Deletes up to `limit` rows, and answers with how many. */
  @command({ writes: (w) => [prefix(w)] })
  clear(w: WarehouseId, limit: number): number {
    let deleted = 0
    for (const name of TABLES) {
      const rows = this[name] as Table<unknown>
      for (const [key] of [...rows.entries(prefix(w), { limit: limit - deleted })])
        deleted += Number(rows.delete(key))
    }
    return deleted
  }

  @command({ reads: (w) => [w, prefix(w, 'district')] })
  takings(w: WarehouseId): Takings {
    let districts = 0
    for (const [, { ytd }] of this.districts.entries(prefix(w, 'district'))) districts += ytd
    return { warehouse: found(this.warehouses.get(w)).ytd, districts }
  }

  @command({ reads: (w, d) => [districtKey(w, d), ordersIn(w, d)] })
  orderCounts(w: WarehouseId, d: number): OrderCounts {
    const orders = [...this.orders.entries(ordersIn(w, d))]
    const waiting = Array.from(this.newOrders.entries(ordersIn(w, d)), ([key]) => key[3])
    return {
      nextOrder: found(this.districts.get(districtKey(w, d))).nextOrder,
      orders: orders.length,
      lastOrder: orders.at(-1)?.[0][3] ?? 0,
      newOrders: waiting.length,
      firstNewOrder: waiting[0] ?? 0,
      lastNewOrder: waiting.at(-1) ?? 0,
      linesOrdered: orders.reduce((sum, [, { lineCount }]) => sum + lineCount, 0),
      lines: Array.from(this.orderLines.entries(ordersIn(w, d)), () => 0).length,
    }
  }

  /** Of several customers with one last name, it is the middle one by first name. */
  private findCustomer({ w, d, customer }: Who): [CustomerKey, Customer] {
    if (typeof customer === 'number') {
      const key = customerKey(w, d, customer)
      return [key, found(this.customers.get(key))]
    }
    const namesakes = [...this.customers.by('name', named(w, d, customer))]
    return found(namesakes[Math.ceil(namesakes.length / 2) - 1])
  }

  /** Stock that would fall below 10 is refilled by 91. */
  private takeStock(w: WarehouseId, { supplier, item, quantity }: Wanted): Stock {
    const stock = found(this.stock.get(stockKey(supplier, item)))
    stock.quantity -= quantity
    if (stock.quantity < 10) stock.quantity += 91
    stock.ytd += quantity
    stock.orders++
    if (supplier !== w) stock.remoteOrders++
    this.stock.set(stockKey(supplier, item), stock)
    return stock
  }

  private deliverOldest(w: WarehouseId, d: number, carrier: number): number | null {
    const [oldest] = this.newOrders.entries(ordersIn(w, d), { limit: 1 })
    if (!oldest) return null
    const [key] = oldest
    const order = found(this.orders.get(key))
    this.newOrders.delete(key)
    this.orders.set(key, { ...order, carrier })
    let amount = 0
    for (const [lineKey, line] of this.orderLines.entries(prefix(...key))) {
      this.orderLines.set(lineKey, { ...line, deliveredAt: context().now })
      amount += line.amount
    }
    const [payer, customer] = this.findCustomer({ w, d, customer: order.customer })
    this.customers.set(payer, {
      ...customer,
      balance: customer.balance + amount,
      deliveries: customer.deliveries + 1,
    })
    return key[3]
  }
}
