import { describe, expect, test } from 'vitest'
import { MAX_CLOCK_SKEW_MS } from '../../bft/index.js'
import { cutBackup, readGroupInfo } from '../../client/index.js'
import { encode } from '../../codec/index.js'
import { digestOf } from '../../crypto/index.js'
import { verdictStatement } from '../../machine/index.js'
import {
  application,
  applicationOf,
  command,
  context,
  followUp,
  migration,
  Refusal,
} from '../../partitions/index.js'
import { answerCodec, success } from '../../response-models/index.js'
import { decodeMessage, encodeMessage, MARK_BYTES } from '../../wire/index.js'
import {
  codeOf,
  Counters,
  HUB,
  membersOf,
  ONE_GROUP,
  settingsOf,
  startCluster,
  times,
  TWO_GROUPS,
  upgradeTo,
  withSlowThread,
} from './support.js'

const ODD = 13

@application({ name: 'counters', version: 1 })
class Units extends Counters {
  @command({ writes: (key) => [key], callsOut: true })
  addLater(_key: string, other: string, amount: number, delayMs: number): void {
    followUp(this.add, [other, amount], { delayMs })
  }
}

/** Each version multiplies the counts by ten, and cannot do that to an odd one. */
function scaledAt(version: number, check = (count: number) => count !== ODD) {
  @application({ name: 'counters', version })
  class Scaled extends Units {
    @migration
    scale(): void {
      for (const [key, count] of this.counts.entries()) {
        if (!check(count)) throw new Error(`odd row ${key}`)
        if (count === 0) this.counts.delete(key)
        else this.counts.set(key, 10 * count)
      }
    }
  }
  return Scaled
}

const [Tens, Hundreds] = [scaledAt(2), scaledAt(3)]

async function start(setup: Parameters<typeof startCluster>[1] = {}, zoe = 2) {
  const cluster = startCluster(Units, { tree: HUB, versions: [Units, Tens, Hundreds], ...setup })
  const { call, world, simulation, reportOf } = cluster
  await Promise.all([call.add('ann', 1), call.add('zoe', zoe)])
  return {
    ...cluster,
    root: world.cluster.groups[0].name,
    counts: () => Promise.all([call.get('ann'), call.get('zoe')]),
    async versions() {
      await simulation.advance(500)
      return [...new Set(world.hosts.filter(({ replica }) => replica).map(({ id }) => reportOf(id).version))]
    },
  }
}

describe.each([
  ['an auxiliary root', HUB, 'west'],
  ['a root that holds keys', TWO_GROUPS, 'west'],
  ['one group', ONE_GROUP, 'main'],
])('with %s, a migration that throws at one partition', (_name, tree, partition) => {
  test.each([
    ['on the main thread', undefined],
    ['on a worker', withSlowThread],
  ])('%s changes nothing, each time, until the data is mended', async (_where, prepare) => {
    const { call, change, root, counts, versions } = await start({ tree, prepare }, ODD)
    for (const attempt of [1, 2]) {
      const error = await change(root, upgradeTo(2, { attempt })).catch((error) => error)
      expect([await counts(), await versions()]).toEqual([[1, ODD], [1]])
      expect(error).toMatchObject({
        code: 'application-error',
        failures: [{ partition, message: expect.stringContaining('odd row zoe') }],
      })
    }
    await call.add('zoe')
    await change(root, upgradeTo(2, { attempt: 3 }))
    expect([await counts(), await versions()]).toEqual([[10, 140], [2]])
  })
})

test('code that failed its trial can be mended under the same version, and replays no differently', async () => {
  const { simulation, counts, counted } = await start({ versions: [Units] }, ODD)
  await expect(simulation.upgrade(Tens)).rejects.toThrow('odd row zoe')
  await simulation.upgrade(scaledAt(2, () => true))
  expect([await counts(), counted('state-diverged')]).toEqual([[10, 130], 0])
})

test('a version cannot be passed over, unless the change says so', async () => {
  const stepwise = await start()
  await expect(stepwise.change('hub', upgradeTo(3))).rejects.toThrow('skip the migration of version 2')
  for (const version of [2, 3]) await stepwise.change('hub', upgradeTo(version))
  expect(await stepwise.counts()).toEqual([100, 200])
  const skipping = await start()
  await skipping.change('hub', upgradeTo(3, { from: 1, skip: true }))
  expect([await skipping.counts(), await skipping.versions()]).toEqual([[10, 20], [3]])
})

test('a dry run tells what each partition would do, or how it would fail, and changes nothing', async () => {
  const { call, simulation, counts, versions } = await start({ versions: [Units] })
  await Promise.all([call.add('bob', 0), call.add('cat', 5)])
  expect(await simulation.tryUpgrade(Tens)).toEqual([
    { partition: 'east', written: 2, deleted: 1 },
    { partition: 'west', written: 1, deleted: 0 },
  ])
  await call.add('yan', ODD)
  await expect(simulation.tryUpgrade(Tens)).rejects.toThrow('odd row yan')
  expect([await counts(), await versions()]).toEqual([[1, 2], [1]])
})

test('a simulation refuses another application, and a class that keeps its version', async () => {
  const { simulation } = await start({ versions: [Units] })
  @application({ name: 'other', version: 2 })
  class Other extends Units {}
  await expect(simulation.upgrade(Other)).rejects.toThrow('cannot be upgraded to other')
  await expect(simulation.upgrade(scaledAt(1))).rejects.toThrow('a higher `version`')
})

const DEEP = { east: { children: { mid: { auxiliary: true, children: { west: { from: 'm' } } } } } }
const lackingAt = (pattern: RegExp) => (world) => {
  for (const host of world.hosts) if (pattern.test(host.id)) host.applications = [applicationOf(Units)]
}

test.each([
  ['a partition', HUB, /west/],
  ['an auxiliary root', HUB, /hub/],
  ['an auxiliary group further down', DEEP, /mid/],
])('a version that %s lacks fails its trial, and stops no replica', async (_name, tree, lacking) => {
  const { change, root, counts, versions } = await start({ tree, prepare: lackingAt(lacking) })
  expect(await codeOf(change(root, upgradeTo(2)))).toBe('version-missing')
  expect([await counts(), await versions()]).toEqual([[1, 2], [1]])
})

test('a trial is not passed by fewer members than can go on alone', async () => {
  const { change, drop, world, counts } = await start({ prepare: lackingAt(/west-[23]/) })
  world.onFatal = () => {}
  drop((message, from) => message.kind === 'verdict' && /west-[23]/.test(from.id))
  expect(await codeOf(change('hub', upgradeTo(2, { timeoutMs: 2000 })))).not.toBe('ok')
  expect(await counts()).toEqual([1, 2])
})

/** For `prepare`: on these replicas' one thread the migration never ends, and `fill` takes five seconds. */
const withEndlessMigration = (group: string) => (world) => {
  withSlowThread(world)
  for (const host of world.hostsOf(group)) {
    const create = host.createWorkers
    host.createWorkers = () => {
      const pool = create()
      const start = (listener) => {
        const worker = pool.start(listener)
        const send = (bytes) => {
          if (Buffer.from(bytes).includes('fill')) host.later(5000, () => worker.send(bytes))
          else if (!Buffer.from(bytes).includes('@migration')) worker.send(bytes)
        }
        return { ...worker, send }
      }
      return Object.create(pool, { start: { value: start } })
    }
  }
}

test('a migration that never ends on its thread is stopped at the timeout, and the calls that waited go on', async () => {
  const { call, change, simulation, counts } = await start({
    tree: TWO_GROUPS,
    prepare: withEndlessMigration('east'),
    tuning: { checkpointBatches: 2 },
  })
  const upgrade = codeOf(change('east', upgradeTo(2, { timeoutMs: 3000 })))
  await simulation.advance(100)
  expect(await Promise.all([codeOf(call.add('ann')), codeOf(call.add('zoe')), upgrade])).toEqual([
    'ok',
    'ok',
    'partition-unavailable',
  ])
  expect(await counts()).toEqual([2, 3])
})

test('a migration that never ends is stopped even if its trial was given up before it could start', async () => {
  const { call, change, simulation } = await start({ tree: ONE_GROUP, prepare: withEndlessMigration('main') })
  const slow = call.fill('bob', 10)
  await simulation.advance(100)
  expect(await codeOf(change('main', upgradeTo(2, { timeoutMs: 2000 })))).toBe('partition-unavailable')
  await slow
  await simulation.advance(60_000)
  expect(await codeOf(call.add('ann'))).toBe('ok')
})

const withClocks = (group: string, skewMs: number) => (world) => {
  for (const host of world.hostsOf(group)) host.clockSkewMs = skewMs
}

test("an upgrade passes though one group's clocks are ahead of the root's", async () => {
  const { call, change } = await start({ prepare: withClocks('west', 61_000) })
  await call.move('zoe', 'ann', 1)
  expect(await change('hub', upgradeTo(2)).then(() => 'ok', String)).toBe('ok')
})

test("a migration that never ends is stopped in time though its group's clocks are behind the root's", async () => {
  const { call, change, simulation } = await start({
    tuning: { checkpointBatches: 2 },
    prepare(world) {
      withEndlessMigration('west')(world)
      withClocks('west', -3_600_000)(world)
    },
  })
  const upgrade = codeOf(change('hub', upgradeTo(2, { timeoutMs: 2000 })))
  await simulation.advance(200)
  const waiting = codeOf(call.add('zoe'))
  expect(await upgrade).toBe('partition-unavailable')
  await waiting
  expect(await codeOf(call.add('zoe'))).toBe('ok')
})

test('a member whose clock leaps says that it ran out of time, and with one liar it fails that trial only', async () => {
  const { change, world, counted, versions } = await start()
  const [liar, answer] = [world.host('west-3'), encode(answerCodec, success('lie'))]
  world.host('west-1').clockSkewMs = 300_000
  liar.interceptor = {
    incoming: (_from, bytes) => decodeMessage(bytes)?.kind !== 'verdict',
    outgoing(to, bytes) {
      const message = decodeMessage(bytes)
      if (message?.kind !== 'verdict') return liar.transmit(to, bytes)
      const statement = verdictStatement(liar.replica!.epochs.committee, message.task, digestOf(answer))
      liar.transmit(to, encodeMessage({ ...message, answer, signature: liar.keyring.sign(statement) }))
    },
  }
  expect(await codeOf(change('hub', upgradeTo(2)))).toBe('effect-disagreement')
  expect([counted('migration-too-slow'), await versions()]).toEqual([1, [1]])
  world.host('west-1').clockSkewMs = 0
  await change('hub', upgradeTo(2, { attempt: 2 }))
  expect(await versions()).toEqual([2])
})

test("the root's primary cannot fail every short trial by stamping it nine seconds early", async () => {
  const { change, world, reportOf, simulation } = await start()
  world.hostsOf('hub').find(({ id }) => reportOf(id).primary)!.clockSkewMs = -9000
  const outcomes = []
  while (outcomes.length < 5 && !outcomes.includes('ok')) {
    await simulation.advance(10_000)
    outcomes.push(await codeOf(change('hub', upgradeTo(2, { timeoutMs: 8000 }))))
  }
  expect(outcomes).toContain('ok')
})

test('a replica that returns after the timeout does not start the migration again', async () => {
  let runs = 0
  const versions = [Units, scaledAt(2, () => ++runs > 0)]
  const { change, drop, simulation, counts } = await start({ tree: ONE_GROUP, versions })
  const heal = drop((message) => message.kind === 'verdict')
  const upgrade = codeOf(change('main', upgradeTo(2, { timeoutMs: 2000 })))
  await simulation.advance(500)
  const before = runs
  simulation.crash('main')
  await simulation.advance(2000 + MAX_CLOCK_SKEW_MS)
  heal()
  simulation.restart('main')
  expect([await upgrade, await counts(), before > 0, runs]).toEqual([
    'partition-unavailable',
    [1, 2],
    true,
    before,
  ])
})

test('at level 1 a migration that fails is not reported as having changed nothing', async () => {
  const { simulation, counts } = await start({ level: 1, versions: [Units] }, ODD)
  await expect(simulation.upgrade(Tens)).rejects.toMatchObject({
    code: 'migration-unfinished',
    message: expect.stringMatching(/^Version 2 is in force, but its migration failed and was undone at west/),
  })
  expect(await counts()).toEqual([10, ODD])
})

test('a trial that waits for a dead partition is given up, and the calls that waited for it go on', async () => {
  const { call, change, simulation, world, counts, versions } = await start()
  simulation.crash('west')
  const upgrade = codeOf(change('hub', upgradeTo(2, { timeoutMs: 3000 })))
  await simulation.advance(200)
  expect(await codeOf(change('hub', upgradeTo(2)))).toBe('change-in-progress')
  expect(await codeOf(cutBackup(world.clients[0].connection, new Uint8Array(MARK_BYTES)))).toBe('overloaded')
  expect([await call.add('ann'), await upgrade]).toEqual([2, 'partition-unavailable'])
  simulation.restart('west')
  await call.move('ann', 'zoe', 1)
  expect([await counts(), await versions()]).toEqual([[1, 3], [1]])
})

describe.each([
  ['a call', ({ call }) => call.add('ann', ODD - 1)],
  ['a call across partitions', ({ call }) => call.addEach([...times(ODD - 1, () => 'ann'), 'zoe'])],
  ['a timer', ({ call }) => call.addLater('ann', 'ann', ODD - 1, 6)],
  ['a follow-up from another partition', ({ call }) => call.addLater('zoe', 'ann', ODD - 1, 0)],
])('%s that would make the migration fail', (_name, spoil) => {
  test('comes before the trial or after the migration, and never between', async () => {
    const outcomes = new Set()
    for (let afterMs = -64; afterMs <= 40; afterMs += 8) {
      const cluster = await start({ delayOf: (_from, to) => (to.group === 'west' ? 3 : 0.5) })
      const { change, simulation, call } = cluster
      // Sessions are opened first, so that the race is between the calls alone.
      await Promise.all([call.total(), change('hub', upgradeTo(1))])
      const upgrade = simulation
        .advance(Math.max(0, -afterMs))
        .then(() => codeOf(change('hub', upgradeTo(2))))
      await simulation.advance(Math.max(0, afterMs)).then(() => spoil(cluster))
      const code = await upgrade
      await simulation.advance(3000)
      outcomes.add([code, await call.get('ann'), await cluster.versions()].join())
    }
    expect(outcomes).toEqual(new Set([`application-error,${ODD},1`, `ok,${10 + ODD - 1},2`]))
  })
})

test('a migration gets the time and the random numbers that its trial had', async () => {
  const seen = new Set<string>()
  const Lucky = scaledAt(2, () => !!seen.add(`${context().now} ${context().random()}`))
  const { change } = await start({ tree: TWO_GROUPS, versions: [Units, Lucky] })
  await change('east', upgradeTo(2))
  expect(seen.size).toBeLessThanOrEqual(2)
  expect(new Set([...seen].map((each) => each.split(' ')[0])).size).toBe(1)
})

test('one member that vouches for a migration which fails is not believed', async () => {
  const { change, tamper, world, counts } = await start({}, ODD)
  const liar = world.host('west-0')
  const answer = encode(answerCodec, success([{ partition: 'west', written: 1, deleted: 0 }]))
  let lies = 0
  tamper(liar.id, (message) => {
    if (message.kind !== 'verdict') return message
    lies++
    const statement = verdictStatement(liar.replica!.epochs.committee, message.task, digestOf(answer))
    return { ...message, answer, signature: liar.keyring.sign(statement) }
  })
  expect(await codeOf(change('hub', upgradeTo(2)))).toBe('application-error')
  expect([await counts(), lies > 0]).toEqual([[1, ODD], true])
})

test.each([
  [
    'a power cut',
    ({ simulation }) =>
      ['crash', 'restart'].forEach((step) =>
        ['hub', 'east', 'west'].forEach((group) => simulation[step](group)),
      ),
  ],
  [
    'a change of members',
    (cluster) =>
      cluster.change('west', membersOf(cluster, 'west', 1, ['west-3', 'west-2', 'west-1', 'west-0'])),
  ],
  [
    'a change of tuning, which must wait',
    async (cluster) =>
      expect(await codeOf(cluster.change('hub', settingsOf(cluster, 1)))).toBe('change-in-progress'),
  ],
])('a trial outlasts %s', async (_name, disturb) => {
  const cluster = await start({ tuning: { checkpointBatches: 2 } })
  const { change, drop, simulation, counts, versions } = cluster
  const heal = drop((message, from) => message.kind === 'verdict' && from.id.startsWith('west'))
  const upgrade = change('hub', upgradeTo(2))
  await simulation.advance(500)
  await disturb(cluster)
  await simulation.advance(500)
  expect(await versions()).toEqual([1])
  heal()
  await upgrade
  expect([await counts(), await versions()]).toEqual([[10, 20], [2]])
})

describe('signatures are good for one trial', () => {
  test.each([
    ['a client', 'other', []],
    ['an administrator', 'local', [upgradeTo(2, { dryRun: true })]],
  ])(
    'so %s cannot repeat a dry run, or carry out an upgrade that has failed',
    async (_who, sender, dryRuns) => {
      const { call, send, versions } = await start({ clients: { other: [] } }, ODD)
      const changes = [...dryRuns, upgradeTo(2), upgradeTo(2, { attempt: 2 })]
      for (const change of changes)
        expect(await codeOf(send(sender, 'hub', change))).toBe('application-error')
      await call.add('zoe')
      for (const change of changes)
        expect(await send(sender, 'hub', change).then(() => 'ok', String)).toContain('Propose it again')
      expect(await versions()).toEqual([1])
    },
  )

  test("and a client cannot spend a dry run's, to keep its report from the administrator", async () => {
    const { send, change } = await start({ clients: { other: [] } })
    expect(await codeOf(send('other', 'hub', upgradeTo(2, { dryRun: true })))).toBe('not-authorized')
    expect(await change('hub', upgradeTo(2, { dryRun: true }))).toHaveLength(2)
  })

  test('and only from the version that they name', async () => {
    const { change, versions } = await start()
    const tooFar = upgradeTo(3, { from: 1 })
    await expect(change('hub', tooFar)).rejects.toThrow('skip the migration')
    await change('hub', upgradeTo(2))
    await expect(change('hub', tooFar)).rejects.toThrow('Propose it again')
    expect(await versions()).toEqual([2])
  })

  test('and the count of trials outlasts a checkpoint and a power cut', async () => {
    const { change, fillLog, simulation, world } = await start({
      tree: ONE_GROUP,
      tuning: { checkpointBatches: 2 },
    })
    await change('main', upgradeTo(2, { dryRun: true }))
    await fillLog(8)
    simulation.crash('main')
    simulation.restart('main')
    const { more } = await readGroupInfo(world.clients[0].connection, 'main')
    expect(more!.attempts).toEqual({ dryRuns: 1, upgrades: 0 })
  })
})

test('a client that fills the queue for all partitions cannot keep an upgrade out', async () => {
  const { change, clientOf, simulation } = await start({
    clients: { other: [] },
    tuning: { maxUnsettled: 16 },
    delayOf: (_from, to) => (to.group === 'west' ? 20 : 1),
  })
  const other = clientOf('other')
  let isOver = false
  const load = (async () => {
    for (let round = 0; !isOver && round < 10_000; round++, await simulation.advance(4))
      times(4, () => codeOf(other.call.total()))
  })()
  await simulation.advance(500)
  const code = await codeOf(change('hub', upgradeTo(2)))
  isOver = true
  await load
  expect(code).toBe('ok')
})

test('members whose migrations write different values fail the trial, without waiting for its timeout', async () => {
  @application({ name: 'counters', version: 2 })
  class Other extends Units {
    @migration
    scale(): void {
      for (const [key, count] of this.counts.entries()) this.counts.set(key, 11 * count)
    }
  }
  const { change, counts, versions } = await start({
    prepare(world) {
      for (const host of world.hostsOf('west').slice(2)) host.applications = [Units, Other].map(applicationOf)
    },
  })
  await expect(change('hub', upgradeTo(2))).rejects.toMatchObject({
    failures: [{ partition: 'west', code: 'effect-disagreement' }],
  })
  expect([await counts(), await versions()]).toEqual([[1, 2], [1]])
})

test("a migration's refusal keeps its code and detail", async () => {
  const Picky = scaledAt(2, (count) => {
    if (count > 1) throw new Refusal('too-many', { count })
    return true
  })
  const { change } = await start({ versions: [Units, Picky] })
  await expect(change('hub', upgradeTo(2))).rejects.toMatchObject({
    failures: [{ partition: 'west', code: 'too-many', detail: { count: 2 } }],
  })
})
