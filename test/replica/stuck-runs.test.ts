import { describe, expect, test } from 'vitest'
import { MAX_LEVELS } from '../../byzcast/index.js'
import { application, migration, STUCK_CAUSES } from '../../partitions/index.js'
import { suffer } from '../../sim/world/index.js'
import { type Message, voidStatement } from '../../wire/index.js'
import { codeOf, HUB, settingsOf, times, TWO_GROUPS, upgradeTo } from './support.js'
import { afflicted, outcomeOf, startTroubled, Troubled } from './troubled.js'

const PLACES = [
  ['the main thread', 0],
  ['a worker', 2],
] as const
const withWorkers = (workers: number) => (world) => world.hosts.forEach((host) => (host.workers = workers))

describe.each(PLACES)('with every replica up, and bodies on %s', (_, workers) => {
  test.each(STUCK_CAUSES)('one that fails for %s changes nothing, and the group goes on', async (cause) => {
    const { call, simulation, converged, stalls, counted } = startTroubled({ prepare: withWorkers(workers) })
    await call.wreck(['a'])
    const startMs = simulation.elapsedMs
    const [bad, beside] = [codeOf(call.wreck(['a'], cause)), call.add('b')]
    expect([await bad, await beside, await call.get('a')]).toEqual(['did-not-finish', 1, 1])
    expect(simulation.elapsedMs - startMs).toBeLessThan(30_000)
    await converged()
    expect([stalls(), counted('run-voided')]).toEqual([times(4, () => undefined), 4])

    const deaths = counted('ended-by-code')
    simulation.crash('main')
    simulation.restart('main')
    expect([await call.wreck(['a']), await call.get('b')]).toEqual([2, 1])
    expect(counted('ended-by-code')).toBe(deaths)
  })
})

test('a command that has ended the replicas once does not do so again', async () => {
  const { call, counted, fillLog } = startTroubled()
  expect(await codeOf(call.wreck(['a'], 'crash'))).toBe('did-not-finish')
  await fillLog(200)
  expect(await codeOf(call.wreck(['a'], 'crash'))).toBe('did-not-finish')
  expect(counted('ended-by-code')).toBe(4)
})

test('several stuck bodies in one batch are each voided, and their neighbours kept', async () => {
  const { patient } = startTroubled({ prepare: withWorkers(2) })
  const calls = times(9, (n) =>
    codeOf(patient.wreck([`k${n}`], n % 3 === 1 ? STUCK_CAUSES[(n - 1) / 3] : undefined)),
  )
  expect((await Promise.all(calls)).map((code) => code === 'ok')).toEqual(times(9, (n) => n % 3 !== 1))
  expect(await patient.total()).toBe(6)
})

test.each(STUCK_CAUSES)('a fast read that fails for %s gets an error, and holds no key', async (cause) => {
  const { call, patient } = startTroubled()
  await call.wreckReading('a')
  expect(await codeOf(patient.wreckReading('a', cause))).toBe('did-not-finish')
  expect([await call.add('a'), await call.wreckReading('a')]).toEqual([1, 1])
})

test.each([
  ['a partition', TWO_GROUPS],
  ['an auxiliary group', HUB],
])('a command across partitions that gets stuck at %s changes none of them', async (_, tree) => {
  const { call } = startTroubled({ tree })
  expect(await codeOf(call.wreck(['a', 'z'], 'time'))).toBe('did-not-finish')
  expect([await call.wreck(['a', 'z']), await call.total()]).toEqual([1, 2])
})

test('a multicast loses only the share that got stuck', async () => {
  const { call } = startTroubled({ tree: HUB })
  const error = await call.wreckIn(['a', 'z'], 'west', 'memory').catch((error) => error)
  expect(error.failures).toMatchObject([{ partition: 'west', code: 'did-not-finish' }])
  expect([await call.get('a'), await call.get('z')]).toEqual([1, 0])
})

test.each(['time', 'crash'] as const)(
  'a declaration or a reducer that fails for %s is voided too',
  async (cause) => {
    const { call, patient } = startTroubled({ tree: TWO_GROUPS, tuning: { readTimeoutMs: 30_000 } })
    const [bad, beside] = [codeOf(call.wreckDeclaring('a', cause)), call.wreckDeclaring('b')]
    expect([await bad, await beside, await call.get('a')]).toEqual(['did-not-finish', 1, 0])
    expect(await codeOf(patient.wreckDeclaringRead('z', cause))).toBe('did-not-finish')
    expect(await codeOf(patient.wreckReducing(cause))).toBe('result-unavailable')
    expect(await call.total()).toBe(1)
  },
)

test('a stale read cannot end a replica again and again', async () => {
  const { client, counted } = startTroubled()
  const stale = client.with({ timeoutMs: 60_000 }).stale
  expect(await codeOf(stale.wreckDeclaringRead('a', 'crash'))).toBe('did-not-finish')
  expect(await codeOf(stale.wreckReading('a', 'crash'))).toBe('did-not-finish')
  expect(counted('ended-by-code')).toBeLessThanOrEqual(3 * 4)
})

test('a body that runs out of steps needs no void, and no restart runs it again', async () => {
  const { call, simulation, converged, counted, reportOf } = startTroubled()
  simulation.crash('main-3')
  await expect(call.runAway('a')).rejects.toMatchObject({
    code: 'out-of-steps',
    message: expect.stringMatching(/runAway took more than 50000 steps.*maxSteps/),
  })
  const { executed } = reportOf('main-0')
  simulation.restart('main-3')
  await converged(executed)
  expect([await call.get('a'), counted('run-voided')]).toEqual([0, 0])
})

describe('with a replica down', () => {
  async function stuckWithout(id: string) {
    const cluster = startTroubled()
    await cluster.call.add('a')
    cluster.simulation.crash(id)
    const bad = outcomeOf(cluster.patient.wreck(['a'], 'crash'))
    await cluster.simulation.advance(120_000)
    return { ...cluster, bad }
  }

  test('the others stay up, say why, promise nothing, and void it once it is back', async () => {
    const { bad, call, simulation, stalls, reportOf, counted, world } = await stuckWithout('main-3')
    expect([bad.code, stalls(), counted('ended-by-code')]).toEqual([
      undefined,
      times(3, () => 'stuck-body'),
      3,
    ])
    expect(reportOf('main-0').stall!.message).toMatch(
      /^wreck, at position \d+, has ended the process.* main-3 too$/,
    )
    expect(world.host('main-0').replica!.supervisor.stuck).toMatchObject([{ promised: [] }])
    // What they know of the run is durable by now.
    for (const id of ['main-0', 'main-1']) simulation.crash(id)
    simulation.restart('main')
    expect([await bad.done, await call.get('a')]).toEqual(['did-not-finish', 1])
  })

  test('the administrators can void it, and nobody else', async () => {
    const { bad, call, simulation, rule, voiding, converged, counted } = await stuckWithout('main-3')
    rule(voiding('main-0'), 'stranger')
    rule({ ...voiding('main-0'), epoch: 1 })
    await simulation.advance(5000)
    expect([bad.code, counted('ruling-obeyed')]).toEqual([undefined, 0])
    rule(voiding('main-0'))
    expect([await bad.done, await call.add('a')]).toEqual(['did-not-finish', 2])
    // The one that was away could finish the body, and must not be left with its write.
    afflicted.hosts = []
    simulation.restart('main-3')
    await converged()
    simulation.crash('main-0')
    expect(await call.get('a')).toBe(2)
  })

  test('they go on trying, so a body that can finish after all does', async () => {
    const { bad } = await stuckWithout('main-3')
    afflicted.hosts = []
    expect([await bad.done, bad.value]).toEqual(['ok', 2])
  })
})

test("a replica that alone cannot finish a body takes the others' checkpoint", async () => {
  const { call, converged, counted, reportOf, simulation } = startTroubled({
    tuning: { checkpointBatches: 64 },
  })
  afflicted.hosts = ['main-2']
  expect(await call.wreck(['a'], 'memory')).toBe(1)
  await converged(reportOf('main-0').executed)
  simulation.crash('main-0')
  expect([await call.get('a'), counted('run-voided'), counted('transfer-finished')]).toEqual([1, 0, 1])
})

test('if two finish a body and two cannot, all four say so, and the administrators can adopt its result', async () => {
  const { call, stalls, until, rule, adopting, reportOf, converged } = startTroubled({
    tuning: { checkpointBatches: 64 },
  })
  afflicted.hosts = ['main-2', 'main-3']
  expect(await call.wreck(['a'], 'memory')).toBe(1)
  await until('all four say so', () => stalls().join() === times(4, () => 'stuck-body').join())
  expect(reportOf('main-0').stall!.message).toMatch(/does not finish at main-2, main-3$/)
  await until('there is a checkpoint', () => reportOf('main-0').unstable !== undefined)
  rule(adopting('main-0'))
  await converged()
  expect(await call.add('a')).toBe(2)
})

test.each(['kill', 'crash'] as const)(
  'a command that was answered is never voided, though after a %s no replay finishes it',
  async (ending) => {
    const { call, world, simulation, counted, reportOf, stalls } = startTroubled()
    afflicted.hosts = []
    expect(await call.wreck(['a'], 'memory')).toBe(1)
    await simulation.advance(100)
    for (const host of world.hosts) host[ending]()
    afflicted.hosts = undefined
    simulation.restart('main')
    await simulation.advance(60_000)
    expect([stalls(), counted('run-voided')]).toEqual([times(4, () => 'stuck-body'), 0])
    expect(reportOf('main-1').stuck).toMatchObject([{ command: 'wreck', isUnanswered: false }])
    afflicted.hosts = []
    expect(await call.get('a')).toBe(1)
  },
)

test('a replica remembers which later runs it finished while an earlier one was stuck', async () => {
  const { patient, world, simulation, counted, until, stalls } = startTroubled({ prepare: withWorkers(2) })
  await patient.add('a')
  simulation.crash('main-3')
  const bad = outcomeOf(patient.wreck(['a'], 'memory'))
  await until('it is stuck', () => stalls().filter((reason) => reason === 'stuck-body').length === 3)
  afflicted.hosts = []
  const { supervisor } = world.host('main-0').replica!
  const [stuck] = supervisor.stuck
  const beside = outcomeOf(patient.add('b'))
  await simulation.advance(500)
  world.host('main-0').kill()
  afflicted.hosts = undefined
  simulation.restart('main-0')
  const again = world.host('main-0').replica!.supervisor
  // The next command has the next serial, and a body is the first stage of a command.
  const next = { position: stuck.position + 1, id: stuck.id + 8 * MAX_LEVELS }
  expect([again.isUnanswered(stuck), again.isUnanswered(next), counted('run-voided')]).toEqual([
    true,
    false,
    0,
  ])
  simulation.restart('main-3')
  expect([await bad.done, await beside.done]).toEqual(['did-not-finish', 'ok'])
})

test('a promise outlives a loss of power, even if the body could then finish', async () => {
  const { patient, call, simulation, drop, world, until } = startTroubled()
  await call.add('a')
  const hasPromises = (message: Message) => message.kind === 'stuck' && message.runs[0]?.promises.length > 0
  const mend = drop(
    (message, from) => from.id === 'main-3' && (hasPromises(message) || message.kind === 'void'),
  )
  const bad = outcomeOf(patient.wreck(['a'], 'memory'))
  await until('main-3 has the void', () => world.host('main-3').counters['run-voided'] === 1)
  simulation.crash('main')
  afflicted.hosts = []
  simulation.restart('main')
  await simulation.advance(30_000)
  expect(bad.code).toBeUndefined()
  mend()
  expect([await bad.done, await call.get('a')]).toEqual(['did-not-finish', 1])
})

test("a void takes every member's signature, or a quorum's on a ruling", async () => {
  const { call, world, simulation, counted } = startTroubled()
  await call.add('a')
  const [target, ...signers] = world.hosts
  const { committee } = target.replica!.epochs
  const offer = async (grounds, count: number, id: number, signed = grounds) => {
    const run = { position: 100, id }
    const signatures = signers.slice(0, count).map(({ keyring }) => ({
      signer: committee.placeOf(keyring.publicKey)!,
      signature: keyring.sign(voidStatement(committee, run, signed)),
    }))
    signers[0].replica!.context.send(target.address, {
      kind: 'void',
      epoch: 0,
      void: { ...run, grounds, signatures },
    })
    await simulation.advance(100)
    return counted('run-voided')
  }
  expect([
    await offer('unanimity', 3, 1),
    await offer('ruling', 2, 2),
    await offer('ruling', 3, 3, 'unanimity'),
  ]).toEqual([0, 0, 0])
  expect(await offer('ruling', 3, 4)).toBe(1)
})

test('at level 1 a stuck body is named, and the replicas stay up', async () => {
  const { patient, simulation, reportOf, counted } = startTroubled({ level: 1 })
  const bad = outcomeOf(patient.wreck(['a'], 'crash'))
  await simulation.advance(60_000)
  expect([bad.code, counted('ended-by-code')]).toEqual([undefined, 4])
  expect(reportOf('main-0').stall!.message).toMatch(/^wreck, .* At protocol level 1 it cannot be voided$/)
})

test('a raised cluster has no time limit, and its administrators can void a body that never ends', async () => {
  const cluster = startTroubled({ level: 1, prepare: withWorkers(1) })
  const { patient, simulation, reportOf, rule, voiding, change } = cluster
  await change('main', settingsOf(cluster, 1, { maxSteps: undefined }))
  const bad = outcomeOf(patient.wreck(['a'], 'time'))
  await simulation.advance(300_000)
  expect([bad.code, reportOf('main-0').stall!.message]).toEqual([
    undefined,
    expect.stringMatching(/has been running for \d+ s$/),
  ])
  rule(voiding('main-0'))
  expect([await bad.done, await patient.get('a')]).toEqual(['did-not-finish', 0])
})

const carriesPromises = (message: Message) => message.kind === 'stuck' && message.runs[0]?.promises.length > 0
const settles = (message: Message) => carriesPromises(message) || message.kind === 'void'

test('a void by all and a void on a ruling, of one run, leave every replica with the same state', async () => {
  const cluster = startTroubled({ tuning: { checkpointBatches: 64 } })
  const { call, patient, world, simulation, drop, until, rule, voiding, stalls, ledger, reportOf } = cluster
  for (const host of world.hosts) ledger.forget(host)
  const voidsAt = (id: string) => world.host(id).replica?.supervisor.voids.between(0, Infinity) ?? []
  await call.add('a')
  // All four promise, but main-3's promise is delayed, so the others stay stuck.
  const hearMain3 = drop((message, from) => from.id === 'main-3' && settles(message))
  outcomeOf(patient.wreck(['a'], 'memory'))
  await until('main-3 has the void', () => voidsAt('main-3').length > 0)
  const reachMain0 = drop(
    (message, from, to) => to.id === 'main-0' && from.id !== 'main-3' && settles(message),
  )
  rule(voiding('main-0'))
  await until('two have the ruling', () => voidsAt('main-1').length + voidsAt('main-2').length === 2)
  hearMain3()
  await until('main-0 has a void', () => voidsAt('main-0').length > 0)
  reachMain0()
  await simulation.advance(60_000)
  expect(stalls(), reportOf('main-0').stall?.message).toEqual([undefined, undefined, undefined, undefined])
})

test('a read outside the log cannot end replicas again each time that the log has moved on', async () => {
  const { client, counted, fillLog, simulation } = startTroubled()
  const { stale } = client.with({ timeoutMs: 60_000 })
  const deaths: number[] = []
  for (let round = 0; round < 4; round++) {
    // A replica that has ended learns the culprit only when it is asked again.
    for (let repeat = 0; repeat < 5; repeat++) {
      await codeOf(stale.wreckReading('a', 'crash'))
      await simulation.advance(2000)
    }
    await fillLog(70)
    deaths.push(counted('ended-by-code'))
  }
  expect(deaths.at(-1), `${deaths}`).toBeLessThanOrEqual(4)
})

test('a migration that has passed its trial is not voided without a ruling, and is tried until it ends', async () => {
  let runs = 0
  let isMended = false
  @application({ name: 'troubled', version: 2 })
  class Migrating extends Troubled {
    @migration
    migrate(): void {
      this.add('a')
      if (++runs > 4 && !isMended) suffer('memory')
    }
  }
  const { call, change, simulation, reportOf, counted, until, stalls } = startTroubled({
    versions: [Troubled, Migrating],
  })
  await call.add('a')
  outcomeOf(change('main', upgradeTo(2)))
  await simulation.advance(30_000)
  expect(reportOf('main-0').stall?.message).toMatch(/^@migration, .* Only the administrators can void it$/)
  isMended = true
  await until('it has ended', () => stalls().every((stall) => !stall), 90_000)
  expect([counted('run-voided'), await call.get('a')]).toEqual([0, 2])
})
