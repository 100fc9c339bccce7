import { join } from 'node:path'
import { afterAll, expect, test } from 'vitest'
import Slow from '../fixtures/slow.js'
import { cleanUp, ROOT, TestCluster, until } from './support.js'

const fields = { app: join(ROOT, 'test/fixtures/slow.ts'), tuning: { checkpointBatches: 8 } }
const cluster = new TestCluster(fields, 2)
afterAll(cleanUp)

test('SIGINT during start-up leaves nothing running', async () => {
  const up = await cluster.launch()
  await until('a replica to be spawned', () => cluster.replicaPids().length > 0)
  expect(await up.stop('SIGINT')).toMatchObject({ code: 0, stdout: '' })
  expect(cluster.replicaPids()).toEqual([])
})

test('a slow command on a worker thread causes no view change', async () => {
  const client = await (await cluster.up()).connect(Slow)
  for (let count = 1; count <= 20; count++) expect(await client.call.add('a')).toBe(count)
  const views = async () => (await cluster.inspect()).map(({ report }) => report!.view)
  const before = await views()

  let finished = false
  const slow = client.call.stall('b', 3500).finally(() => (finished = true))
  await new Promise((resolve) => setTimeout(resolve, 300))
  // Answers leave in log order, so this one waits. It gives the backups a request to time.
  const next = client.call.add('c')
  expect(await views()).toEqual(before)
  expect(finished).toBe(false)
  expect(await Promise.all([slow, next])).toEqual([1, 1])
  expect(await views()).toEqual(before)
})

test('kill -9 of `up` leaves nothing running', async () => {
  expect(cluster.replicaPids()).toHaveLength(4)
  await cluster.supervisor!.stop('SIGKILL')
  await until('the replicas to stop', () => cluster.replicaPids().length === 0, 5000)
  for (const id of cluster.ids) expect(cluster.logOf(id)).toMatch(/"Stopping"\}\n$/)
})

test('`up` resumes, and a replica whose folder is gone recovers and votes again', async () => {
  await cluster.down()
  cluster.wipe('main-0')
  const client = await (await cluster.up()).connect(Slow)
  expect(await client.call.add('a')).toBe(21)

  const statuses = await cluster.converged()
  expect(statuses[0].report!.digest).toMatch(/^[0-9a-f]{64}$/)
  expect(statuses[0].report!.counters['recovery-finished']).toBe(1)
  // No quorum is left without the recovered replica.
  await cluster.kill('main-3')
  expect(await client.call.add('a')).toBe(22)
})

test('`up` refuses to resume when too many folders are gone', async () => {
  await cluster.down()
  for (const id of ['main-1', 'main-2']) cluster.wipe(id)
  const { code, stderr } = await (await cluster.launch()).exited
  expect(code).toBe(1)
  expect(stderr).toMatch(/^error: The data of main-1, main-2 is gone[^\n]*\n$/)
})
