import { join } from 'node:path'
import { afterAll, expect, test } from 'vitest'
import Troubled from '../fixtures/troubled.js'
import { cleanUp, ROOT, TestCluster, until } from './support.js'

const cluster = new TestCluster({ app: join(ROOT, 'test/fixtures/troubled.ts') }, 1)
afterAll(cleanUp)

const connect = async () => (await cluster.connect(Troubled, { timeoutMs: 55_000 })).call
let call: Awaited<ReturnType<typeof connect>>

/** Until the command counts as cheap, and so runs on the main thread. */
async function warm(use: () => Promise<unknown>) {
  for (let count = 0; count < 30; count++) await use()
}

test('an endless loop in a cheap command gets an error, and ends no replica', async () => {
  await cluster.up()
  call = await connect()
  const pids = cluster.replicaPids()
  await warm(() => call.countDown('a', 1))
  await expect(call.countDown('a', 0)).rejects.toMatchObject({ code: 'out-of-steps' })
  expect([await call.get('a'), cluster.replicaPids()]).toEqual([30, pids])
})

test('an allocation that ends every replica gets an error, and `up` starts them again', async () => {
  await warm(() => call.split('b', 1))
  await expect(call.split('b', 2e8)).rejects.toMatchObject({ code: 'did-not-finish' })
  expect([await call.get('b'), await call.add('c')]).toEqual([30, 1])
  expect(cluster.supervisor!.stderr.match(/is started again/g)).toHaveLength(4)
})

test('so does a runaway regular expression in a fast read, and meanwhile every replica says why it waits', async () => {
  await warm(() => call.matches('a', 'aa'))
  const refused = call.matches('a', `${'a'.repeat(64)}!`).catch((error) => error.code)
  const ready = await until('a reason', async () => {
    const answer = await cluster.http('main-1', '/ready')
    return answer.includes('stuck-body') && answer
  })
  expect(ready).toMatch(/^503 stuck-body: matches, at position \d+, has been running for \d+ s$/)
  expect(await cluster.http('main-1', '/metrics')).toMatch(/^byzgrove_stalled\{reason="stuck-body".*\} 1$/m)
  expect((await cluster.run('status')).stdout).toMatch(/stuck-body\n[^]*main-1.*: matches, at position/)
  expect(cluster.logOf('main-1')).toMatch(/"event":"main-thread-stuck","command":"matches"/)
  expect([await refused, await call.add('a')]).toEqual(['did-not-finish', 31])
  await until('it to be ready', async () => (await cluster.http('main-1', '/ready')) === '200 ready')
})

test('with a replica killed, which stays down, the administrators void what the rest are stuck on', async () => {
  await cluster.kill('main-3')
  const refused = call.split('b', 2e8).catch((error) => error.code)
  const stuck = /^503 stuck-body: split, at position \d+, has run out of memory.* main-3 too$/
  for (const id of cluster.ids.slice(0, 3))
    await until(`${id} to be stuck`, async () => stuck.test(await cluster.http(id, '/ready')))
  expect(await cluster.members('void', 'main')).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('main-3 may have finished split, and answered'),
  })
  expect([await refused, await call.get('b')]).toEqual(['did-not-finish', 30])
  expect(cluster.pidOf('main-3')).toBeUndefined()
})

test('after a restart of all, nothing is stuck, and SIGTERM ends replicas in the midst of an endless loop', async () => {
  await cluster.down()
  await cluster.up()
  call = await connect()
  expect(await call.total()).toBe(62)
  await warm(() => call.countDownForHours('d', 1))
  call.countDownForHours('d', 0).catch(() => {})
  await until('the loop to be named', async () =>
    (await cluster.http('main-0', '/ready')).includes('countDownForHours'),
  )
  for (const id of cluster.ids) cluster.signal(id, 'SIGTERM')
  await until('the replicas to stop', () => cluster.replicaPids().length === 0, 5000)
  for (const id of cluster.ids) expect(cluster.logOf(id)).toMatch(/"Stopping"\}\n$/)
})
