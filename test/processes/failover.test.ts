import { afterAll, beforeAll, expect, test } from 'vitest'
import Bank from '../../examples/bank/bank.js'
import { ACCOUNTS, BankLoad, OPENING_BALANCE } from './bank-load.js'
import { cleanUp, TestCluster, TWO_GROUPS } from './support.js'

const cluster = new TestCluster({ tree: TWO_GROUPS, tuning: { checkpointBatches: 16 } })
beforeAll(() => cluster.up())
afterAll(cleanUp)

test('transfers and totals stay consistent while primaries are killed', async () => {
  const load = await new BankLoad(await cluster.connect(Bank)).start()
  for (const group of ['west', 'east']) {
    await load.progress(60)
    await cluster.kill(await cluster.primaryOf(group))
  }
  await load.progress(100)
  await load.finish()

  expect(new Set(load.answersTo('total'))).toEqual(new Set([ACCOUNTS.length * OPENING_BALANCE]))
  expect(load.answersTo('lowest').length).toBeGreaterThan(0)
  expect(Math.min(...(load.answersTo('lowest') as number[]))).toBeGreaterThanOrEqual(0)
})

test('kill -9 of every replica under load loses no acknowledged command and runs none twice (failure 17)', async () => {
  const bank = await cluster.connect(Bank, { timeoutMs: 50_000 })
  const FUNDS = 1_000_000
  const pairs = Array.from({ length: 16 }, (_, index) => ({
    from: `a${index}`,
    to: `z${index}`,
    answered: 0,
  }))
  await Promise.all(pairs.map(({ from }) => bank.call.deposit(from, FUNDS)))

  let stopping = false
  let onBusy!: () => void
  const busy = new Promise<void>((resolve) => (onBusy = resolve))
  const loops = pairs.map(async (pair) => {
    while (!stopping) {
      await bank.call.transfer(pair.from, pair.to, 1)
      if (++pair.answered === 20) onBusy()
    }
  })
  await Promise.race([busy, ...loops])
  await cluster.kill(...cluster.ids.filter((id) => cluster.pidOf(id)))
  stopping = true
  expect((await cluster.supervisor!.exited).stderr).toContain('error: Every replica has stopped.')

  // The calls in flight are retried across the outage, so every outcome is known and the counts are exact.
  await Promise.all([cluster.up(), ...loops])
  for (const { from, to, answered } of pairs) {
    expect([await bank.call.balance(from), await bank.call.balance(to)]).toEqual([FUNDS - answered, answered])
  }
  await cluster.converged()
})
