import { expect, test } from 'vitest'
import { Counters, startCluster, times } from './support.js'

test.each([
  [1, (checks) => checks >= 4],
  [2, (checks) => checks >= 2 && checks < 2.5],
])("at level %i, how many members check a client's signature", async (level, isRight) => {
  const { call, world } = startCluster(Counters, { level })
  await call.add('a')
  const client = world.keyringOf('client local').publicKey
  let checks = 0
  for (const { replica } of world.hosts) {
    const { keyring } = replica!.context
    const verify = keyring.verify.bind(keyring)
    keyring.verify = (key, ...rest) => ((checks += Number(key === client)), verify(key, ...rest))
  }
  for (let n = 0; n < 30; n++) await call.add('a')
  await call.get('a')
  expect(checks / 30).toSatisfy(isRight)
})

test('no request that the primary has altered runs anywhere, though it vouches for it', async () => {
  const { call, ledger, simulation } = startCluster(Counters, { faulty: { 'main-0': ['forger'] } })
  for (let round = 0; round < 20; round++) await Promise.all(times(2, () => call.add('a')))
  await simulation.advance(1000)
  expect([await call.get('a'), ledger.violation]).toEqual([40, undefined])
})
