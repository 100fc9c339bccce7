import { expect, test } from 'vitest'
import { Counters, HUB, startCluster } from './support.js'

const isKind = (message, ...kinds) => message.kind === 'consensus' && kinds.includes(message.message.kind)

test('a read of one partition orders nothing and writes nothing', async () => {
  const { call, world, simulation } = startCluster(Counters)
  await call.add('ann')
  await simulation.advance(500)
  const activity = () =>
    world.hosts.map(({ replica, disks }) => [
      replica!.report().decided,
      disks.log.writes + disks.state.writes,
    ])
  const before = activity()
  for (let n = 0; n < 20; n++) expect(await call.get('ann')).toBe(1)
  expect(activity()).toEqual(before)
})

test('a read that uses the clock is ordered', async () => {
  const { call, counted, world } = startCluster(Counters)
  expect(await call.time()).toBeGreaterThanOrEqual(world.epochMs)
  expect(counted('fast-reads')).toBe(0)
})

test.each([
  ['prepared', 1, ['commit', 'decided']],
  ['only accepted', 2, ['prepare', 'commit', 'decided', 'decision']],
])(
  'replicas that have %s a write do not answer from before it, even beside a stale liar',
  async (_how, level, unheard) => {
    const { call, drop, tamper, world } = startCluster(Counters, { level })
    let stale
    tamper('main-1', (message) => {
      if (message.kind !== 'read-answers') return message
      stale ??= message.replies[0].answer
      return { ...message, replies: message.replies.map((reply) => ({ ...reply, answer: stale })) }
    })
    expect(await call.add('ann')).toBe(1)
    expect(await call.get('ann')).toBe(1)
    // Only main-0 and the liar learn that the second write is decided, which is enough to complete it.
    const heal = drop(
      (message, _from, to) => ['main-2', 'main-3'].includes(to.id) && isKind(message, ...unheard),
    )
    expect(await call.add('ann')).toBe(2)
    world.timeline.after(100, heal)
    expect(await call.get('ann')).toBe(2)
  },
)

test('a read does not show half of a write that has yet to settle', async () => {
  const { call, drop, simulation } = startCluster(Counters, { tree: HUB })
  await call.get('ann')
  const heal = drop((message, _from, to) => message.kind === 'parcel' && to.group === 'west')
  const write = call.addEach(['ann', 'zoe'])
  await simulation.advance(100)
  let seen: number | undefined
  const read = call.get('ann').then((count) => (seen = count))
  await simulation.advance(500)
  expect([seen, await call.get('zoe'), await call.get('bob')]).toEqual([undefined, 0, 0])
  heal()
  await Promise.all([write, read])
  expect(seen).toBe(1)
})

test('with too few answers a read is ordered, unseen by the caller', async () => {
  const { call, drop } = startCluster(Counters)
  await call.add('ann')
  drop((message, from) => message.kind === 'read-answers' && ['main-0', 'main-1'].includes(from.id))
  expect(await call.get('ann')).toBe(1)
})
