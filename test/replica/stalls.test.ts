import { expect, test } from 'vitest'
import { times } from './support.js'
import { outcomeOf, startTroubled } from './troubled.js'

const all = (reason: string | undefined, count = 4) => times(count, () => reason)

test('an idle group, and one that has lost f members, is not stalled', async () => {
  const { call, simulation, counted } = startTroubled({ tuning: { checkpointBatches: 4 } })
  await simulation.advance(60_000)
  simulation.crash('main-0')
  for (let n = 0; n < 20; n++) await call.add('a')
  await simulation.advance(60_000)
  expect(counted('stalled')).toBe(0)
})

test('members that have fallen silent are named, and the log says when that ends', async () => {
  const { world, simulation, reportOf, lines } = startTroubled()
  const frozen = [world.host('main-2'), world.host('main-3')]
  for (const host of frozen) host.pause()
  await simulation.advance(6000)
  expect(reportOf('main-0').stall).toEqual({
    reason: 'no-quorum',
    message: 'Nothing is heard from main-2, main-3',
  })
  for (const host of frozen) host.resume()
  await simulation.advance(1000)
  expect(
    lines.filter(({ replica, event }) => replica === 'main-0' && event?.startsWith('stall')),
  ).toMatchObject([{ event: 'stalled', reason: 'no-quorum' }, { event: 'stall-ended' }])
})

test('a full window is named, and then the checkpoint that it waits for', async () => {
  const { patient, simulation, drop, fillLog, stalls, reportOf } = startTroubled({
    tuning: { checkpointBatches: 4 },
  })
  const mend = drop((message) => message.kind === 'consensus' && message.message.kind === 'checkpoint')
  await fillLog(11)
  const waiting = outcomeOf(patient.add('a'))
  await simulation.advance(4000)
  expect([waiting.code, stalls()]).toEqual([undefined, all('window-full')])
  await simulation.advance(30_000)
  expect(reportOf('main-1').stall).toEqual({
    reason: 'no-checkpoint-quorum',
    message: 'No quorum has signed the checkpoint at position 12',
  })
  mend()
  await waiting.done
  await simulation.advance(1000)
  expect([waiting.code, stalls()]).toEqual(['ok', all(undefined)])
})

test('so is a group that hears its members and orders nothing', async () => {
  const { patient, world, simulation, stalls } = startTroubled()
  await patient.add('a')
  world.hosts.forEach((host, place) => (host.clockSkewMs = 60_000 * place))
  const waiting = outcomeOf(patient.add('a'))
  await simulation.advance(8000)
  expect(stalls()).toEqual(all('not-ordering'))
  for (const host of world.hosts) host.clockSkewMs = 0
  expect(await waiting.done).toBe('ok')
})
