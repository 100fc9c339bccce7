import { expect, onTestFinished, test } from 'vitest'
import { cutBackup } from '../../client/index.js'
import { decodeValue } from '../../codec/index.js'
import { describeCut } from '../../machine/index.js'
import { ANSWERS, application, command, continueWith, expiryOf, followUp } from '../../partitions/index.js'
import { MARK_BYTES } from '../../wire/index.js'
import { codeOf, Counters, HUB, startCluster, times, TWO_GROUPS } from './support.js'

@application({ name: 'counters', version: 1 })
class Forwarders extends Counters {
  /** Takes one from `from` now, and gives it to `to` by a follow-up. */
  @command({ writes: (from) => [from], callsOut: true })
  send(from: string, to: string): void {
    this.add(from, -1)
    followUp(this.add, [to, 1], { delayMs: 5 })
  }

  @command({ writes: (from) => [from], callsOut: true })
  moveLater(from: string, to: string): void {
    return continueWith(this.move, from, to, 1)
  }

  @command({ reads: (from) => [from], writes: (_from, to) => [to] })
  copy(from: string, to: string): void {
    this.counts.set(to, this.get(from))
  }
}

const markOf = (fill: number) => new Uint8Array(MARK_BYTES).fill(fill)

/** Cuts a backup, and gives what each group's checkpoint holds: counts, and follow-ups that owe one. */
async function cut({ world, simulation }, mark: number) {
  const cuts = new Map()
  const looked = new Map()
  const stopWatching = world.network.block(({ id, group, replica }) => {
    if (replica?.applier.savedPosition && looked.get(id) !== replica.applier.savedPosition) {
      looked.set(id, replica.applier.savedPosition)
      const view = replica.applier.state.savedView()
      if (describeCut(view).mark?.[0] !== mark) return false
      const counts = [...view.scan('counts\0', 'counts\x01')].map(([, value]) => decodeValue(value))
      const owed = [...view.scan('\0task/', '\0task0')].length
      const pending = [...view.scan(ANSWERS, `${ANSWERS}\xff`)].filter(([, row]) => !expiryOf(row)).length
      const { isWhole } = describeCut(view)
      cuts.set(group, { isWhole, sum: counts.reduce((a, b) => a + b, owed), owed, pending })
    }
    return false
  })
  await cutBackup(world.clients[0].connection, markOf(mark))
  await simulation.advance(300)
  stopWatching()
  expect(cuts.size).toBe(world.cluster.groups.length)
  const total = (name: string) => [...cuts.values()].reduce((all, each) => all + each[name], 0)
  return {
    isWhole: [...cuts.values()].every(({ isWhole }) => isWhole),
    sum: total('sum'),
    owed: total('owed'),
    pending: total('pending'),
  }
}

test.each([
  ['an auxiliary root', HUB],
  ['a root that holds keys', TWO_GROUPS],
])('under %s, a cut that counts as whole holds each transfer and follow-up once', async (_name, tree) => {
  const cluster = startCluster(Forwarders, { tree, delayOf: (_from, to) => (to.group === 'west' ? 4 : 1) })
  const { call, simulation } = cluster
  await Promise.all([call.add('ann', 1000), call.add('zoe', 1000)])
  const outcomes = []
  for (let mark = 1; mark <= 4; mark++) {
    let done = false
    onTestFinished(() => void (done = true))
    const work = [
      () => call.move('ann', 'zoe', 1),
      () => call.move('zoe', 'ann', 2),
      ...times(3, (n) => () => call.send(`cat${n}`, `yan${n}`)),
      () => call.send('wes', 'bob'),
    ]
    const load = Promise.all(
      work.map(async (each) => {
        while (!done) await codeOf(each())
      }),
    )
    await simulation.advance(30 + 7 * mark)
    outcomes.push(await cut(cluster, 2 * mark), await cut(cluster, 2 * mark + 1))
    done = true
    await load
    await simulation.advance(1500)
  }
  const whole = outcomes.filter(({ isWhole }) => isWhole)
  expect(whole.length).toBeGreaterThanOrEqual(4)
  expect(whole.map(({ sum }) => sum)).toEqual(times(whole.length, () => 2000))
})

test('a backup needs an administrator or the role', async () => {
  const { world } = startCluster(Counters, { clients: { ann: ['backup'], bob: ['observer'] } })
  const attempt = (name: string) => codeOf(cutBackup(world.addClient(name).connection, markOf(1)))
  expect([await attempt('ann'), await attempt('bob')]).toEqual(['ok', 'not-authorized'])
})

test('a cut is not whole while a follow-up is between groups', async () => {
  const cluster = startCluster(Forwarders, { tree: HUB })
  await cluster.call.add('ann', 1000)
  // The follow-up leaves east, and is still on its way when east orders the backup.
  const heal = cluster.drop((message, from) => message.kind === 'parcel' && from.id.startsWith('east'))
  await cluster.call.send('ann', 'zoe')
  await cluster.simulation.advance(200)
  cluster.world.timeline.after(100, heal)
  expect((await cut(cluster, 1)).isWhole).toBe(false)
  await cluster.simulation.advance(2000)
  expect(await cut(cluster, 2)).toMatchObject({ isWhole: true, sum: 1000 })
})

test('a whole cut in which an idempotency key waits for its answer holds a task that will give it', async () => {
  const cuts = []
  for (let waitMs = 0; waitMs < 120; waitMs += 6) {
    const cluster = startCluster(Forwarders, { tree: HUB, delayOf: () => 2 })
    const { call, client, simulation } = cluster
    await Promise.all([call.add('ann', 10), call.add('zoe'), call.copy('yan', 'bob')])
    const moved = client.with({ idempotencyKey: 'a key' }).call.moveLater('ann', 'zoe')
    await simulation.advance(waitMs)
    cuts.push(await cut(cluster, 1))
    await moved
  }
  expect(cuts.filter(({ pending }) => pending > 0).length).toBeGreaterThan(3)
  expect(cuts.filter(({ isWhole, pending, owed }) => isWhole && pending > owed)).toEqual([])
})

const backUp = ({ world }) => codeOf(cutBackup(world.clients[0].connection, markOf(1)))

test('a backup that the root would cut and release in one batch is refused', async () => {
  const cluster = startCluster(Forwarders, { tree: TWO_GROUPS })
  const outcomes = await Promise.all([
    cluster.call.copy('zoe', 'ann'),
    backUp(cluster),
    cluster.call.addEach(['bob', 'yan']),
  ])
  expect(outcomes[1]).toBe('backup-unsettled')
})

test('a backup that waits for a dead partition is given up, and follow-ups go on', async () => {
  const cluster = startCluster(Forwarders, { tree: TWO_GROUPS, tuning: { readTimeoutMs: 1500 } })
  cluster.simulation.crash('west')
  expect(await backUp(cluster)).toBe('partition-unavailable')
  await cluster.call.send('ann', 'bob')
  await cluster.simulation.advance(300)
  expect(await cluster.call.get('bob')).toBe(1)
})
