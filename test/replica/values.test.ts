import { describe, expect, test } from 'vitest'
import * as z from 'zod'
import { ByzgroveError } from '../../base/index.js'
import { decodeValue, encodeValue } from '../../codec/index.js'
import {
  application,
  callOut,
  command,
  effect,
  followUp,
  multicast,
  Refusal,
  type Result,
  table,
} from '../../partitions/index.js'
import { HUB, settingsOf, startCluster } from './support.js'

class Money {
  constructor(readonly cents: bigint) {}
}
class Day extends Date {}

const hash = effect('hash', async (bytes: Buffer) => Buffer.from(bytes.toString('hex')))
const bare = (fields: object) => Object.assign(Object.create(null), fields)
const typeOf = (value: object) => Object.getPrototypeOf(value)?.constructor.name ?? 'bare'
const money = z.string().transform((text) => new Money(BigInt(text)))

@application({ name: 'values', version: 1, effects: [hash] })
class Values {
  cells = table('cells')

  @command({ writes: (keys) => keys })
  put(keys: string[], value: object) {
    for (const key of keys) this.cells.set(key, value)
    return [typeOf(value), typeOf(this.cells.get(keys[0]))]
  }

  @command({ reads: (key) => [key] })
  get(key: string) {
    return this.cells.get(key)
  }

  @command({ writes: () => ['words'] })
  count(word: string) {
    const all = this.cells.get('words') ?? bare({})
    all[word] = (all[word] ?? 0) + 1
    this.cells.set('words', all)
    return all[word]
  }

  @multicast({ reduce: (parts) => Buffer.from(parts.map((part) => part.toString('hex')).join(''), 'hex') })
  joined() {
    return Buffer.of(0xab)
  }

  @command({ callsOut: true })
  viaEffect(bytes: Buffer): string {
    return callOut(hash, bytes, this.hashed, bytes)
  }

  @command({ roles: [] })
  hashed(result: Result<Buffer>, bytes: Buffer) {
    return `${result.ok && result.value.toString()} ${bytes.toString('hex')}`
  }

  @command({ args: [z.string(), z.string(), money], writes: (from, to) => [from, to] })
  pay(_from: string, to: string, amount: Money) {
    this.cells.set(to, amount.cents + 1n)
    return amount instanceof Money
  }

  @command({ callsOut: true })
  payLater(amount: string) {
    followUp(this.pay, ['ann', 'yan', amount as never])
  }

  @command({ args: [z.number().transform((time) => new Day(time))] })
  day(day: Day) {
    return day instanceof Day
  }

  @command()
  refuse(code: string) {
    throw new Refusal(code, Buffer.of(1))
  }

  @multicast()
  refuseEach(code: string) {
    throw new Refusal(code)
  }

  @command({ writes: (account) => [account.id] })
  byAccount(_account: { id: string }) {}
}

describe('a Buffer and an object without a prototype', () => {
  test('keep their type in arguments, tables, results, reducers, effects and refusals', async () => {
    const { call, client } = startCluster(Values, { tree: HUB })
    for (const value of [Buffer.of(1), Uint8Array.of(1), bare({ a: 1 }), { a: 1 }]) {
      expect(await call.put(['ann', 'zoe'], value)).toEqual([typeOf(value), typeOf(value)])
      const read = [
        await call.get('zoe'),
        (await client.stale.get('zoe')).value,
        (await client.prove('cells', 'zoe')).value,
      ]
      expect(read.map(typeOf)).toEqual(Array(3).fill(typeOf(value)))
    }
    expect([await call.count('the'), await call.count('constructor'), await call.count('__proto__')]).toEqual(
      [1, 1, 1],
    )
    expect((await call.joined()).toString('hex')).toBe('abab')
    expect(await call.viaEffect(Buffer.of(0xca, 0xfe))).toBe('cafe cafe')
    expect(await call.refuse('no').catch(({ detail }) => typeOf(detail))).toBe('Buffer')
  })

  test('are still taken at protocol level 1, as they always were, and keep their type after the raise', async () => {
    const cluster = startCluster(Values, { level: 1 })
    const { call, simulation } = cluster
    expect(await call.put(['a'], Buffer.of(1))).toEqual(['Uint8Array', 'Uint8Array'])
    expect(await call.put(['b'], bare({}))).toEqual(['Object', 'Object'])
    expect([
      typeOf(await call.joined()),
      (await simulation.client().stale.get('a', Buffer.of(1))).value,
    ]).toEqual(['Uint8Array', Uint8Array.of(1)])
    await cluster.change('main', settingsOf(cluster, 1))
    await simulation.advance(2000)
    expect(typeOf(await call.get('a'))).toBe('Uint8Array')
    expect(await call.put(['a'], Buffer.of(1))).toEqual(['Buffer', 'Buffer'])
  })

  test('reach a client of release 0.1.0 in the form that it reads', async () => {
    const { call, client, world } = startCluster(Values, { tree: HUB })
    for (const { replica } of world.hosts)
      replica!.context.network.levelOf = (to) => (to.includes(':') ? 1 : undefined)
    const feed = client.watch('cells')
    await feed.started
    await call.put(['ann'], Buffer.of(1))
    const seen = [
      await call.get('ann'),
      await client.with({ fastReads: false }).call.get('ann'),
      (await client.stale.get('ann')).value,
      (await client.direct.joined().next()).value.result,
      (await feed.next()).value.value,
      await call.refuse('no').catch(({ detail }) => detail),
    ]
    expect(seen.map(typeOf)).toEqual(Array(6).fill('Uint8Array'))
    expect(() => decodeValue(encodeValue(Buffer.of(1), 'value', 'exact'), 'plain')).toThrow('unknown type')
  })
})

test('a schema may turn an argument into anything', async () => {
  const { call, simulation } = startCluster(Values, { tree: HUB })
  expect([
    await call.pay('ann', 'zoe', '41' as never),
    await call.get('zoe'),
    await call.day(0 as never),
  ]).toEqual([true, 42n, true])
  await call.payLater('1')
  await simulation.advance(1000)
  expect(await call.get('yan')).toBe(2n)
  await expect(call.put(['k'], new Money(1n))).rejects.toMatchObject({ code: 'unsupported-value' })
})

test.each([1, 2])(
  "a refusal is told from Byzgrove's own errors whatever its code, at level %i",
  async (level) => {
    const { call } = startCluster(Values, { tree: HUB, level })
    for (const code of ['outcome-unknown', 'overloaded', '@missed', '@pending']) {
      for (const error of [
        await call.refuse(code).catch((e) => e),
        await call.refuseEach(code).catch((e) => e),
      ])
        expect([error instanceof Refusal, error instanceof ByzgroveError, error.name, error.code]).toEqual([
          true,
          true,
          'ByzgroveError',
          code,
        ])
    }
    const own = await call.hashed({ ok: false, code: '' }, Buffer.of()).catch((error) => error)
    expect([own.code, own instanceof Refusal]).toEqual(['not-authorized', false])
  },
)

test('an error that arises in the client says so, and points to no log', async () => {
  const { call } = startCluster(Values)
  const { code, message } = await call.byAccount(undefined as never).catch((error) => error)
  expect([code, message.includes('logs')]).toEqual(['application-error', false])
  expect(message).toMatch(/^byAccount was not sent.*reading 'id'/)
})
