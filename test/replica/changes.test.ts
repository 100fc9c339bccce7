import { expect, test } from 'vitest'
import { application, command, migration, multicast, range, table } from '../../partitions/index.js'
import { accessOf } from '../../wire/index.js'
import { codeOf, Counters, HUB, membersOf, startCluster, times, TWO_GROUPS } from './support.js'

/** Replaces one replica after another, and shuts each old one down for good. */
async function replaceAll(cluster, group: string) {
  const { world, ledger, change, until, reportOf } = cluster
  const ids = times(4, (n) => `${group}-${n}`)
  for (let n = 0; n < 4; n++) {
    const newcomer = world.addHost((ids[n] = `${group}-new${n}`), group)
    ledger.watch(newcomer)
    newcomer.start()
    await change(group, membersOf(cluster, group, n + 1, ids))
    await until(
      `${newcomer.id} serves`,
      () => reportOf(newcomer.id).phase === 'serving' && !newcomer.replica.applier.machine.directory.previous,
    )
    if (n < 3) continue
    for (let old = 0; old < 4; old++) world.host(`${group}-${old}`).wipe()
  }
}

test('a whole group is replaced while its neighbour is down, and their channel carries on', async () => {
  const cluster = startCluster(Counters, { tree: TWO_GROUPS })
  const { call, simulation, clientOf } = cluster
  await call.add('ann', 10)
  simulation.crash('west')
  const waiting = call.move('ann', 'zoe', 3)
  await simulation.advance(100)
  await replaceAll(cluster, 'east')
  simulation.restart('west')
  await waiting
  // This client's file lists none of east's replicas. It learns of them from west.
  expect([await clientOf('local').call.add('ann'), await call.get('zoe')]).toEqual([8, 3])
})

test('the keys of removed replicas count for nothing, with a neighbour or with a client', async () => {
  const cluster = startCluster(Counters, { tree: TWO_GROUPS })
  const { call, world, simulation, reportOf } = cluster
  await call.add('ann', 10)
  await replaceAll(cluster, 'east')
  await call.move('ann', 'zoe', 1)
  await simulation.advance(500)
  const before = reportOf('west-0').channels[0].received
  // All four old keys start a history of their own, under the old epoch.
  const rebels = times(4, (n) => world.addHost(`rebel-${n}`, 'east', `east-${n}`))
  world.network.block((from, to) => rebels.includes(to) && !rebels.includes(from) && from.id !== 'local#1')
  for (const rebel of rebels) rebel.start()
  world.network.block((from, to) => to.id === 'local#1' && !rebels.includes(from))
  const fooled = cluster.clientOf('local').with({ timeoutMs: 3000 })
  for (let n = 0; n <= before + 1; n++) {
    void codeOf(fooled.call.addEach(['ann', 'zoe']))
    await simulation.advance(100)
  }
  await simulation.advance(3000)
  expect(rebels[0].replica!.report().channels[0].sent).toBeGreaterThan(before)
  expect(reportOf('west-0').channels[0].received).toBe(before)
  expect([await call.get('ann'), await call.get('zoe')]).toEqual([9, 1])
})

test('f rises under load, and the group then survives two crashes', async () => {
  const cluster = startCluster(Counters)
  const { call, world, simulation, change, until, reportOf } = cluster
  const ids = times(7, (n) => `main-${n}`)
  for (const id of ids.slice(4)) world.addHost(id, 'main').start()
  const load = Promise.all(
    times(4, async () => {
      for (let n = 0; n < 20; n++) await call.add('ann')
    }),
  )
  await change('main', membersOf(cluster, 'main', 1, ids, 2))
  await load
  await until('all serve', () => ids.every((id) => reportOf(id).phase === 'serving'))
  for (const id of ['main-0', 'main-1']) simulation.crash(id)
  expect(await call.add('ann')).toBe(81)
})

test('a change needs the threshold of administrators, and cannot be replayed or undersized', async () => {
  const cluster = startCluster(Counters, { clients: { ann: [], bob: [] } })
  const { change, world } = cluster
  const keyOf = (name: string) => world.keyringOf(`client ${name}`).publicKey
  const access = {
    ...accessOf(world.cluster),
    serial: 1,
    threshold: 2,
    administrators: ['ann', 'bob'].map(keyOf),
  }
  expect(await codeOf(change('main', { kind: 'access', access }, ['ann']))).toBe('not-authorized')
  await change('main', { kind: 'access', access })
  const next = { kind: 'access' as const, access: { ...access, serial: 2, threshold: 1 } }
  for (const signers of [['local'], ['ann'], ['ann', 'ann'], ['ann', 'local']]) {
    expect(await codeOf(change('main', next, signers)), String(signers)).toBe('not-authorized')
  }
  await change('main', next, ['bob', 'ann'])
  expect(await codeOf(change('main', { kind: 'access', access }, ['ann', 'bob']))).toBe('invalid-change')
  expect(
    await codeOf(change('main', membersOf(cluster, 'main', 1, ['main-0', 'main-1', 'main-2']), ['ann'])),
  ).toBe('invalid-change')
})

test('a client is admitted and revoked while the cluster runs', async () => {
  const { change, world, clientOf } = startCluster(Counters)
  const access = accessOf(world.cluster)
  const ann = { name: 'ann', key: world.keyringOf('client ann').publicKey, roles: ['auditor'] }
  await change('main', {
    kind: 'access',
    access: { ...access, serial: 1, clients: [...access.clients, ann] },
  })
  const client = clientOf('ann').with({ timeoutMs: 2000 })
  expect([await client.call.whoAmI(), await client.call.add('a')]).toEqual(['ann', 1])
  await change('main', { kind: 'access', access: { ...access, serial: 2 } })
  expect(await codeOf(client.call.add('a'))).not.toBe('ok')
  expect(await clientOf('local').call.get('a')).toBe(1)
})

function stamperAt(version: number) {
  @application({ name: 'stamper', version })
  class Stamper {
    stamps = table<number>('stamps')

    @multicast({ writes: (n) => [`a${n}`, `z${n}`], reduce: (parts) => parts.flat() })
    stamp(_n: number): number[] {
      return [version]
    }

    @command({ writes: (key) => [key] })
    swap(key: string, value: number): number | undefined {
      const before = this.stamps.get(key)
      this.stamps.set(key, value)
      return before
    }

    @migration
    double(): void {
      for (const [key, value] of [...this.stamps.entries(range())]) this.stamps.set(key, 2 * value)
    }
  }
  return Stamper
}

test.each([
  ['two partitions', HUB, 'hub'],
  ['one partition under an auxiliary root', { hub: { auxiliary: true, children: { east: {} } } }, 'hub'],
  ['one group', { main: {} }, 'main'],
])('an upgrade of %s migrates once, and no command runs under two versions', async (_name, tree, root) => {
  const versions = [stamperAt(1), stamperAt(2)]
  const { call, change, simulation } = startCluster(versions[0], { tree, versions })
  await Promise.all([call.swap('ann', 1), call.swap('zoe', 2)])
  const stamps = []
  let upgrade
  for (let n = 0; n < 30; n++) {
    stamps.push(call.stamp(n))
    if (n === 15) upgrade = change(root, { kind: 'upgrade', version: 2 })
    await simulation.advance(1)
  }
  await upgrade
  await change(root, { kind: 'upgrade', version: 2 })
  const seen = (await Promise.all(stamps)).map((each) => [...new Set(each)].join())
  expect([...new Set(seen)]).toEqual(['1', '2'])
  expect([await call.swap('ann', 0), await call.swap('zoe', 0)]).toEqual([2, 4])
})

test('a replica that lacks the new version stops and says so, and the others go on', async () => {
  const versions = [stamperAt(1), stamperAt(2)]
  const prepare = (world) => (world.host('main-3').applications = world.applications.slice(0, 1))
  const { call, change, world, simulation } = startCluster(versions[0], { versions, prepare })
  world.onFatal = () => {}
  await change('main', { kind: 'upgrade', version: 2 })
  await simulation.advance(100)
  expect(world.host('main-3').fatal).toMatchObject({ code: 'version-missing' })
  expect(await call.stamp(1)).toEqual([2])
})

test('a replica with a rotated key keeps its data, and votes again', async () => {
  const cluster = startCluster(Counters)
  const { call, change, world, simulation, ledger, until, reportOf } = cluster
  await call.add('ann')
  await change('main', membersOf(cluster, 'main', 1, ['main-0', 'main-1', 'main-2', 'rotated']))
  await simulation.advance(500)
  simulation.crash('main-3')
  const rotated = world.addHost('rotated', 'main')
  Object.assign(rotated.disks, world.host('main-3').disks)
  ledger.watch(rotated)
  rotated.start()
  await until('it serves', () => reportOf('rotated').phase === 'serving')
  simulation.crash('main-0')
  expect([await call.add('ann'), reportOf('rotated').counters['recovery-started']]).toEqual([2, undefined])
})

test('a peer that has no version in common is named in the log', async () => {
  const versions = [stamperAt(1), stamperAt(2)]
  const prepare = (world) =>
    world.hosts.forEach((host, place) => (host.applications = [world.applications[place === 3 ? 1 : 0]]))
  const { simulation, lines } = startCluster(versions[0], { versions, prepare })
  await simulation.advance(500)
  expect(lines).toContainEqual(
    expect.objectContaining({ replica: 'main-0', message: expect.stringContaining('main-3 runs version 2') }),
  )
})
