import { describe, expect, test } from 'vitest'
import { encodeValue } from '../../codec/index.js'
import { FEED_LIMITS } from '../../machine/feed.js'
import { application, command, range } from '../../partitions/index.js'
import { flipBit } from '../../sim/roles/mutate.js'
import { codeOf, Counters, HUB, startCluster, times } from '../replica/support.js'

async function take(feed, count: number) {
  const changes = []
  while (changes.length < count) changes.push((await feed.next()).value)
  return changes
}
const shown = (changes) =>
  changes.map(({ key, value, deleted }) => (deleted ? `${key} gone` : `${key}=${value}`))

describe('the change feed', () => {
  test('gives the writes of one table and range in order, whatever kind of command made them', async () => {
    const { client, call } = startCluster(Counters, { tree: HUB })
    await call.add('ann', 9)
    const feed = client.watch('counts', range('a', 'c'))
    await feed.started
    await call.move('ann', 'zoe', 2)
    await codeOf(call.move('ann', 'bob', 100))
    await call.addEach(['bob', 'cat', 'zoe'])
    await call.fill('ann', 10)
    await call.remove('ann')
    expect(shown(await take(feed, 3))).toEqual(['ann=7', 'bob=1', 'ann gone'])
  })

  test('resumes from any cursor with no gap or repeat, across partitions, threads and a power cut', async () => {
    const prepare = (world) => world.hosts.forEach((host, place) => (host.workers = place % 3))
    const { client, call, simulation } = startCluster(Counters, {
      tree: HUB,
      tuning: { checkpointBatches: 4 },
      prepare,
    })
    let from = await client.watch('counts').started
    for (let n = 0; n < 5; n++) await Promise.all(times(4, (k) => call.add(k % 2 ? 'ann' : 'zoe')))
    const seen = []
    for (let round = 0; round < 5; round++) {
      for (const group of ['east', 'west']) simulation.crash(group)
      for (const group of ['east', 'west']) simulation.restart(group)
      const feed = client.watch('counts', undefined, { from })
      seen.push(...(await take(feed, 4)))
      from = seen.at(-1).cursor
      await feed.return!()
    }
    for (const key of ['ann', 'zoe'])
      expect(seen.filter((each) => each.key === key).map(({ value }) => value)).toEqual(
        times(10, (n) => n + 1),
      )
  })

  test('holds a write back until it is settled', async () => {
    const { client, call, drop, simulation } = startCluster(Counters, { tree: HUB })
    const feed = client.watch('counts', range('a', 'm'))
    await feed.started
    const heal = drop((message, _from, to) => message.kind === 'parcel' && to.group === 'west')
    const write = call.addEach(['ann', 'zoe'])
    let seen
    const next = feed.next().then(({ value }) => (seen = value))
    await simulation.advance(1000)
    expect(seen).toBeUndefined()
    heal()
    await Promise.all([write, next])
    expect(shown([seen])).toEqual(['ann=1'])
  })

  test.each<[string, (page) => object]>([
    ['hides a change', (page) => ({ changes: page.changes.slice(1) })],
    [
      'alters one',
      (page) => ({ changes: page.changes.map((each) => ({ ...each, value: encodeValue(99) })) }),
    ],
    [
      'invents one',
      (page) => ({
        upTo: page.upTo + 1,
        changes: [...page.changes, { ...page.changes[0], key: 'counts\0', number: page.upTo }],
      }),
    ],
    ['skips ahead', () => ({ upTo: 1000, changes: [] })],
    ['says the cursor has expired', () => ({ expired: true })],
  ])('is not fooled by a replica that %s, and answers first', async (_name, lie) => {
    const { client, call, tamper } = startCluster(Counters, {
      delayOf: (from) => (from.id === 'main-2' ? 0.1 : 2),
    })
    tamper('main-2', (message) => (message.kind === 'changes' ? { ...message, ...lie(message) } : message))
    const feed = client.watch('counts')
    await feed.started
    for (let n = 0; n < 3; n++) await call.add('ann')
    expect(shown(await take(feed, 1))).toEqual(['ann=1'])
    await call.add('ann')
    expect(shown(await take(feed, 3))).toEqual(['ann=2', 'ann=3', 'ann=4'])
  })

  test('tells a consumer that has fallen too far behind, or brings a false cursor', async () => {
    const { client, call } = startCluster(Counters, { tree: { main: { f: 0 } } })
    const slow = client.watch('blobs')
    const from = await slow.started
    for (let bytes = 0; bytes <= FEED_LIMITS.bytes; bytes += 1_000_000) await call.fill('big', 1_000_000)
    expect(await codeOf(slow.next())).toBe('cursor-expired')
    expect(await codeOf(client.watch('counts', undefined, { from }).next())).toBe('bad-cursor')
    expect(await codeOf(client.watch('blobs', undefined, { from: 'nonsense' }).next())).toBe('bad-cursor')
  })

  test('ends when it is left, even while it waits', async () => {
    const { client, world } = startCluster(Counters)
    const feed = client.watch('counts')
    await feed.started
    const waiting = feed.next()
    await feed.return!()
    expect([(await waiting).done, world.clients[0].connection.pending]).toEqual([true, 0])
  })
})

describe('a proof', () => {
  test('shows a value, or its absence, from one node', async () => {
    const { client, call } = startCluster(Counters, { tree: HUB })
    await call.add('zoe', 7)
    expect(await codeOf(client.prove('counts', 'zoe', { stale: true }))).toBe('no-checkpoint')
    expect(await client.prove('counts', 'zoe', { via: 'west-3' })).toMatchObject({
      exists: true,
      value: 7,
      partition: 'west',
    })
    await call.add('zoe')
    expect((await client.prove('counts', 'zoe', { stale: true })).value).toBe(7)
    expect((await client.prove('counts', 'zoe')).value).toBe(8)
    expect(await client.prove('counts', 'yan')).toMatchObject({ exists: false, value: undefined })
  })

  test.each<[string, (proof, random) => object]>([
    ['path', ({ proof }, random) => ({ proof: flipBit(proof, random) })],
    [
      'roots',
      ({ checkpoint }, random) => ({
        checkpoint: { ...checkpoint, summary: flipBit(checkpoint.summary, random) },
      }),
    ],
    ['position', ({ checkpoint }) => ({ checkpoint: { ...checkpoint, position: checkpoint.position + 9 } })],
    [
      'signatures',
      ({ checkpoint }) => ({ checkpoint: { ...checkpoint, signatures: checkpoint.signatures.slice(1) } }),
    ],
  ])('with altered %s is rejected, and another node is asked', async (_name, alter) => {
    const { client, call, tamper, world } = startCluster(Counters)
    await call.add('ann', 7)
    tamper('main-0', (message) =>
      message.kind === 'proof' ? { ...message, ...alter(message, world.random) } : message,
    )
    expect(await codeOf(client.prove('counts', 'ann', { via: 'main-0' }))).toBe('bad-proof')
    expect((await client.prove('counts', 'ann')).value).toBe(7)
  })
})

test('feeds and proofs need the role observer', async () => {
  const { clientOf, client } = startCluster(Counters, { clients: { ann: ['observer'], bob: ['teller'] } })
  await client.prove('counts', 'a')
  expect((await clientOf('ann').prove('counts', 'a')).exists).toBe(false)
  const bob = clientOf('bob')
  const attempts = [
    bob.prove('counts', 'a'),
    bob.prove('counts', 'a', { stale: true }),
    bob.watch('counts').next(),
  ]
  expect(await Promise.all(attempts.map(codeOf))).toEqual(times(3, () => 'not-authorized'))
})

test('a stale read is marked, keeps to roles, and is only for reads of one partition', async () => {
  const { client, call, clientOf, simulation } = startCluster(Counters, { tree: HUB, clients: { bob: [] } })
  await call.add('ann')
  await simulation.advance(10)
  expect(await client.stale.get('ann')).toMatchObject({ stale: true, value: 1, position: 2 })
  const attempts = [client.stale.add('ann'), client.stale.total(), clientOf('bob').stale.whoAmI()]
  expect(await Promise.all(attempts.map(codeOf))).toEqual(['not-a-read', 'not-a-read', 'not-authorized'])
})

test('large stale answers count against the budget for readers', async () => {
  @application({ name: 'large', version: 1 })
  class Large {
    @command()
    read(): string {
      return 'x'.repeat(500_000)
    }
  }
  const { client, simulation } = startCluster(Large, { tree: { main: { f: 0 } } })
  await Promise.all(times(20, () => client.stale.read()))
  expect(simulation.elapsedMs).toBeGreaterThan(200)
})
