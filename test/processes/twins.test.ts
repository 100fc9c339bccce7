import { cpSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, expect, test } from 'vitest'
import { parse, stringify } from 'yaml'
import { reservePorts } from './ports.js'
import { cleanUp, start, TestCluster, until } from './support.js'

afterAll(cleanUp)

test("a restart raises no alarm, and a second process with a replica's key and a copy of its folder does", async () => {
  const cluster = await new TestCluster().up()
  const copy = join(cluster.folder, 'copy')
  const alarms = (log: string) => log.split('\n').filter((line) => line.includes('"replica-runs-twice"'))
  const gauge = async (id: string) =>
    /^byzgrove_replicas_running_twice\{.*\} (\d+)$/m.exec(await cluster.http(id, '/metrics'))?.[1]

  await cluster.kill('main-0')
  cpSync(join(cluster.dir, 'main-0'), copy, { recursive: true })
  await cluster.restart('main-0')
  await until('main-0 to be ready', async () => (await cluster.http('main-0', '/ready')) === '200 ready')
  expect(cluster.ids.flatMap((id) => alarms(cluster.logOf(id)))).toEqual([])
  expect(await until('the metrics', () => gauge('main-1'))).toBe('0')

  // The copy listens elsewhere, as it would on another host.
  const file = parse(readFileSync(cluster.file, 'utf8'))
  const [entry] = file.tree.main.replicas
  entry.listen = `127.0.0.1:${await reservePorts(1)}`
  delete entry.metrics
  const path = join(cluster.dir, 'copy.yaml')
  writeFileSync(path, stringify(file))
  const key = join(cluster.dir, 'keys/main-0.key')
  const twin = start('replica', '--cluster', path, '--key', key, '--data', copy, '--workers', 0)

  const logs = () => [...cluster.ids.map((id) => cluster.logOf(id)), twin.stderr]
  await until('all five to warn', () => logs().every((log) => alarms(log).length > 0))
  for (const log of logs())
    expect(alarms(log).map((line) => JSON.parse(line))).toMatchObject([{ level: 'warn', twin: 'main-0' }])
  expect(await until('the metrics', () => gauge('main-1'))).toBe('1')
})
