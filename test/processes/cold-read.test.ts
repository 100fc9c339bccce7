import { afterAll, expect, test } from 'vitest'
import Bank from '../../examples/bank/bank.js'
import { cleanUp, TestCluster, until } from './support.js'

afterAll(cleanUp)

// The disk sets timers of its own, which the determinism guards must not take for the command's.
test('after a restart, a command on the main thread reads state that is only on disk', async () => {
  const cluster = await new TestCluster({ f: 0, tuning: { checkpointBatches: 2 } }).up()
  const accounts = Array.from({ length: 2000 }, (_, index) => `account ${index}`)
  const before = await cluster.connect(Bank)
  await Promise.all(accounts.map((id) => before.call.deposit(id, 1)))
  for (let batch = 0; batch < 8; batch++) await before.call.deposit('ann', 1)
  await until(
    'a saved checkpoint',
    async () => (await cluster.inspect())[0].report!.counters['checkpoint-saved'] > 2,
  )
  await cluster.down()

  const after = await (await cluster.up()).connect(Bank, { timeoutMs: 10_000 })
  const total = await after.call.total().catch(() => cluster.logOf('main-0'))
  expect(total).toBe(accounts.length + 8)
})
