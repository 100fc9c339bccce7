/** What becomes of a call whose session has ended. */
import { expect, test } from 'vitest'
import { tryDecode } from '../../codec/index.js'
import { entryCodec, requestCodec } from '../../wire/index.js'
import { type Cluster, openSessionsOf, vanish } from '../replica/session-support.js'
import { codeOf, Counters, settingsOf, startCluster } from '../replica/support.js'

const limits = { sessionsPerKey: 2 }

/** The first client makes a call that runs, and hears nothing until the returned function is called. */
async function callUnheard(cluster: Cluster) {
  await cluster.call.add('ann')
  const hear = cluster.drop((_message, _from, to) => to.id === 'local#0')
  const code = codeOf(cluster.call.add('ann'))
  await cluster.simulation.advance(100)
  return () => (hear(), code)
}

test('an idle client whose session was closed for room sends its call again, unseen by the caller', async () => {
  const cluster = startCluster(Counters, { limits })
  await cluster.call.add('ann')
  const [session] = openSessionsOf(cluster, 'local')
  await vanish(cluster, 3)
  expect(openSessionsOf(cluster, 'local')).not.toContain(session)
  expect([await codeOf(cluster.call.add('ann')), await cluster.call.get('ann')]).toEqual(['ok', 2])
})

test('the proof outlasts a restart of every replica, and the loss of its first sending', async () => {
  const cluster = startCluster(Counters, { limits, tuning: { checkpointBatches: 2 } })
  await cluster.call.add('ann')
  await vanish(cluster, 8)
  cluster.simulation.crash('main')
  cluster.simulation.restart('main')
  await cluster.simulation.advance(2000)
  const lost = new Set<string>()
  cluster.drop(
    (message, { id }) => message.kind === 'expired' && !!message.unseen && !lost.has(id) && !!lost.add(id),
  )
  expect([await codeOf(cluster.call.add('ann')), lost.size]).toEqual(['ok', 4])
})

test('a client that has been idle for longer than the group remembers still works', async () => {
  const cluster = startCluster(Counters, { limits: { ...limits, endedSessions: 2 } })
  await cluster.call.add('ann')
  await vanish(cluster, 8)
  await cluster.simulation.advance(60_000)
  expect(await codeOf(cluster.call.add('ann'))).toBe('ok')
})

test('of calls in one session, one that ran fails, and those that were lost run once, though copies are ordered', async () => {
  const cluster = startCluster(Counters, { limits })
  const { call, simulation, world } = cluster
  await call.add('ann')
  const copies: Uint8Array[] = []
  const hear = cluster.drop((message, from, to) => {
    if (message.kind !== 'submit' || from.id !== 'local#0') return to.id === 'local#0'
    const entry = tryDecode(entryCodec, message.entry)
    const request = entry?.kind === 'request' ? tryDecode(requestCodec, entry.request) : undefined
    return request?.kind === 'calls' && request.first !== 2 && copies.push(message.entry) > 0
  })
  const codes: Promise<string>[] = []
  for (const key of ['before', 'ran', 'after']) {
    codes.push(codeOf(call.add(key)))
    await simulation.advance(60)
  }
  await vanish(cluster, 3)
  hear()
  expect(await Promise.all(codes)).toEqual(['ok', 'outcome-unknown', 'ok'])
  world.host('main-0').replica!.epochs.consensus!.receive(1, { kind: 'forward', entries: copies })
  await simulation.advance(500)
  expect(await Promise.all(['before', 'ran', 'after'].map((key) => call.get(key)))).toEqual([1, 1, 1])
})

test('f replicas that say a call never ran are not believed', async () => {
  const liars = ['main-0', 'main-1']
  // The liars are heard first.
  const delayOf = ({ id }: { id: string }) => (liars.includes(id) ? 0.1 : 2)
  const cluster = startCluster(Counters, { limits, delayOf, tree: { main: { f: 2 } } })
  for (const id of liars) {
    cluster.tamper(id, (message) =>
      message.kind === 'expired' ? { ...message, unseen: [{ first: 0, count: 1000 }] } : message,
    )
  }
  const hear = await callUnheard(cluster)
  await vanish(cluster, 3)
  expect([await hear(), await cluster.call.get('ann')]).toEqual(['outcome-unknown', 2])
})

test('f replicas that say a call may have run do not fail it', async () => {
  const cluster = startCluster(Counters, { limits })
  cluster.tamper('main-0', (message) => (message.kind === 'expired' ? { ...message, unseen: [] } : message))
  await cluster.call.add('ann')
  await vanish(cluster, 3)
  expect(await codeOf(cluster.call.add('ann'))).toBe('ok')
})

test.each([
  ['its own key', 'local'],
  ['other keys', 'other'],
])('a call that ran is not run again once %s have made the group forget its session', async (_who, name) => {
  const cluster = startCluster(Counters, {
    limits: { sessions: 1, endedSessions: 1 },
    clients: { other: [] },
    tuning: { checkpointBatches: 2 },
  })
  const hear = await callUnheard(cluster)
  for (let n = 0; n < 8; n++) await cluster.clientOf(name).call.add('bob')
  cluster.simulation.crash('main')
  cluster.simulation.restart('main')
  expect([await hear(), await cluster.call.get('ann')]).toEqual(['outcome-unknown', 2])
})

test('a call that ran in a session that ended at level 1 is not run again at level 2', async () => {
  const cluster = startCluster(Counters, { limits, level: 1 })
  const hear = await callUnheard(cluster)
  await vanish(cluster, 3)
  await cluster.send('local', 'main', settingsOf(cluster, 1))
  await vanish(cluster, 1)
  expect([await hear(), await cluster.call.get('ann')]).toEqual(['outcome-unknown', 2])
})

test.each([1, 2])('at level %i, a client of release 0.1.0 is told in its own form', async (level) => {
  const cluster = startCluster(Counters, { limits, level })
  await cluster.call.add('ann')
  await vanish(cluster, 3)
  let unreadable = 0
  cluster.drop((message) => message.kind === 'expired' && !!message.unseen && ++unreadable > 0)
  await expect(cluster.call.add('ann')).rejects.toThrow('has expired')
  expect([await cluster.call.add('ann'), unreadable > 0]).toEqual([2, level === 2])
})
