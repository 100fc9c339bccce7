import { simulate } from 'byzgrove/testing'
import { expect, test } from 'vitest'
import Bank from './bank.js'

// The whole cluster runs inside this process, on simulated time.
test('a transfer between partitions survives the loss of a primary', async () => {
  const cluster = await simulate(Bank, { cluster: `${import.meta.dirname}/cluster.yaml` })
  const bank = cluster.client()
  await bank.call.deposit('ann', 100)

  cluster.crash(cluster.primaryOf('east')!)
  await bank.call.transfer('ann', 'zoe', 30)

  expect(await bank.call.balance('zoe')).toBe(30)
  expect(await bank.call.total()).toBe(100)
  await expect(bank.call.transfer('zoe', 'ann', 31)).rejects.toMatchObject({ code: 'insufficient-funds' })
  await cluster.close()
})
