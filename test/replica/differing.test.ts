import { expect, test } from 'vitest'
import { toHex } from '../../codec/index.js'
import { codeOf, times, TWO_GROUPS } from './support.js'
import { outcomeOf, startTroubled } from './troubled.js'

const HALF = ['main-2', 'main-3']

function startStraying(strays: string[], setup: Parameters<typeof startTroubled>[0] = {}) {
  const cluster = startTroubled(setup)
  for (const id of strays) cluster.ledger.forget(cluster.world.host(id))
  return cluster
}

test('two against two, every replica names the position, the command and the others within 2 s', async () => {
  const { call, simulation, reportOf, lines, stalls } = startStraying(HALF)
  await Promise.all([call.add('a'), call.stray('s', HALF), call.add('b')])
  const position = reportOf('main-0').decided
  await simulation.advance(2000)
  expect(stalls()).toEqual(times(4, () => 'diverged'))
  for (const id of simulation.replicas) {
    const others = HALF.includes(id) ? 'main-0, main-1' : 'main-2, main-3'
    const message = `At position ${position}, stray wrote other values here than at ${others}`
    expect(reportOf(id).stall!.message).toBe(message)
    expect(lines).toContainEqual(expect.objectContaining({ replica: id, event: 'outcomes-differ', message }))
  }
})

test.each([
  ['main-0', 'usual', 2],
  ['main-2', 'odd', 2],
  ['main-0', 'usual', 1],
])(
  'the state of %s can be adopted, with its value %s and every other write, at level %i',
  async (id, value, level) => {
    const cluster = startStraying(HALF, { level, tuning: { checkpointBatches: 16 } })
    const { call, patient, simulation, until, reportOf, rule, adopting, converged, stalls } = cluster
    await call.add('before')
    await call.stray('s', HALF)
    const writes = times(5, (n) => outcomeOf(patient.add(`after ${n}`)))
    if (level === 1) await cluster.fillLog(16)
    await until('all are stalled', () => stalls().every(Boolean) && reportOf(id).unstable !== undefined)
    const waiting = outcomeOf(patient.add('waiting'))
    await simulation.advance(1000)
    // Nothing more is built on a state that may have to be given up.
    expect(waiting.code).toBe(level === 1 ? 'ok' : undefined)
    rule(adopting(id))
    await converged()
    expect(await Promise.all([...writes, waiting].map(({ done }) => done))).toEqual(times(6, () => 'ok'))
    simulation.crash('main')
    simulation.restart('main')
    expect([await call.blob('s'), await call.total()]).toEqual([value, 7])
  },
)

test('a ruling counts only while the group is stalled', async () => {
  const { call, rule, simulation, counted } = startTroubled()
  await call.add('a')
  rule({ kind: 'adopt', group: 'main', epoch: 0, position: 1, summary: Uint8Array.of(1) })
  await simulation.advance(1000)
  expect([counted('ruling-obeyed'), await call.add('a')]).toEqual([0, 2])
})

test('the log takes no ruling', async () => {
  const { change } = startTroubled()
  expect(await codeOf(change('main', { kind: 'void', group: 'main', epoch: 0, position: 1, id: 1 }))).toBe(
    'invalid-change',
  )
})

test('one against three repairs itself in an idle group, and the others go on serving', async () => {
  const { call, simulation, until, world, lines, reportOf } = startStraying(['west-1'], {
    tree: TWO_GROUPS,
    tuning: { checkpointBatches: 64 },
  })
  await call.stray('z', ['west-1'])
  await until('it has fetched the state', () => world.host('west-1').counters['transfer-finished'] === 1)
  expect(lines.filter(({ event }) => event === 'stalled')).toMatchObject([
    { replica: 'west-1', reason: 'diverged' },
  ])
  simulation.crash('west-0')
  expect([await call.blob('z'), reportOf('west-2').differences]).toEqual(['usual', []])
})

test('one against three is repaired in an idle group, although the primary ignores it', async () => {
  const { call, drop, simulation, world } = startStraying(['main-1'], { tuning: { checkpointBatches: 64 } })
  drop(
    (message, from) =>
      from.id === 'main-1' && message.kind === 'consensus' && message.message.kind === 'forward',
  )
  await call.stray('z', ['main-1'])
  await simulation.advance(8000)
  expect(world.host('main-1').counters['transfer-finished']).toBe(1)
})

test('a replica whose checkpoints fall elsewhere finds out too', async () => {
  const { call, world, fillLog, converged } = startStraying(['main-1'], {
    level: 1,
    tuning: { checkpointBatches: 48, checkpointBytes: 100_000 },
  })
  await call.stray('s', ['main-1'], 200_000)
  await fillLog(50)
  await converged()
  expect(world.host('main-1').counters['state-diverged']).toBe(1)
})

test('results that differ are named, and stop nothing', async () => {
  const { client, call, simulation, stalls, reportOf } = startStraying(HALF)
  await client.with({ fastReads: false }).call.isAmong(HALF)
  await simulation.advance(2000)
  expect(reportOf('main-0').differences).toMatchObject(
    HALF.map((replica) => ({ replica, command: 'isAmong', inWrites: false })),
  )
  expect([stalls().filter(Boolean), await call.add('a')]).toEqual([[], 1])
})

test('one member that lies about its outcomes stalls nobody', async () => {
  const { call, simulation, tamper, stalls, reportOf, world } = startTroubled()
  tamper('main-3', (message) =>
    message.kind === 'outcomes'
      ? { ...message, sums: message.sums.map((byte) => ~byte).subarray(1) }
      : message,
  )
  await call.add('a')
  await call.add('a')
  await simulation.advance(4000)
  expect(reportOf('main-0').differences).toMatchObject([{ replica: 'main-3' }])
  expect(reportOf('main-0').decided).toBeLessThan(10)
  // It gets the group to go on to a checkpoint, which leaves nothing to lie about.
  await simulation.advance(20_000)
  expect(world.host('main-0').counters['checkpoint-saved']).toBe(1)
  expect([stalls().filter(Boolean), await call.add('a')]).toEqual([[], 3])
})

test('two rulings do not make two states stable at one position', async () => {
  const cluster = startTroubled({ tuning: { checkpointBatches: 16 } })
  const { call, world, simulation, drop, until, rule, adopting, reportOf, ledger } = cluster
  for (const host of world.hosts) ledger.forget(host)
  await call.stray('s', ['main-2', 'main-3'])
  await until('all have a checkpoint', () => simulation.replicas.every((id) => reportOf(id).unstable))
  const [first, second] = [adopting('main-0'), adopting('main-2')]
  // The first ruling seems to have failed, since only main-0 gets the votes.
  const mend = drop(
    (message, _from, to) =>
      message.kind === 'consensus' &&
      ['checkpoint', 'stable'].includes(message.message.kind) &&
      to.id !== 'main-0',
  )
  const hearMain0 = drop((_message, from) => from.id === 'main-0')
  rule(first)
  await simulation.advance(1000)
  rule(second)
  await simulation.advance(100)
  mend()
  await simulation.advance(2000)
  hearMain0()
  await simulation.advance(20_000)
  const stable = world.hosts.map(({ replica }) => replica!.epochs.consensus!.stable!)
  const named = new Set(stable.map(({ position, summary }) => `${position} ${toHex(summary)}`))
  expect([...named], `stalls: ${cluster.stalls()}`).toHaveLength(1)
})
