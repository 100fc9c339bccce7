import { expect, test } from 'vitest'
import { cutBackup } from '../../client/index.js'
import { describeCut } from '../../machine/index.js'
import { action, application, command, continueWith, followUp, saga, table } from '../../partitions/index.js'
import { MARK_BYTES } from '../../wire/index.js'
import { codeOf, Counters, HUB, ONE_GROUP, settingsOf, startCluster, times, TWO_GROUPS } from './support.js'

const LARGE = 'x'.repeat(250_000)

function triesAt(version: number) {
  const indexes = { email: { key: (email: string) => email, unique: true } }

  @application({ name: 'counters', version })
  class Tries extends Counters {
    people = table<string, string>('people', version > 1 ? { indexes } : undefined)

    @command({ writes: (key) => [key], callsOut: true })
    askLater(_key: string, target: string) {
      followUp(this.addFound, [target])
    }

    @command({ writes: (key) => [key], callsOut: true })
    askNow(_key: string, target: string): void {
      return continueWith(this.addFound, target)
    }

    @command({ writes: (key) => [key], callsOut: true })
    begin(key: string): void {
      return saga(
        times(8, () => [{ run: action(this.addFound, key) }]),
        this.done,
      )
    }

    /** Its first try goes to the first partition. */
    @command({ discover: true, roles: [] })
    addFound(key: string) {
      this.add(key)
    }

    @command({ roles: [] })
    done() {}

    @command({ writes: () => ['a', 'z'], callsOut: true })
    moveLater(delays: number[]) {
      for (const delayMs of delays) followUp(this.addEach, [[`a${delayMs}`, `z${delayMs}`]], { delayMs })
    }

    @command({ writes: (id) => [id] })
    join(id: string, email: string) {
      this.people.set(id, email)
    }

    @command({ writes: () => ['a'], callsOut: true })
    descend(steps: number): unknown {
      return steps > 0 ? continueWith(this.descend, steps - 1) : continueWith(this.lookUp, LARGE)
    }

    @command({ reads: () => ['ann'], roles: [] })
    lookUp(_text: string) {
      return [...this.people.by('email', 'ann')].length
    }
  }
  return Tries
}
const Tries = triesAt(1)

test.each(['askLater', 'askNow'] as const)(
  'the second try of %s waits at home, so that its callers feel the lack of room',
  async (how) => {
    const tree = { east: { children: { west: { from: 'm' }, far: { from: 'z' } } } }
    const { call, simulation, reportOf, until } = startCluster(Tries, { tree })
    await call.add('mia')
    simulation.crash('far')
    const asked = Promise.all(times(20, (n) => call[how](`m${n}`, 'zoe')))
    await simulation.advance(1000)
    expect([reportOf('east-1').tasks, reportOf('west-1').tasks]).toEqual([0, 20])
    simulation.restart('far')
    await asked
    await until('all have run', () => reportOf('west-1').tasks === 0)
    expect(await call.get('zoe')).toBe(20)
  },
)

test.each([
  ['one group', ONE_GROUP],
  ['a tree', HUB],
])('a backup of %s can be whole while sagas run steps that need a second try', async (_name, tree) => {
  const { call, simulation, world } = startCluster(Tries, { tree })
  await call.add('open')
  let isDone = false
  const load = times(8, async (n) => {
    await simulation.advance(n)
    while (!isDone) await codeOf(call.begin(`z${n}`))
  })
  const isWhole = async (mark: number) => {
    await cutBackup(world.clients[0]!.connection, new Uint8Array(MARK_BYTES).fill(mark))
    await simulation.advance(300)
    const cuts = world.cluster.groups.map(({ name }) =>
      describeCut(world.host(`${name}-1`).replica!.applier.state.savedView()),
    )
    expect(cuts.map((cut) => cut.mark?.[0])).toEqual(cuts.map(() => mark))
    return cuts.every((cut) => cut.isWhole)
  }
  // A first attempt makes the tasks stand still, at another moment in each round.
  const seconds: boolean[] = []
  for (let round = 1; round <= 4; round++) {
    await simulation.advance(round === 1 ? 100 : 800 + 3 * round)
    await isWhole(2 * round)
    seconds.push(await isWhole(2 * round + 1))
  }
  isDone = true
  await Promise.all(load)
  expect(seconds).toEqual([true, true, true, true])
})

test('follow-ups that need no second try leave a cut whole while they are under way', async () => {
  const { call, simulation, world, reportOf } = startCluster(Tries, {
    tree: HUB,
    tuning: { readTimeoutMs: 10_000 },
    delayOf: (from, to) => ([from.group, to.group].sort().join() === 'hub,west' ? 500 : 1),
  })
  await call.moveLater(times(32, (n) => 400 * (n + 1)))
  await simulation.advance(2000)
  expect(reportOf('hub-1').unsettled).toBeGreaterThan(0)
  await cutBackup(world.clients[0]!.connection, new Uint8Array(MARK_BYTES).fill(1))
  await simulation.advance(50)
  const { mark, isWhole } = describeCut(world.host('hub-1').replica!.applier.state.savedView())
  expect([mark?.[0], isWhole]).toEqual([1, true])
})

test.each(['east', 'west'])(
  'each runs once through a raise of the level and a loss of power, with %s late',
  async (late) => {
    const delayOf = (from, to) => (from.group === 'hub' && to.group === late ? 30 : 1)
    const cluster = startCluster(Tries, { tree: HUB, level: 1, delayOf })
    const { call, simulation, reportOf, until } = cluster
    await Promise.all([call.add('a'), call.add('z')])
    const calls: Promise<unknown>[] = []
    for (let n = 0; n < 20; n++, await simulation.advance(5)) {
      if (n === 8) calls.push(cluster.change('hub', settingsOf(cluster, 1)))
      calls.push(call.askLater('a', 'zoe'), call.askNow('z', 'ann'))
    }
    const groups = ['hub', 'east', 'west']
    for (const group of groups) simulation.crash(group)
    for (const group of groups) simulation.restart(group)
    await Promise.all(calls)
    await until('no task is left', () => groups.every((group) => reportOf(`${group}-1`).tasks === 0))
    expect([await call.get('ann'), await call.get('zoe')]).toEqual([20, 20])
  },
)

// Four replicas try 80 MB of them again in each simulated second.
test('continuations that overfill a room while they wait for an index let it be built', async () => {
  const Next = triesAt(2)
  const { call, simulation, reportOf, until } = startCluster(Tries, {
    tree: TWO_GROUPS,
    versions: [Tries, Next],
  })
  await Promise.all([call.join('yan', 'ann'), call.join('zoe', 'ann')])
  expect(await codeOf(simulation.upgrade(Next))).toBe('migration-unfinished')
  for (let n = 0; n < 320; n++) void codeOf(call.descend(2))
  await simulation.advance(500)
  await call.join('zoe', 'bob')
  let upgraded = 'pending'
  void codeOf(simulation.upgrade(Next)).then((code) => (upgraded = code))
  await until(
    'it is built, and they have run',
    () => upgraded === 'ok' && reportOf('east-1').tasks === 0,
    8000,
  )
}, 180_000)
