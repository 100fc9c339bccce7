import { expect, test } from 'vitest'
import { isProven } from '../../runtime/inspect.js'
import { Counters, startCluster } from './support.js'

test('an equivocating primary leaves proof that survives a restart, and that only the true charge fits', async () => {
  const { call, world, simulation, reportOf } = startCluster(Counters, {
    faulty: { 'main-0': ['equivocator'] },
    seed: 2,
  })
  const reports = () => ['main-1', 'main-2', 'main-3'].flatMap((id) => reportOf(id).evidence)
  for (let n = 0; n < 40 && reports().length === 0; n++) await call.add('ann')
  await simulation.advance(100)
  simulation.crash('main')
  simulation.restart('main')

  const [report] = reports()
  const { connection, keyring } = world.clients[0]
  const holds = (charge: object) => isProven({ ...report, ...charge }, connection.committees(), keyring)
  expect(report).toMatchObject({ replica: 'main-0' })
  expect(holds({})).toBe(true)
  expect(holds({ replica: 'main-1', key: world.host('main-1').address })).toBe(false)
  expect(holds({ epoch: 1 })).toBe(false)
  expect(holds({ proof: `${report.proof.slice(0, -2)}ff` })).toBe(false)
})
