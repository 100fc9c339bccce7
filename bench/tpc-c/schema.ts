/**
 * The rows of TPC-C, and their keys. Money is in whole cents and rates are in ten-thousandths, so every sum is exact.
 *
 * A key starts with its warehouse, which picks the partition. Its second element names the kind of row, because a
 * claim on a key covers that key in every table.
 */
import type { KeyPart } from 'byzgrove'

export const DISTRICTS = 10

export type WarehouseId = KeyPart
export type DistrictKey = [w: WarehouseId, kind: 'district', d: number]
export type CustomerKey = [w: WarehouseId, kind: 'customer', d: number, c: number]
export type HistoryKey = [...CustomerKey, payment: number]
export type OrderKey = [w: WarehouseId, kind: 'order', d: number, o: number]
export type LineKey = [...OrderKey, line: number]
export type ItemKey = [w: WarehouseId, kind: 'item', i: number]
export type StockKey = [w: WarehouseId, kind: 'stock', i: number]

export const districtKey = (w: WarehouseId, d: number): DistrictKey => [w, 'district', d]
export const customerKey = (w: WarehouseId, d: number, c: number): CustomerKey => [w, 'customer', d, c]
export const orderKey = (w: WarehouseId, d: number, o: number): OrderKey => [w, 'order', d, o]
export const itemKey = (w: WarehouseId, i: number): ItemKey => [w, 'item', i]
export const stockKey = (w: WarehouseId, i: number): StockKey => [w, 'stock', i]

export interface Address {
  readonly street1: string
  readonly street2: string
  readonly city: string
  readonly state: string
  readonly zip: string
}

export interface Warehouse {
  readonly name: string
  readonly address: Address
  readonly tax: number
  /** Payments in the year to date. */
  ytd: number
}

export interface District extends Warehouse {
  nextOrder: number
}

export interface Customer {
  readonly first: string
  readonly middle: string
  readonly last: string
  readonly address: Address
  readonly phone: string
  readonly since: number
  /** Good or bad. */
  readonly credit: 'GC' | 'BC'
  readonly creditLimit: number
  readonly discount: number
  balance: number
  ytdPayment: number
  payments: number
  deliveries: number
  data: string
}

/** One payment. It lies under the customer's key, and names the district that took it. */
export interface History {
  readonly w: WarehouseId
  readonly d: number
  readonly at: number
  readonly amount: number
  readonly data: string
}

export interface Order {
  readonly customer: number
  readonly enteredAt: number
  readonly carrier: number | null
  readonly lineCount: number
  readonly allLocal: boolean
}

/** What a customer asks for in one line of an order. */
export interface Wanted {
  readonly item: number
  readonly supplier: WarehouseId
  readonly quantity: number
}

export interface OrderLine extends Wanted {
  readonly amount: number
  readonly deliveredAt: number | null
  readonly districtInfo: string
}

export interface Item {
  readonly image: number
  readonly name: string
  readonly price: number
  readonly data: string
}

export interface Stock {
  quantity: number
  /** One text for each district. */
  readonly districtInfo: readonly string[]
  ytd: number
  orders: number
  remoteOrders: number
  readonly data: string
}

export const TABLES = [
  'warehouses',
  'districts',
  'customers',
  'history',
  'orders',
  'newOrders',
  'orderLines',
  'items',
  'stock',
] as const
export type TableName = (typeof TABLES)[number]

/** A customer, by number or by last name. */
export interface Who {
  readonly w: WarehouseId
  readonly d: number
  readonly customer: number | string
}

export interface Placed {
  readonly order: number
  readonly total: number
  readonly lines: readonly { name: string; amount: number; stockLeft: number; isBrand: boolean }[]
}

export interface Account {
  readonly customer: number
  readonly last: string
  readonly balance: number
}

export interface Status extends Account {
  readonly order: Order & { readonly id: number }
  readonly lines: readonly OrderLine[]
}

/** What the first consistency condition compares. */
export interface Takings {
  readonly warehouse: number
  readonly districts: number
}

/** What the other three compare, in one district. The lowest and highest of no rows are 0. */
export interface OrderCounts {
  readonly nextOrder: number
  readonly orders: number
  readonly lastOrder: number
  readonly newOrders: number
  readonly firstNewOrder: number
  readonly lastNewOrder: number
  /** The sum of the orders' line counts. */
  readonly linesOrdered: number
  readonly lines: number
}
