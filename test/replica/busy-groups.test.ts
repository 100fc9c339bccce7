/** A read or a backup waits for a partition that is at work, and not for one that is down. */
import { expect, test } from 'vitest'
import { cutBackup, cutBackupPatiently, findCut, promised } from '../../client/index.js'
import { encode } from '../../codec/index.js'
import { busyStatement } from '../../machine/index.js'
import { entryCodec, MARK_BYTES } from '../../wire/index.js'
import { codeOf, Counters, HUB, startCluster, times, TWO_GROUPS } from './support.js'
import { withBodiesOf } from './timed-threads.js'

const MARK = new Uint8Array(MARK_BYTES).fill(7)
const DEEP = {
  hub: { auxiliary: true, children: { east: {}, west: { from: 'm', children: { far: { from: 't' } } } } },
}
const tuning = { readTimeoutMs: 1000, checkpointBatches: 8 }
const delayOf = () => 2

test.each([
  ['enter where it does', HUB, 'ann', 2, 'ok'],
  ['enter below it', DEEP, 'zoe', 2, 'ok'],
  ['enter where it does, at level 1', HUB, 'ann', 1, 'partition-unavailable'],
])('a read and a backup behind a long line of transfers that %s', async (_, tree, from, level, outcome) => {
  const { call, clientOf, simulation, world } = startCluster(Counters, { tree, tuning, delayOf, level })
  // With so large a row, each transfer waits for the one before it.
  await Promise.all([call.add(from, 1000), call.fill(from, 70_000)])
  const moves = Promise.all(times(150, (n) => call.move(from, `pat${n}`, 1)))
  await simulation.advance(200)
  const startMs = simulation.elapsedMs
  const waiting = [clientOf('local').call.total(), cutBackup(world.clients[1].connection, MARK)]
  expect(await Promise.all(waiting.map(codeOf))).toEqual([outcome, outcome])
  await moves
  expect(simulation.elapsedMs - startMs).toBeGreaterThan(2 * tuning.readTimeoutMs)
})

test.each([
  ['a child', HUB, 'west'],
  ['a grandchild', DEEP, 'far'],
  ['the entry group', TWO_GROUPS, 'east'],
])('a scan that takes %s ten timeouts is waited for', async (_, tree, slow) => {
  let costMs = 1
  const prepare = withBodiesOf(({ group }) => (group === slow ? costMs : 0))
  const { call, simulation } = startCluster(Counters, { tree, tuning, prepare })
  await call.addEach(['ann', 'zoe'])
  costMs = 10_000
  expect(await call.total().catch(({ code }) => code)).toBe(2)
  expect(simulation.elapsedMs).toBeGreaterThan(10_000)
})

test.each([
  ['a busy partition has one member left', ['west-0', 'west-1', 'west-2'], 1500],
  ['one partition is down, once the other has done its part', ['east'], 4500],
])('a read is given up when %s', async (_, down, mostMs) => {
  let costMs = 1
  const prepare = withBodiesOf(({ group }) => (group === 'west' ? costMs : 0))
  const { call, simulation, world } = startCluster(Counters, { tree: HUB, tuning, prepare })
  await call.addEach(['ann', 'zoe'])
  costMs = 2000
  world.timeline.after(down.length > 1 ? 100 : 0, () => down.forEach((name) => simulation.crash(name)))
  expect(await codeOf(call.total())).toBe('partition-unavailable')
  expect(simulation.elapsedMs).toBeLessThan(mostMs)
})

test('one member cannot keep a read waiting for a partition that is down', async () => {
  const { call, simulation, world } = startCluster(Counters, { tree: HUB, tuning })
  await call.total()
  const liar = world.host('west-0')
  const { committee } = liar.replica.epochs
  simulation.crash('west')
  let outcome
  void codeOf(call.total()).then((code) => (outcome = code))
  for (let step = 0; step < 12; step++) {
    const time = world.epochMs + Math.floor(world.timeline.nowMs)
    const word = { signer: 0, time, signature: liar.keyring.sign(busyStatement(committee, time)) }
    const entries = [[word], [word, word], [word, { ...word, signer: 1 }]].map((words) =>
      encode(entryCodec, { kind: 'busy', from: 'west', epoch: 0, words }),
    )
    for (const bytes of entries)
      world.primaryOf('hub').replica.epochs.consensus.submit({ bytes, source: 'liar' })
    await simulation.advance(100)
  }
  expect(outcome).toBe('partition-unavailable')
})

test("one client's flood keeps out neither a backup nor another client", async () => {
  const { call, clientOf, simulation, world, drop } = startCluster(Counters, {
    tree: HUB,
    tuning: { maxUnsettled: 8 },
  })
  await call.add('ann', 100)
  const heal = drop(({ kind }, from) => kind === 'parcel' && from.id.startsWith('west'))
  const moves = times(20, () => codeOf(call.move('ann', 'zoe', 1)))
  await simulation.advance(100)
  const others = [clientOf('local').call.move('bob', 'yan', 0), cutBackup(world.clients[0].connection, MARK)]
  world.timeline.after(2000, heal)
  expect(await Promise.all(others.map(codeOf))).toEqual(['ok', 'ok'])
  expect(await Promise.all(moves)).toContain('overloaded')
})

test('a backup waits a minute for its checkpoint to be hashed, and not for a group that is down', async () => {
  const { call, simulation, world } = startCluster(Counters)
  await call.add('ann')
  const { connection } = world.clients[0]
  for (const { replica } of world.hosts) {
    const pacer = replica.applier['pacer']
    pacer.schedule = (slice) => {
      delete pacer.schedule
      world.timeline.after(60_000, () => pacer.schedule(slice))
    }
  }
  await promised((listener) => cutBackupPatiently(connection, MARK, listener))
  expect(await codeOf(promised((listener) => findCut(connection, 'main', MARK, listener)))).toBe('ok')
  expect(simulation.elapsedMs).toBeGreaterThan(60_000)

  for (const id of ['main-0', 'main-1']) simulation.crash(id)
  const startMs = simulation.elapsedMs
  const waits = [
    promised((listener) => cutBackupPatiently(connection, MARK, listener)),
    promised((listener) => findCut(connection, 'main', new Uint8Array(MARK_BYTES), listener)),
  ]
  expect(await Promise.all(waits.map(codeOf))).toEqual(['outcome-unknown', 'outcome-unknown'])
  expect(simulation.elapsedMs - startMs).toBeLessThan(21_000)
})

test('a backup waits its turn for longer than a call would', async () => {
  let costMs = 1
  const prepare = withBodiesOf(({ group }) => (group === 'west' ? costMs : 0))
  const { call, simulation, world } = startCluster(Counters, { tree: HUB, prepare })
  await call.add('zoe')
  costMs = 15_000
  const slow = [1, 2, 3].map(() => codeOf(call.add('zoe')))
  await simulation.advance(100)
  expect(
    await codeOf(promised((listener) => cutBackupPatiently(world.clients[0].connection, MARK, listener))),
  ).toBe('ok')
  expect(await slow[2]).toBe('outcome-unknown')
})
