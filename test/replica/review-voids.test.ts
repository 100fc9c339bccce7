/** Findings of a review of voids and rulings. Each test states what should hold, and fails. */
import { expect, test } from 'vitest'
import { toHex } from '../../codec/index.js'
import { digestOf } from '../../crypto/index.js'
import type { Message } from '../../wire/index.js'
import { codeOf } from './support.js'
import { outcomeOf, startTroubled } from './troubled.js'

const hasPromises = (message: Message) => message.kind === 'stuck' && message.runs[0]?.promises.length > 0
const settles = (message: Message) => hasPromises(message) || message.kind === 'void'

test('a void by all and a void on a ruling, of one run, leave every replica with the same state', async () => {
  const cluster = startTroubled({ tuning: { checkpointBatches: 64 } })
  const { call, patient, world, simulation, drop, until, rule, voiding, stalls, ledger, reportOf } = cluster
  for (const host of world.hosts) ledger.forget(host)
  const voidsAt = (id: string) => world.host(id).replica?.supervisor.voids.between(0, Infinity) ?? []
  await call.add('a')
  // All four promise, but main-3's promise is delayed, so the others stay stuck.
  const hearMain3 = drop((message, from) => from.id === 'main-3' && settles(message))
  outcomeOf(patient.wreck(['a'], 'memory'))
  await until('main-3 has the void', () => voidsAt('main-3').length > 0)
  const reachMain0 = drop(
    (message, from, to) => to.id === 'main-0' && from.id !== 'main-3' && settles(message),
  )
  rule(voiding('main-0'))
  await until('two have the ruling', () => voidsAt('main-1').length + voidsAt('main-2').length === 2)
  hearMain3()
  await until('main-0 has a void', () => voidsAt('main-0').length > 0)
  reachMain0()
  await simulation.advance(60_000)
  expect(stalls(), reportOf('main-0').stall?.message).toEqual([undefined, undefined, undefined, undefined])
})

test('two rulings do not make two states stable at one position', async () => {
  const cluster = startTroubled({ tuning: { checkpointBatches: 16 } })
  const { call, world, simulation, drop, until, rule, adopting, reportOf, ledger } = cluster
  for (const host of world.hosts) ledger.forget(host)
  await call.stray('s', ['main-2', 'main-3'])
  await until('all have a checkpoint', () => simulation.replicas.every((id) => reportOf(id).unstable))
  const [first, second] = [adopting('main-0'), adopting('main-2')]
  // The first ruling seems to have failed, since only main-0 gets the votes.
  const mend = drop(
    (message, _from, to) =>
      message.kind === 'consensus' &&
      ['checkpoint', 'stable'].includes(message.message.kind) &&
      to.id !== 'main-0',
  )
  const hearMain0 = drop((_message, from) => from.id === 'main-0')
  rule(first)
  await simulation.advance(1000)
  rule(second)
  await simulation.advance(100)
  mend()
  await simulation.advance(2000)
  hearMain0()
  await simulation.advance(20_000)
  const stable = world.hosts.map(({ replica }) => replica!.epochs.consensus!.stable!)
  const named = new Set(stable.map(({ position, summary }) => `${position} ${toHex(digestOf(summary))}`))
  expect([...named], `stalls: ${cluster.stalls()}`).toHaveLength(1)
})

test('a read outside the log cannot end replicas again each time that the log has moved on', async () => {
  const { client, counted, fillLog, simulation } = startTroubled()
  const { stale } = client.with({ timeoutMs: 60_000 })
  const deaths: number[] = []
  for (let round = 0; round < 4; round++) {
    await codeOf(stale.wreckReading('a', 'crash'))
    await simulation.advance(2000)
    await fillLog(70)
    deaths.push(counted('ended-by-code'))
  }
  expect(deaths.at(-1), `${deaths}`).toBeLessThanOrEqual(4)
})
