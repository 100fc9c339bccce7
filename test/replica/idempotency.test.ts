import { describe, expect, test } from 'vitest'
import { itemsOf } from '../../byzcast/index.js'
import {
  ANSWERS,
  application,
  callOut,
  command,
  continueWith,
  effect,
  expiryOf,
  LIMITS,
  multicast,
  Refusal,
  type Result,
  table,
} from '../../partitions/index.js'
import { Driver } from '../../sim/driver.js'
import { simulationOf } from '../../sim/simulate.js'
import { HUB, ONE_GROUP, startCluster, TWO_GROUPS } from './support.js'

const charge = effect('charge', async (amount: number) => amount)

@application({ name: 'payments', version: 1, effects: [charge] })
class Payments {
  balances = table<number>('balances')
  notes = table<string>('notes')

  @command({ reads: (id) => [id] })
  balance(id: string) {
    return this.balances.get(id) ?? 0
  }

  @command({ writes: (id) => [id] })
  deposit(id: string, amount: number) {
    this.balances.set(id, this.balance(id) + amount)
    if (this.balance(id) < 0) throw new Refusal('too-little', { lacks: -this.balance(id) })
    return this.balance(id)
  }

  /** Where it enters depends on the state. */
  @command({ discover: true })
  payPoorer(amount: number) {
    const id = this.balance('ann') > 0 ? 'zoe' : 'ann'
    return [id, this.deposit(id, amount)]
  }

  @command({ writes: (id) => [id] })
  large(id: string) {
    return 'x'.repeat(this.deposit(id, 1) * 600_000)
  }

  @command({ writes: (id) => [id], callsOut: true })
  buy(id: string, amount: number): number {
    this.deposit(id, 1000)
    return callOut(charge, amount, this.charged, id)
  }

  @command({ writes: (_result, id) => [id], roles: [] })
  charged(result: Result<number>, id: string) {
    if (!result.ok) throw new Refusal(result.code)
    return this.deposit(id, result.value)
  }

  @command({ writes: (id) => [id], callsOut: true })
  buyFor(_id: string, other: string): number {
    return continueWith(this.deposit, other, 1)
  }

  @command({ writes: (ids) => ids })
  depositAll(ids: string[]) {
    return ids.map((id) => this.deposit(id, 1))
  }

  @command({ writes: (id) => [id] })
  note(id: string, length: number) {
    this.notes.set(id, 'x'.repeat(length))
  }

  @multicast({ writes: () => ['ann', 'zoe'] })
  each() {}
}

describe.each([
  ['one group', ONE_GROUP],
  ['a hub', HUB],
])('on %s', (_name, tree) => {
  test.each(['first', 'second'])(
    'repeats of the key %s from any process get the first answer, also after a restart',
    async (idempotencyKey) => {
      const { call, simulation } = startCluster(Payments, { tree })
      const pay = () => simulation.client({ idempotencyKey }).call.payPoorer(5)
      expect(await Promise.all([pay(), pay(), pay()])).toEqual(Array(3).fill(['ann', 5]))
      for (const id of simulation.replicas) simulation.crash(id)
      for (const id of simulation.replicas) simulation.restart(id)
      expect([await pay(), await call.balance('ann'), await call.balance('zoe')]).toEqual([['ann', 5], 5, 0])
    },
  )

  test('a refusal is the first answer too, and has no effect', async () => {
    const { call, client } = startCluster(Payments, { tree })
    const withdraw = () =>
      client
        .with({ idempotencyKey: 'w' })
        .call.deposit('ann', -5)
        .catch((error) => error)
    expect([(await withdraw()).code, await call.deposit('ann', 9)]).toEqual(['too-little', 9])
    const repeat = await withdraw()
    expect(repeat).toBeInstanceOf(Refusal)
    expect(repeat.detail).toEqual({ lacks: 5 })
    expect(await call.balance('ann')).toBe(9)
  })

  test('a repeat of a call that calls out waits for the first to end, whose caller may be gone', async () => {
    const { call, simulation, world, until } = startCluster(Payments, { tree })
    const { outside } = world
    world.outside = () => () => {}
    const first = simulation.client({ idempotencyKey: 'order' })
    const lost = first.call.buy('zoe', 7).catch((error) => error.code)
    await until('it has begun', () => world.hosts.some(({ replica }) => replica!.report().tasks > 0))
    await first.close()
    const repeat = simulation.client({ idempotencyKey: 'order' }).call.buy('zoe', 7)
    await simulation.advance(1000)
    world.outside = outside
    for (const id of simulation.replicas) simulation.crash(id)
    for (const id of simulation.replicas) simulation.restart(id)
    expect([await lost, await repeat, await call.balance('zoe')]).toEqual(['outcome-unknown', 1007, 1007])
  })
})

test('the group that ends a chain notes its answer, though the reply to the caller is lost', async () => {
  const { call, client, drop, until, world } = startCluster(Payments, { tree: HUB })
  const hasReply = (parcel: Uint8Array) => [...itemsOf(parcel)].some(({ kind }) => kind === 'reply')
  drop((message) => message.kind === 'parcel' && hasReply(message.parcel))
  void client
    .with({ idempotencyKey: 'zed' })
    .call.buyFor('ann', 'zoe')
    .catch(() => {})
  const rows = () => [...world.host('west-1').replica!.applier.state.scan(ANSWERS, `${ANSWERS}\xff`)]
  await until('the answer is noted', () => rows().some(([, row]) => expiryOf(row)))
  expect(await call.balance('zoe')).toBe(1)
})

describe.each([
  ['a hub', HUB],
  ['a root that holds keys', TWO_GROUPS],
])('under %s', (_name, tree) => {
  test.each([
    ['together', ['ann', 'bob', 'zoe']],
    ['in east', ['ann', 'bob', 'cat']],
    ['in west', ['xia', 'yan', 'zoe']],
  ])('a repeat gets the first answer, though its rows have grown too large %s', async (_where, large) => {
    const { call, client } = startCluster(Payments, { tree })
    const ids = ['ann', 'bob', 'cat', 'xia', 'yan', 'zoe']
    const pay = (idempotencyKey: string) =>
      client
        .with({ idempotencyKey })
        .call.depositAll(ids)
        .catch((error) => error.code)
    const first = [await pay('east key'), await pay('west key')]
    for (const id of large) await call.note(id, 750_000)
    expect([await pay('east key'), await pay('west key'), await pay('new key')]).toEqual([
      ...first,
      'too-large',
    ])
    expect([first[1], await call.balance('ann')]).toEqual([ids.map(() => 2), 2])
  })
})

test('a key is for one call, of one client', async () => {
  const { client, simulation } = startCluster(Payments, { tree: HUB, clients: { other: [] } })
  const { call, concat } = client.with({ idempotencyKey: 'k' })
  await call.deposit('ann', 5)
  for (const other of [() => call.deposit('ann', 6), () => call.deposit('zoe', 5), () => call.balance('ann')])
    await expect(other()).rejects.toMatchObject({ code: 'idempotency-mismatch' })
  expect(await concat.deposit('ann', 5)).toMatchObject([{ result: 5 }])
  expect(await simulation.client({ as: 'other', idempotencyKey: 'k' }).call.deposit('ann', 5)).toBe(10)
})

test('what cannot be repeated safely is refused', async () => {
  const { client, call } = startCluster(Payments, { tree: HUB })
  const keyed = (idempotencyKey) => client.with({ idempotencyKey })
  const calls = [
    keyed('k').call.each(),
    keyed('k').concat.buy('ann', 1),
    ...['', 'x'.repeat(257), 7, '\ud800'].map((key) => keyed(key).call.deposit('ann', 1)),
  ]
  expect(await Promise.all(calls.map((each) => each.catch(({ code }) => code)))).toEqual(
    Array(6).fill('bad-option'),
  )
  expect(await keyed('large').call.large('ann')).toHaveLength(600_000)
  await expect(keyed('large').call.large('ann')).rejects.toMatchObject({ code: 'result-unavailable' })
  expect(await call.balance('ann')).toBe(1)
  const old = startCluster(Payments, { level: 1 }).client.with({ idempotencyKey: 'k' })
  await expect(old.call.deposit('ann', 1)).rejects.toMatchObject({ code: 'level-too-low' })
})

test('a key lasts a week, and then its row goes', async () => {
  const { world } = startCluster(Payments)
  const simulation = simulationOf(Payments, world, new Driver(world, { leaps: true }))
  const pay = (idempotencyKey: string) => simulation.client({ idempotencyKey }).call.deposit('ann', 1)
  const rows = () => [...world.hosts[1].replica!.applier.state.scan(ANSWERS, `${ANSWERS}\xff`)].length
  await Promise.all([pay('a'), pay('b')])
  await simulation.advance(LIMITS.idempotencyMs - 100_000)
  expect([(await pay('a')) <= 2, rows()]).toEqual([true, 2])
  await simulation.advance(200_000)
  expect(await pay('a')).toBe(3)
  await simulation.advance(2 * 3_600_000)
  expect([rows(), await pay('a')]).toEqual([1, 3])
})
