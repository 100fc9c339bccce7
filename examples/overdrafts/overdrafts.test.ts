import { simulate } from 'byzgrove/testing'
import { expect, test } from 'vitest'
import Overdrafts from './overdrafts.js'

const cluster = `${import.meta.dirname}/cluster.yaml`

test('overdrawn accounts are counted by each partition under B, and in all under C', async () => {
  const bank = (await simulate(Overdrafts, { cluster })).client()
  await Promise.all(Array.from({ length: 30 }, (_, n) => bank.call.post(`account ${n}`, n - 20)))

  const parts = await bank.concat.overdrawn()
  expect(parts.map(({ partition }) => partition)).toEqual(['main', 'left', 'right'])
  expect(parts.reduce((sum, { result }) => sum + result, 0)).toBe(20)
  expect(await bank.call.overdrawn()).toBe(20)
})
