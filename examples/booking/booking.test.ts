import { simulate } from 'byzgrove/testing'
import { expect, onTestFinished, test } from 'vitest'
import { serve } from '../serve.js'
import Booking from './booking.js'

const cluster = `${import.meta.dirname}/cluster.yaml`

async function start() {
  const charges = new Map()
  const payments = await serve((path, body, key) => {
    if (path === '/refund') return charges.delete(body)
    return body === 'good card' ? { receipt: `receipt ${charges.set(key, body).size}` } : {}
  })
  onTestFinished(payments.close)
  process.env.PAYMENTS_URL = payments.url
  const { call } = (await simulate(Booking, { cluster })).client()
  return { call, charges }
}

test('a booking holds both items and charges once', async () => {
  const { call, charges } = await start()
  expect(await call.book('ann', 'aisle 1', 'suite 9', 'good card')).toBe('receipt 1')
  expect([await call.holder('aisle 1'), await call.holder('suite 9'), charges.size]).toEqual([
    'ann',
    'ann',
    1,
  ])
})

test('a declined card frees both items', async () => {
  const { call } = await start()
  await expect(call.book('ann', 'aisle 1', 'suite 9', 'bad card')).rejects.toMatchObject({
    code: 'card-declined',
  })
  expect([await call.holder('aisle 1'), await call.holder('suite 9')]).toEqual([undefined, undefined])
})

test('a room that is taken frees the seat, and nobody pays', async () => {
  const { call, charges } = await start()
  await call.book('zoe', 'aisle 2', 'suite 9', 'good card')
  await expect(call.book('ann', 'aisle 1', 'suite 9', 'good card')).rejects.toMatchObject({
    code: 'taken',
    detail: 'suite 9',
  })
  expect([await call.holder('aisle 1'), await call.holder('suite 9'), charges.size]).toEqual([
    undefined,
    'zoe',
    1,
  ])
})
