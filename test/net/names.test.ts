import type { LookupAddress } from 'node:dns'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { CONNECT_TIMEOUT_MS, MAX_LOOKUPS } from '../../net/limits.js'
import { Resolver } from '../../net/resolver.js'
import { client, identity, portOf, replica, until } from './parties.js'

const at = (...ips: string[]): LookupAddress[] => ips.map((address) => ({ address, family: 4 }))
const named = (name: string, { key, address }: { key: string; address: string }) => ({
  key,
  address: `/dns/${name}/tcp/${portOf(address)}`,
})

/** A resolver whose lookups hang until the test ends them. */
function heldResolver() {
  const asked: { host: string; answer(addresses: LookupAddress[]): void; fail(error: Error): void }[] = []
  const resolver = new Resolver((host) => new Promise((answer, fail) => asked.push({ host, answer, fail })))
  return { resolver, asked }
}

test('a lookup may take longer than the wait for a TCP connection', async () => {
  const { resolver, asked } = heldResolver()
  const server = await replica()
  const caller = await client([named('slow.test', server)], { resolver })
  caller.open([server.key])
  await sleep(CONNECT_TIMEOUT_MS + 200)
  expect([caller.awaitsLookup(server.key), caller.lastError(server.key)]).toEqual([true, undefined])
  asked[0]!.answer(at('127.0.0.1'))
  await until(() => caller.connected(server.key))
  expect([asked.length, caller.awaitsLookup(server.key)]).toEqual([1, false])
})

test('a name that hangs is looked up once, and holds up neither another nor closing', async () => {
  const { resolver, asked } = heldResolver()
  const server = await replica()
  const dead = [identity(), identity()].map(({ key }) => named('dead.test', { ...server, key }))
  const caller = await replica({ resolver, peers: [...dead, named('live.test', server)] })
  server.setPeers([{ key: caller.key, address: '/ip4/127.0.0.1/tcp/0' }])
  expect(asked.map(({ host }) => host)).toEqual(['dead.test', 'live.test'])
  asked[1]!.answer(at('127.0.0.1'))
  await until(() => caller.connected(server.key))
  await caller.close()
})

test('each dial looks the name up afresh, and tries all its addresses', async () => {
  const { resolver, asked } = heldResolver()
  const server = await replica()
  const caller = await client([named('moving.test', server)], { resolver })
  caller.open([server.key])
  asked[0]!.fail(new Error('getaddrinfo EAI_AGAIN moving.test'))
  await until(() => asked[1])
  expect(caller.lastError(server.key)).toBe('getaddrinfo EAI_AGAIN moving.test')
  asked[1]!.answer([])
  await until(() => asked[2])
  expect(caller.lastError(server.key)).toBe('moving.test has no address')
  asked[2]!.answer(at('127.0.0.2'))
  await until(() => asked[3])
  asked[3]!.answer(at('127.0.0.2', '127.0.0.1'))
  await until(() => caller.connected(server.key))
})

test('a replica listens on a name, says why it cannot, or gives up when told to', async () => {
  const { resolver, asked } = heldResolver()
  const start = (name: string, signal?: AbortSignal) =>
    replica({ resolver, signal, listen: `/dns/${name}/tcp/0` })
  const stopping = new AbortController()
  const [hanging, unknown, own] = [start('dead.test', stopping.signal), start('no.test'), start('own.test')]
  stopping.abort()
  await expect(hanging).rejects.toThrow('the lookup of dead.test was aborted')
  asked[1]!.fail(new Error('getaddrinfo ENOTFOUND no.test'))
  await expect(unknown).rejects.toThrow('Cannot listen on /dns/no.test/tcp/0: getaddrinfo ENOTFOUND no.test.')
  asked[2]!.answer([{ address: 'fe80::1', family: 6 }, ...at('127.0.0.1')])
  const { key, address } = await own
  expect(address).toMatch(/^\/dns\/own\.test\/tcp\/[1-9]\d*$/)
  const caller = await client([{ key, address: `/ip4/127.0.0.1/tcp/${portOf(address)}` }])
  caller.open([key])
  await until(() => caller.connected(key))
})

test('lookups count against the limit until they end, even when nobody waits for them', async () => {
  const { resolver, asked } = heldResolver()
  for (let i = 0; i < MAX_LOOKUPS; i++) {
    const waiting = new AbortController()
    const lookup = resolver.resolve(`n${i}.test`, 0, waiting.signal)
    waiting.abort()
    await expect(lookup).rejects.toThrow('aborted')
  }
  await expect(resolver.resolve('more.test', 0)).rejects.toThrow('too many names')
  const joined = resolver.resolve('n0.test', 0)
  asked[0]!.answer(at('127.0.0.1'))
  expect(await joined).toEqual(at('127.0.0.1'))
  const more = resolver.resolve('more.test', 0)
  asked[MAX_LOOKUPS]!.answer(at('127.0.0.2'))
  expect(await more).toEqual(at('127.0.0.2'))
})
