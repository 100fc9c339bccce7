import { describe, expect, test, vi } from 'vitest'
import { askGroup, changeSettings, readGroupInfo } from '../../client/index.js'
import { decode } from '../../codec/index.js'
import { systemKey } from '../../machine/keys.js'
import { groupInfoCodec, MARK_BYTES, RESERVED } from '../../wire/index.js'
import { codeOf, Counters, HUB, membersOf, settingsOf, startCluster, times, TWO_GROUPS } from './support.js'

type Cluster = ReturnType<typeof startCluster<typeof Counters>>

/** Resolves once the settings are in force in every group. */
function apply({ world, simulation }: Cluster, change: ReturnType<typeof settingsOf>) {
  const host = { connection: world.clients[0].connection, timeoutMs: 30_000, sleep: simulation.advance }
  return changeSettings(host, world.signed(change), change.settings.serial)
}

const inForceAt = ({ world }: Cluster, id: string) => world.host(id).replica!.context.settings
const serves = (cluster: Cluster, id: string, epoch: number) =>
  cluster.until(
    `${id} serves`,
    () => cluster.reportOf(id).phase === 'serving' && cluster.reportOf(id).epoch === epoch,
  )

describe('the raise', () => {
  test('reaches every group under load, each with a new epoch, and loses no call', async () => {
    const cluster = startCluster(Counters, { tree: HUB, level: 1 })
    const { call, simulation, world, reportOf } = cluster
    await call.add('ann', 100)
    expect(world.hosts.map(({ id }) => reportOf(id).protocol)).toEqual(times(12, () => 1))
    const raised = apply(cluster, settingsOf(cluster, 1))
    const moves = []
    for (let n = 0; n < 40; n++, await simulation.advance(1)) moves.push(call.move('ann', 'zoe', 1))
    await Promise.all([raised, ...moves])
    await simulation.advance(500)
    expect([await call.get('ann'), await call.get('zoe')]).toEqual([60, 40])
    for (const { id } of world.hosts) expect(reportOf(id)).toMatchObject({ protocol: 2, epoch: 1 })
  })

  test('waits for a group that is down, which takes it when it is back', async () => {
    const cluster = startCluster(Counters, { tree: TWO_GROUPS, level: 1 })
    const { call, simulation, change, reportOf } = cluster
    await call.add('zoe')
    simulation.crash('west')
    await change('east', settingsOf(cluster, 1))
    expect(await call.add('ann')).toBe(1)
    simulation.restart('west')
    await call.move('zoe', 'ann', 1)
    await serves(cluster, 'west-0', 1)
    expect(reportOf('west-0').protocol).toBe(2)
  })

  test.each(times(12, (n) => 1 + 2 * n))('survives a power cut %i ms into it', async (afterMs) => {
    const cluster = startCluster(Counters, { tree: TWO_GROUPS, level: 1, seed: afterMs })
    const { call, simulation, world } = cluster
    await call.add('ann', 5)
    const raised = apply(cluster, settingsOf(cluster, 1, { maxUnsettled: 7 }))
    await simulation.advance(afterMs)
    for (const step of ['crash', 'restart']) for (const group of ['east', 'west']) simulation[step](group)
    await raised
    await call.move('ann', 'zoe', 5)
    for (const { id } of world.hosts) await serves(cluster, id, 1)
    for (const { id } of world.hosts)
      expect(inForceAt(cluster, id)).toMatchObject({ level: 2, tuning: { maxUnsettled: 7 } })
  })

  test('fails a backup that it overtakes, whose cuts may be of both levels', async () => {
    const cluster = startCluster(Counters, {
      tree: HUB,
      level: 1,
      delayOf: (from, to) => (from.group === 'west' && to.group === 'hub' ? 400 : 1),
    })
    const { world, simulation, call } = cluster
    await call.move('ann', 'zoe', 0)
    const backup = codeOf(
      askGroup(world.clients[0].connection, 'hub', RESERVED.backup, new Uint8Array(16), {}),
    )
    await simulation.advance(50)
    await cluster.change('hub', settingsOf(cluster, 1))
    expect(await backup).toBe('backup-unsettled')
  })

  test('replays what came before it with the tuning of that time, whatever the file has come to say', async () => {
    const cluster = startCluster(Counters, { level: 1, tuning: { checkpointBatches: 64 } })
    const { world, simulation, fillLog } = cluster
    await fillLog(10)
    const host = world.host('main-3')
    simulation.crash(host.id)
    host.cluster = { ...world.cluster, tuning: { ...world.cluster.tuning, checkpointBatches: 4 } }
    simulation.restart(host.id)
    await fillLog(10)
    await cluster.until('it has caught up', () => host.replica!.applier.position >= 20)
    expect(host.replica!.applier.savedPosition).toBe(0)
  })
})

describe('at level 1, as under release 0.1.0,', () => {
  test('a later kind of change is junk unless it raises the level', async () => {
    const cluster = startCluster(Counters, { level: 1, clients: { other: [] } })
    const upgrade = {
      kind: 'custom-upgrade',
      version: 2,
      from: 1,
      attempt: 1,
      dryRun: true,
      skip: false,
      timeoutMs: 5,
    } as const
    const tune = settingsOf(cluster, 1, { readTimeoutMs: 700 })
    const attempts = [
      cluster.change('main', settingsOf(cluster, 1), ['other']),
      cluster.change('main', { ...tune, settings: { ...tune.settings, level: 1 } }),
      cluster.change('main', settingsOf(cluster, 2)),
      cluster.change('main', settingsOf(cluster, 1, { checkpointBatches: 1 })),
      cluster.change('main', upgrade),
    ]
    for (const { reason } of await Promise.allSettled(attempts))
      expect(reason).toMatchObject({ code: 'invalid-change', message: 'The change is malformed.' })
  })

  test('the state and the answers hold no settings', async () => {
    const cluster = startCluster(Counters, { level: 1, tuning: { checkpointBatches: 4 } })
    await cluster.fillLog(8)
    await cluster.simulation.advance(300)
    expect(await readGroupInfo(cluster.world.clients[0].connection, 'main')).not.toHaveProperty('more')
    const saved = cluster.world.host('main-0').replica!.applier.state.savedView()
    expect([saved.get(systemKey('directory')) !== undefined, saved.get(systemKey('settings'))]).toEqual([
      true,
      undefined,
    ])
  })
})

test('at level 2, a client of level 1 is answered in its own format, or told that it is too old', async () => {
  const { connection } = startCluster(Counters).world.clients[0]
  const info = await askGroup(connection, 'main', RESERVED.info, new Uint8Array(), {})
  expect(decode(groupInfoCodec, info as Uint8Array)).not.toHaveProperty('more')
  expect((await readGroupInfo(connection, 'main')).more).toMatchObject({ settings: { level: 2 } })
  const mark = new Uint8Array(MARK_BYTES / 2)
  expect(await codeOf(askGroup(connection, 'main', RESERVED.backup, mark, {}))).toBe('release-too-old')
})

describe('new tuning', () => {
  test('changes how long a read waits, and how often every group takes a checkpoint', async () => {
    const cluster = startCluster(Counters, { tree: TWO_GROUPS })
    const { call, simulation, fillLog, reportOf } = cluster
    await apply(cluster, settingsOf(cluster, 1, { readTimeoutMs: 20_000, checkpointBatches: 4 }))
    await fillLog(20, 'zoe')
    await simulation.advance(300)
    expect(reportOf('west-0').executed - reportOf('west-0').stable).toBeLessThan(4)
    simulation.crash('west')
    const total = call.total()
    await simulation.advance(10_000)
    simulation.restart('west')
    expect(await total).toBe(0)
  })

  test('is refused unless it is signed, next in turn, at the root and workable', async () => {
    const cluster = startCluster(Counters, { tree: TWO_GROUPS, clients: { other: [] } })
    const { change } = cluster
    const first = settingsOf(cluster, 1, { readTimeoutMs: 700 })
    const second = settingsOf(cluster, 2, { readTimeoutMs: 800 })
    expect(await codeOf(change('east', first, ['other']))).toBe('not-authorized')
    await expect(change('west', first)).rejects.toThrow('enters at the root')
    await expect(change('east', second)).rejects.toThrow('Propose it again')
    await expect(change('east', settingsOf(cluster, 1, { checkpointBatches: 1 }))).rejects.toThrow(
      'from 2 to 4096',
    )
    await expect(change('east', { ...first, settings: { ...first.settings, level: 1 } })).rejects.toThrow(
      'cannot be lowered',
    )
    expect([await change('east', first), await change('east', first)]).toEqual(['applied', 'already applied'])
    await apply(cluster, second)
    await expect(change('east', first)).rejects.toThrow('Propose it again')
    expect(inForceAt(cluster, 'west-1')!.tuning.readTimeoutMs).toBe(800)
  })

  test('never makes a view change too large to send, whichever of it and the group grows', async () => {
    const ids = times(49, (n) => `main-${n}`)
    const large = startCluster(Counters, { tree: { main: { f: 16 } } })
    await expect(large.change('main', settingsOf(large, 1, { checkpointBatches: 4096 }))).rejects.toThrow(
      'too large to send',
    )
    const small = startCluster(Counters, { tuning: { checkpointBatches: 4096 } })
    await expect(small.change('main', membersOf(small, 'main', 1, ids, 16))).rejects.toThrow(
      'too large to send',
    )
  })

  test('cannot make sessions too short to undo it, though a raise keeps what the cluster had', async () => {
    const cluster = startCluster(Counters, { level: 1, tuning: { sessionTimeoutMs: 30_000 } })
    await apply(cluster, settingsOf(cluster, 1))
    const shorter = settingsOf(cluster, 2, { sessionTimeoutMs: 1000 })
    await expect(cluster.change('main', shorter)).rejects.toThrow('cannot be lowered below 60000')
  })

  test('can be undone if its view timeout is far below the round trip', async () => {
    const cluster = startCluster(Counters, {
      delayOf: (_from, _to, random) => 400 * (1 + random.next() / 10),
    })
    await cluster.change('main', settingsOf(cluster, 1, { viewTimeoutMs: 100 }))
    await cluster.simulation.advance(5000)
    const host = {
      connection: cluster.world.addClient().connection,
      timeoutMs: 60_000,
      sleep: cluster.simulation.advance,
    }
    await changeSettings(host, cluster.world.signed(settingsOf(cluster, 2)), 2)
    expect(inForceAt(cluster, 'main-0')!.tuning.viewTimeoutMs).toBe(1000)
  })

  test('does not leave the group waiting for a first primary that is down', async () => {
    const cluster = startCluster(Counters)
    const { simulation, client } = cluster
    simulation.crash('main-0')
    await cluster.call.add('ann')
    const startedMs = simulation.elapsedMs
    await cluster.change('main', settingsOf(cluster, 1, { viewTimeoutMs: 60_000 }))
    await client.with({ timeoutMs: 120_000 }).call.add('ann')
    expect(simulation.elapsedMs - startedMs).toBeLessThan(5000)
  })

  test('that overtakes a change of members leaves that refused, even if it keeps the keys', async () => {
    const cluster = startCluster(Counters)
    const move = membersOf(cluster, 'main', 1, ['main-0', 'main-1', 'main-2', 'main-3'])
    move.replicas[3].address = 'elsewhere'
    await apply(cluster, settingsOf(cluster, 1, { readTimeoutMs: 700 }))
    await expect(cluster.change('main', move)).rejects.toThrow('Propose it again')
  })

  test('is reported as made, and not yet in effect, while a group is down', async () => {
    const cluster = startCluster(Counters, { tree: TWO_GROUPS })
    cluster.simulation.crash('west')
    await expect(apply(cluster, settingsOf(cluster, 1, { readTimeoutMs: 700 }))).rejects.toThrow(
      'has been made, but has yet to take effect in west',
    )
  })

  test('waits for a change of members to be complete', async () => {
    const cluster = startCluster(Counters)
    const { change, world, simulation, reportOf } = cluster
    const withheld = world.hosts.map(({ replica }) =>
      vi.spyOn(replica!.epochs as never, 'submit').mockReturnValue(undefined as never),
    )
    await change('main', membersOf(cluster, 'main', 1, ['main-1', 'main-0', 'main-2', 'main-3']))
    await change('main', settingsOf(cluster, 1, { checkpointBatches: 4 }))
    await simulation.advance(1000)
    expect(reportOf('main-2').epoch).toBe(1)
    for (const spy of withheld) spy.mockRestore()
    await serves(cluster, 'main-2', 2)
    expect(await cluster.call.add('ann')).toBe(1)
  })
})

describe.each([
  ['a raise', 1, 1],
  ['a change of tuning', 2, 1],
  ['a start at level 1', 1, 0],
  ['a start at level 2', 2, 0],
])('after %s, the settings are learnt from the group, and not from one liar,', (_name, level, epoch) => {
  async function start() {
    const cluster = startCluster(Counters, { level, tuning: { checkpointBatches: 8 } })
    await cluster.call.add('ann')
    if (epoch > 0) await apply(cluster, settingsOf(cluster, 1, { checkpointBatches: 5 }))
    const lie = settingsOf(cluster, epoch, { checkpointBatches: 3 }).settings
    cluster.tamper('main-1', (message) =>
      message.kind === 'consensus' ? { ...message, settings: lie } : message,
    )
    return cluster
  }

  /** The liar is heard first. */
  async function expectLearns(cluster: Cluster, id: string, inEpoch: number) {
    const heal = cluster.drop(
      (message, from, to) => to.id === id && from.id !== 'main-1' && message.kind === 'consensus',
    )
    cluster.world.host(id).start()
    await cluster.simulation.advance(1500)
    heal()
    await cluster.fillLog(20)
    await serves(cluster, id, inEpoch)
    expect(inForceAt(cluster, id)).toEqual(inForceAt(cluster, 'main-0'))
    cluster.simulation.crash('main-2')
    expect(await cluster.call.add('ann')).toBe(2)
  }

  test('by a replica that has lost its disk', async () => {
    const cluster = await start()
    cluster.world.host('main-3').wipe()
    await expectLearns(cluster, 'main-3', epoch)
  })

  test('by a newcomer', async () => {
    const cluster = await start()
    cluster.ledger.watch(cluster.world.addHost('new', 'main'))
    await cluster.change('main', membersOf(cluster, 'main', epoch + 1, ['main-0', 'main-1', 'main-2', 'new']))
    await expectLearns(cluster, 'new', epoch + 1)
  })
})

test('a founder that was once started alone with a mistyped tuning takes that of its mended file', async () => {
  const cluster = startCluster(Counters, {
    prepare(world) {
      const tuning = { ...world.cluster.tuning, viewTimeoutMs: 10_000, checkpointBatches: 7 }
      world.host('main-3').cluster = { ...world.cluster, tuning }
      // The real transport refuses it, which the simulated one does not.
      world.network.block((from, to) => from.id === 'main-3' || to.id === 'main-3')
    },
  })
  const { world, simulation } = cluster
  await simulation.advance(500)
  world.host('main-3').disks.log.settle()
  simulation.crash('main-3')
  world.host('main-3').cluster = world.cluster
  simulation.restart('main-3')
  expect(inForceAt(cluster, 'main-3')).toEqual(inForceAt(cluster, 'main-0'))
})

test('a replica stops, and says why, when the cluster moves to a level that it lacks', async () => {
  const cluster = startCluster(Counters)
  const { world, simulation } = cluster
  world.onFatal = () => {}
  const change = settingsOf(cluster, 1)
  void codeOf(cluster.change('main', { ...change, settings: { ...change.settings, level: 3 } }))
  await simulation.advance(300)
  expect(world.host('main-0').fatal).toMatchObject({ code: 'release-too-old' })
})
