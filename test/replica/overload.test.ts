/** A group that is behind must not be given more work because of it. */
import { expect, test } from 'vitest'
import { decodeMessage } from '../../wire/index.js'
import { codeOf, Counters, startCluster, times } from './support.js'

/** The requests that reach the first replica. */
function watchRequests(world) {
  const entries: Uint8Array[] = []
  world.network.block((_from, to, bytes) => {
    const message = decodeMessage(bytes)
    if (to.id === 'main-0' && message.kind === 'submit') entries.push(message.entry)
    return false
  })
  return entries
}

/** The group goes on ordering, and applies nothing until the returned function is called. */
function holdBack(world) {
  const appliers = world.hosts.map((host) => host.replica.applier)
  for (const applier of appliers) applier.wake = () => {}
  return () => {
    for (const applier of appliers) {
      delete applier.wake
      applier.wake()
    }
  }
}

test('a request that is decided and waits to be applied is not ordered again and again', async () => {
  const { call, world, simulation, reportOf, counted } = startCluster(Counters)
  await call.add('ann')
  const before = reportOf('main-0').decided
  const resume = holdBack(world)
  const answer = call.add('ann')
  await simulation.advance(20_000)
  // The second is for the backups, which first hear of it from the client.
  expect(reportOf('main-0').decided - before).toBeLessThanOrEqual(2)
  expect(counted('request-repeated')).toBeGreaterThan(20)
  resume()
  expect(await answer).toBe(2)
  expect(reportOf('main-0').view).toBe(0)
})

test('calls made one by one share signatures while the group is behind, and not otherwise', async () => {
  const { call, world, simulation } = startCluster(Counters)
  await call.add('ann')
  const requests = watchRequests(world)
  const trickle = async () => {
    const calls = []
    for (let made = 0; made < 200; made++) {
      calls.push(call.add('ann'))
      await simulation.advance(1)
    }
    return calls
  }
  await Promise.all(await trickle())
  expect(requests.splice(0)).toHaveLength(200)
  const resume = holdBack(world)
  const calls = await trickle()
  expect(requests.length).toBeLessThan(30)
  resume()
  expect(Math.max(...(await Promise.all(calls)))).toBe(401)
})

test('a client that hears nothing sends little again, gives each request its turn, and recovers fast', async () => {
  const { client, call, world, simulation, drop } = startCluster(Counters, { tree: { main: { f: 0 } } })
  await call.add('ann')
  const requests = watchRequests(world)
  const heal = drop(({ kind }) => kind === 'submit')
  const patient = client.with({ timeoutMs: 60_000 }).call
  const calls = times(32, (n) => patient.fill(`key-${n}`, 1, new Uint8Array(200_000)))
  await simulation.advance(4000)
  requests.length = 0
  await simulation.advance(20_000)
  // Sending each of the 6.4 MB every two seconds would make 64 MB.
  expect(requests.reduce((sum, { length }) => sum + length, 0)).toBeLessThan(14e6)
  expect(new Set(requests.map((entry) => Buffer.from(entry.subarray(-64)).toString('hex'))).size).toBe(32)
  heal()
  const healedMs = world.timeline.nowMs
  await Promise.all(calls)
  expect(world.timeline.nowMs - healedMs).toBeLessThan(3000)
})

test('a lost request does not wait behind hundreds that the group is slow to answer', async () => {
  const { client, call, world, simulation, drop } = startCluster(Counters, { tree: { main: { f: 0 } } })
  await call.add('ann')
  const slow = new Set<string>()
  let isLost = () => true
  drop((message) => {
    if (message.kind !== 'submit') return false
    const name = Buffer.from(message.entry).toString('hex')
    return slow.has(name) || (isLost() && !!slow.add(name))
  })
  for (let made = 0; made < 800; made++) {
    void codeOf(client.with({ timeoutMs: 60_000 }).call.add('bob'))
    await simulation.advance(25)
  }
  await simulation.advance(2000)
  isLost = () => false
  const heal = drop(() => true)
  const [answer, sentMs] = [call.add('ann'), world.timeline.nowMs]
  await simulation.advance(100)
  heal()
  expect(await answer).toBe(2)
  expect(slow.size).toBeGreaterThan(700)
  expect(world.timeline.nowMs - sentMs).toBeLessThan(1000)
})

test('a primary that ignores a client cannot starve it once an outage has used up its repeats', async () => {
  const { client, call, simulation, drop } = startCluster(Counters)
  await call.add('ann')
  let isOut = false
  drop(({ kind }, _from, to) => kind === 'submit' && (isOut || to.id === 'main-0'))
  const outcomes = []
  for (let made = 0; made < 300; made++) {
    isOut = made >= 20 && made < 140
    outcomes.push(codeOf(client.with({ timeoutMs: 2000 }).call.fill('key', 1, new Uint8Array(50_000))))
    await simulation.advance(40)
  }
  expect(new Set(await Promise.all(outcomes.slice(160)))).toEqual(new Set(['ok']))
})

test('a request that is lost twice gets its turn while newer ones keep running late', async () => {
  const { client, call, simulation, drop } = startCluster(Counters, { tree: { main: { f: 0 } } })
  await call.add('ann')
  let isOut = false
  drop((message) => message.kind === 'submit' && (isOut || message.entry.length > 20_000))
  let outcome
  for (let made = 0; made < 420; made++) {
    void codeOf(client.with({ timeoutMs: 3000 }).call.fill('key', 1, new Uint8Array(50_000)))
    await simulation.advance(25)
    isOut = made >= 100 && made < 170
    if (made === 100) outcome = codeOf(client.with({ timeoutMs: 15_000 }).call.add('ann'))
    await simulation.advance(25)
  }
  expect(await outcome).toBe('ok')
})
