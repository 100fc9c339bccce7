import { simulate } from 'byzgrove/testing'
import { expect, test } from 'vitest'
import Bank from './bank.js'

const cluster = 'examples/bank/cluster.yaml'

test('a transfer across partitions shows under every response model', async () => {
  const bank = (await simulate(Bank, { cluster })).client()
  await bank.call.deposit('ann', 100)
  await bank.call.transfer('ann', 'zoe', 5)
  expect(await bank.call.balance('zoe')).toBe(5)
  expect(await bank.call.total()).toBe(100)
  const parts = [
    { partition: 'east', result: 95 },
    { partition: 'west', result: 5 },
  ]
  expect(await bank.concat.total()).toEqual(parts)
  const streamed = []
  for await (const part of bank.direct.total()) streamed.push(part)
  expect(streamed.sort((a, b) => b.result - a.result)).toEqual(parts)
  expect(await bank.confirm.total()).toEqual([{ partition: 'east' }, { partition: 'west' }])
})

test('a refused transfer changes nothing and releases its keys', async () => {
  const bank = (await simulate(Bank, { cluster })).client()
  await bank.call.deposit('ann', 3)
  await expect(bank.call.transfer('ann', 'zoe', 5)).rejects.toMatchObject({
    code: 'insufficient-funds',
    detail: { balance: 3 },
  })
  await bank.call.transfer('ann', 'zoe', 3)
  expect([await bank.call.balance('ann'), await bank.call.balance('zoe')]).toEqual([0, 3])
})

test('the bank carries on when every primary dies', async () => {
  const simulation = await simulate(Bank, { cluster })
  const bank = simulation.client()
  await bank.call.deposit('ann', 100)
  for (const group of ['hub', 'east', 'west']) simulation.crash(simulation.primaryOf(group))
  await Promise.all(Array.from({ length: 100 }, () => bank.call.transfer('ann', 'zoe', 1)))
  expect(await bank.call.balance('zoe')).toBe(100)
})
