import { describe, expect, test } from 'vitest'
import { decodeValue, encodeValue } from '../../codec/index.js'
import {
  action,
  application,
  callOut,
  command,
  continueWith,
  context,
  effect,
  followUp,
  multicast,
  Refusal,
  type Result,
  saga,
  table,
} from '../../partitions/index.js'
import { refusal } from '../../response-models/index.js'
import { codeOf, HUB, startCluster, times, TWO_GROUPS } from './support.js'

const service = effect('service', (input: string) => input, { timeoutMs: 1000 })
const unlisted = effect('unlisted', (input: string) => input)

@application({ name: 'caller', version: 1, effects: [service] })
class Caller {
  notes = table<unknown[]>('notes')

  @command({ reads: (key) => [key] })
  get(key: string): unknown[] {
    return this.notes.get(key) ?? []
  }

  @command({ writes: (key) => [key] })
  note(key: string, value: unknown): number {
    if (value === 'refuse') throw new Refusal('refused')
    this.notes.set(key, [...this.get(key), value])
    return this.get(key).length
  }

  @command({ writes: (key) => [key], callsOut: true })
  ask(key: string, resultKey: string): Result<unknown> {
    this.note(key, 'asked')
    return callOut(service, key, this.record, resultKey)
  }

  @command({ writes: (_result, key) => [key], roles: [] })
  record(result: Result<unknown>, key: string): Result<unknown> {
    this.note(key, result)
    return result
  }

  @command({ writes: (key) => [key], callsOut: true })
  later(key: string, target: string, delayMs: number, count = 1): void {
    for (let n = 0; n < count; n++) followUp(this.stamp, [target], { delayMs })
    this.note(key, key)
  }

  @command({ writes: (key) => [key] })
  stamp(key: string): void {
    this.note(key, context().now)
  }

  @command({ writes: (key) => [key], callsOut: true })
  bounce(key: string, left: number): number {
    this.note(key, left)
    return left === 0
      ? this.get(key).length
      : continueWith(this.bounce, key === 'ann' ? 'zoe' : 'ann', left - 1)
  }

  /** Each step is an effect, or else a note at the key of its name. */
  @command({ callsOut: true })
  run(tiers: string[][]): Result<unknown> {
    const stepOf = (name: string) =>
      name.startsWith('call')
        ? { run: action(service, name), undo: action(service, `undo ${name}`) }
        : {
            run: action(this.note, name, name === 'refuse' ? name : 'done'),
            undo: action(this.note, name, 'undone'),
          }
    return saga(
      tiers.map((tier) => tier.map(stepOf)),
      this.record,
      'saga',
    )
  }

  @command({ writes: () => ['ann'], callsOut: true })
  misuse(how: string): unknown {
    this.note('ann', how)
    if (how === 'unlisted effect') return callOut(unlisted, '', this.record, 'ann')
    if (how === 'public continuation') return callOut(service, '', this.note as never, 'ann' as never)
    if (how === 'not a command') return continueWith(() => 1)
    if (how === 'negative delay') return followUp(this.stamp, ['ann'], { delayMs: -1 })
    return [continueWith(this.stamp, 'ann')]
  }

  @command({ callsOut: true })
  surveyLater(): void {
    followUp(this.survey, [])
  }

  @multicast({
    reduce: () => undefined,
    finish: () => followUp(Caller.prototype.stamp, ['ann']),
    callsOut: true,
  })
  survey(): void {}

  @command()
  undeclared(): void {
    followUp(this.stamp, ['ann'])
  }

  @multicast({ reduce: () => undefined, finish: () => undefined, callsOut: true })
  inShare(): void {
    followUp(this.stamp, ['ann'])
  }
}

const value = (each: unknown) => ({ kind: 'value' as const, value: encodeValue(each) })

/** `answer` gives the outcome for one replica's request, and how long it takes. */
function start(
  answer = (input: string, _replica: string): [unknown, number] => [value(input), 5],
  setup = {},
) {
  const cluster = startCluster(Caller, {
    tree: HUB,
    tuning: { checkpointBatches: 4, viewTimeoutMs: 200 },
    ...setup,
  })
  const requests: { input: string; key: string; undoes?: string }[] = []
  cluster.world.outside = (host, { input, key, undoes }, done) => {
    requests.push({ input: decodeValue(input) as string, key, undoes })
    const [outcome, delayMs] = answer(requests.at(-1)!.input, host.id)
    cluster.world.timeline.after(delayMs, () => done(outcome as never))
    return () => {}
  }
  return { ...cluster, requests }
}

describe('an effect', () => {
  test('is performed under one key, and its continuation runs once in another partition', async () => {
    const { call, requests } = start()
    expect(await call.ask('ann', 'zoe')).toEqual({ ok: true, value: 'ann' })
    await call.ask('ann', 'zoe')
    expect((await call.get('zoe')).length).toBe(2)
    expect([requests.length, new Set(requests.map(({ key }) => key)).size]).toEqual([8, 2])
  })

  test('holds no keys meanwhile', async () => {
    const { call, simulation } = start((input) => [value(input), 800])
    const asking = call.ask('ann', 'ann')
    await simulation.advance(100)
    await call.note('ann', 'between')
    await asking
    expect(await call.get('ann')).toEqual(['asked', 'between', { ok: true, value: 'ann' }])
  })

  test('takes no result from a replica that lies, and lies first', async () => {
    const { call } = start((input, replica) =>
      replica === 'east-1' ? [value('a lie'), 0] : [value(input), 50],
    )
    expect(await call.ask('ann', 'zoe')).toEqual({ ok: true, value: 'ann' })
  })

  test('ends in disagreement, without waiting for the timeout, if each replica is told something else', async () => {
    const { call, simulation } = start((_input, replica) => [value(replica), 5])
    expect(await call.ask('ann', 'zoe')).toEqual({ ok: false, code: 'effect-disagreement' })
    expect(simulation.elapsedMs).toBeLessThan(900)
  })

  test('is tried again after an error, and passes a refusal on', async () => {
    let errors = 0
    const { call } = start(() => [errors++ < 6 ? 'connection reset' : refusal('no-such-record', ''), 5])
    expect(await call.ask('ann', 'zoe')).toEqual({ ok: false, code: 'no-such-record' })
  })

  test('whose reply races the timeout ends one way or the other, once', async () => {
    const codes = new Set()
    for (let delayMs = 960; delayMs <= 1120; delayMs += 10) {
      const { call, simulation } = start(
        (input, replica) => [value(input), delayMs + 3 * Number(replica.at(-1))],
        { tree: { east: {} }, seed: delayMs },
      )
      const result = await call.ask('ann', 'zoe')
      await simulation.advance(500)
      expect(await call.get('zoe')).toEqual([result])
      codes.add(result.ok || result.code)
    }
    expect(codes).toEqual(new Set([true, 'effect-timeout']))
  })
})

describe('a follow-up', () => {
  test('runs once, in another partition, no sooner than its delay', async () => {
    const { call, simulation, world } = start()
    await call.later('ann', 'zoe', 5000)
    await simulation.advance(4900)
    expect(await call.get('zoe')).toEqual([])
    await simulation.advance(500)
    const [at, ...more] = (await call.get('zoe')) as number[]
    expect([at - world.epochMs >= 5000, more]).toEqual([true, []])
  })

  test('is dropped with a command that fails', async () => {
    const { call, simulation } = start()
    expect(await codeOf(call.later('refuse', 'zoe', 0))).toBe('refused')
    await simulation.advance(1000)
    expect(await call.get('zoe')).toEqual([])
  })

  test('waits while its entry group is down', async () => {
    const { call, simulation, until, reportOf } = start()
    simulation.crash('west')
    await call.later('ann', 'zoe', 0, 20)
    await simulation.advance(3000)
    simulation.restart('west')
    await until('the agenda is empty', () => reportOf('east-0').tasks === 0)
    expect((await call.get('zoe')).length).toBe(20)
  })

  test('that is a multicast read runs its finish, even after an outage', async () => {
    const { call, simulation } = start(undefined, { tuning: { readTimeoutMs: 300 } })
    simulation.crash('west')
    await call.surveyLater()
    await simulation.advance(2000)
    simulation.restart('west')
    await simulation.advance(4000)
    expect((await call.get('ann')).length).toBe(1)
  })

  test('is limited in number and in depth', async () => {
    const { call } = start()
    expect(await codeOf(call.later('ann', 'zoe', 0, 33))).toBe('too-large')
    expect(await call.bounce('ann', 16)).toBe(9)
    expect(await codeOf(call.bounce('ann', 17))).toBe('too-deep')
  })

  test.each([
    ['wait for their time, at level 1', 1, 60_000],
    ['wait for a partition that is down', 2, 0],
  ])('is refused up front when there is no room, for others that %s', async (_why, level, delayMs) => {
    const tree = { east: { f: 0, children: { west: { f: 0, from: 'm' } } } }
    const { client, call, simulation } = start(undefined, { tree, tuning: {}, level })
    simulation.crash('west')
    const outcomes = await Promise.all(
      times(2049, () => codeOf(client.call.later('ann', 'zoe', delayMs, 32))),
    )
    expect(outcomes.filter((code) => code === 'overloaded').length).toBe(1)
    expect((await call.get('ann')).length).toBe(2048)
    await simulation.close()
  })
})

describe('a saga', () => {
  test('runs its tiers in turn, and gives every result', async () => {
    const { call } = start()
    expect(await call.run([['ann', 'zoe'], ['call 1']])).toEqual({ ok: true, value: [[1, 1], ['call 1']] })
  })

  test('undoes what was done, and not the step that refused or those never begun', async () => {
    const { call, requests } = start()
    expect(await call.run([['ann', 'call 1'], ['zoe', 'refuse'], ['pat']])).toEqual({
      ok: false,
      code: 'refused',
    })
    expect(await Promise.all(['ann', 'zoe', 'refuse', 'pat'].map((key) => call.get(key)))).toEqual([
      ['done', 'undone'],
      ['done', 'undone'],
      [],
      [],
    ])
    expect(requests.at(-1)).toMatchObject({ input: 'undo call 1', undoes: requests[0].key })
  })

  test('undoes a step whose outcome is unknown, and retries that until it succeeds', async () => {
    let undos = 0
    const { call, requests } = start((input) =>
      input.startsWith('undo') ? [undos++ < 8 ? refusal('busy', '') : value(0), 5] : ['no answer', 5000],
    )
    expect(await call.run([['ann'], ['call 1']])).toEqual({ ok: false, code: 'effect-timeout' })
    const keys = requests.flatMap(({ input, key }) => (input.startsWith('undo') ? key : []))
    expect([keys.length, new Set(keys).size, await call.get('ann')]).toEqual([12, 1, ['done', 'undone']])
  })
})

test.each([
  ['an effect', (call) => call.ask('ann', 'zoe'), { ann: 1, zoe: 1 }],
  ['a chain', (call) => call.bounce('ann', 2), { ann: 2, zoe: 1 }],
  [
    'a saga',
    (call) =>
      call.run([
        ['ann', 'call 1'],
        ['zoe', 'refuse'],
      ]),
    { ann: 2, zoe: 2, saga: 1 },
  ],
])(
  '%s runs each part once, with the whole cluster crashing at every batch of it',
  async (_name, begin, expected) => {
    for (let step = 1, crashed = true; crashed; step++) {
      const { call, world, simulation, ledger } = start(undefined, {
        tree: TWO_GROUPS,
        seed: step,
        tuning: { checkpointBatches: 2, viewTimeoutMs: 200 },
      })
      const done = begin(call)
      let ended = false
      void done.then(() => (ended = true))
      const batches = () =>
        [...ledger.logs.values()].reduce((sum, log) => sum + Math.max(0, log.length - 1), 0)
      while (!ended && batches() < step) await simulation.advance(0.5)
      crashed = !ended
      for (const host of world.hosts) host.crash()
      world.start()
      await done
      await simulation.advance(500)
      for (const [key, count] of Object.entries(expected))
        expect((await call.get(key)).length, `${key}, step ${step}`).toBe(count)
      expect(crashed || step > 3).toBe(true)
      await simulation.close()
    }
  },
)

test.each(['unlisted effect', 'public continuation', 'not a command', 'negative delay', 'result used'])(
  'a mistake fails loudly and changes nothing: %s',
  async (how) => {
    const { call } = start(undefined, { tree: { east: {} } })
    expect([await codeOf(call.misuse(how)), await call.get('ann')]).toEqual(['invalid-call-out', []])
  },
)

test('only marked commands call out, and no client can call a continuation', async () => {
  const { call } = start()
  expect(await codeOf(call.undeclared())).toBe('invalid-call-out')
  expect(await codeOf(call.inShare())).toBe('invalid-call-out')
  expect(await codeOf(call.record({ ok: true, value: 'forged' }, 'ann'))).toBe('not-authorized')
})
