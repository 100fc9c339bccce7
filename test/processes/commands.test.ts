import { randomBytes } from 'node:crypto'
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { writeKeyFile } from '../../config/index.js'
import Bank from '../../examples/bank/bank.js'
import { ensureKey } from '../../runtime/index.js'
import { cleanUp, run, start, temporaryFolder, TestCluster, TWO_GROUPS, until } from './support.js'

const keys = temporaryFolder()
const [teller, visitor, stranger] = ['teller', 'visitor', 'stranger'].map((name) => join(keys, name))
let cluster: TestCluster

beforeAll(async () => {
  writeKeyFile(stranger, randomBytes(32))
  cluster = new TestCluster({ tree: TWO_GROUPS, tuning: { checkpointBatches: 4 } })
  const clients = [
    { name: 'local', key: ensureKey(cluster.key), roles: ['*'] },
    { name: 'teller', key: ensureKey(teller), roles: ['teller'] },
    { name: 'visitor', key: ensureKey(visitor) },
  ]
  writeFileSync(cluster.source, `clients: ${JSON.stringify(clients)}\n`, { flag: 'a' })
  await cluster.up()
})
afterAll(cleanUp)

function expectOneLine(result: { code: number | null; stdout: string; stderr: string }, pattern: RegExp) {
  expect(result.stderr).toMatch(/^error: [^\n]+\n$/)
  expect(result.stderr).toMatch(pattern)
  expect(result).toMatchObject({ code: 1, stdout: '' })
}

function editedCopy(from: string, to: string): string {
  const path = join(cluster.dir, `edited-${randomBytes(4).toString('hex')}.yaml`)
  const text = readFileSync(cluster.file, 'utf8')
  expect(text).toContain(from)
  writeFileSync(path, text.replace(from, to))
  return path
}

describe('a running cluster', () => {
  test('has its keys, data and filled-in file in the folder', () => {
    expect(cluster.supervisor!.stdout).toBe('ready: 8 replicas in 2 groups\n')
    for (const id of cluster.ids) {
      expect(statSync(join(cluster.dir, 'keys', `${id}.key`)).mode & 0o777).toBe(0o600)
      expect(existsSync(join(cluster.dir, id, 'identity.json'))).toBe(true)
    }
    expect(readFileSync(cluster.file, 'utf8')).toContain(`/ip4/127.0.0.1/tcp/${cluster.basePort}`)
  })

  test('answers `call` under each model', async () => {
    const deposit = await cluster.run('call', '--key', teller, 'deposit', 'ann', 100)
    expect(deposit).toEqual({ code: 0, stdout: '100\n', stderr: '' })
    expect((await cluster.run('call', 'transfer', 'ann', '"zoe"', 30)).stdout).toBe('null\n')
    const [a, b, c] = await Promise.all(
      ['a', 'b', 'c'].map(async (m) => JSON.parse((await cluster.run('call', 'total', '--model', m)).stdout)),
    )
    const parts = [
      { partition: 'east', result: 70 },
      { partition: 'west', result: 30 },
    ]
    expect(a).toHaveLength(2)
    expect(a).toEqual(expect.arrayContaining(parts))
    expect(b).toEqual(parts)
    expect(c).toBe(100)
  })

  test('runs a thousand calls issued at once through `connect`, each once', async () => {
    const bank = await cluster.connect(Bank)
    const balances = await Promise.all(Array.from({ length: 1000 }, () => bank.call.deposit('bob', 1)))
    expect(balances.sort((a, b) => a - b)).toEqual(Array.from({ length: 1000 }, (_, index) => index + 1))
    for (let round = 0; round < 6; round++) await bank.call.transfer('bob', 'sam', 1)
    expect(await bank.call.balance('sam')).toBe(6)
  })

  test('describes each replica in `status --json`', async () => {
    await cluster.converged()
    const { replicas } = JSON.parse((await cluster.run('status', '--json')).stdout)
    expect(replicas).toMatchObject(
      cluster.ids.map((id, index) => ({
        id,
        group: id.split('-')[0],
        up: true,
        pid: cluster.pidOf(id),
        address: `/ip4/127.0.0.1/tcp/${cluster.basePort + 2 * index}`,
        metrics: `http://127.0.0.1:${cluster.basePort + 2 * index + 1}/metrics`,
        view: expect.any(Number),
        primary: expect.any(Boolean),
        digest: expect.stringMatching(/^[0-9a-f]{64}$/),
      })),
    )
    expect(replicas.filter(({ primary }) => primary).map(({ group }) => group)).toEqual(['east', 'west'])
    for (const { executed, stable } of replicas) expect(stable > 0 && executed >= stable).toBe(true)
  })

  test('serves metrics, health and readiness', async () => {
    const get = (path: string, method = 'GET') =>
      fetch(`http://127.0.0.1:${cluster.basePort + 1}${path}`, { method })
    const metrics = await (await get('/metrics')).text()
    expect(
      Number(/^byzgrove_commands_total\{.*replica="east-0".*\} (\d+)$/m.exec(metrics)![1]),
    ).toBeGreaterThan(1000)
    expect(metrics).toMatch(/^byzgrove_ready\{.*\} 1$/m)
    const answers = await Promise.all([get('/health'), get('/ready'), get('/other'), get('/health', 'POST')])
    expect(answers.map(({ status }) => status)).toEqual([200, 200, 404, 405])
  })
})

describe.concurrent('one clear line', () => {
  test('for a refusal', async () => {
    expectOneLine(
      await cluster.run('call', 'transfer', 'nobody', 'zoe', 1),
      /insufficient-funds.*"balance":0/,
    )
  })

  test('for an unknown command', async () => {
    expectOneLine(await cluster.run('call', 'tranfser'), /tranfser.*transfer/)
  })

  test('for an unlisted client', async () => {
    expectOneLine(await cluster.run('call', '--key', stranger, 'total'), /refused.*not.*(listed|client)/)
  })

  test('for a missing role', async () => {
    expectOneLine(await cluster.run('call', '--key', visitor, 'deposit', 'ann', 1), /not-authorized.*teller/)
  })

  test('for a client with another cluster file', async () => {
    const file = editedCopy('name: bank', 'name: other')
    expectOneLine(await run('call', '--cluster', file, '--key', teller, 'total'), /"other".*"bank"/)
  })

  test('for a taken port', async () => {
    const other = new TestCluster()
    other.basePort = cluster.basePort
    const { code, stderr } = await (await other.launch()).exited
    expect(code).toBe(1)
    expect(stderr).toMatch(new RegExp(`\\nerror: Port ${cluster.basePort}.* is taken.*--base-port.*\\n$`))
  })

  test('for a data folder in use', async () => {
    const result = await cluster.run('replica', '--id', 'east-1')
    expectOneLine(result, new RegExp(`in use by process ${cluster.pidOf('east-1')}`))
  })

  test('for a second `up` on other ports, which leaves the folder as it was', async () => {
    const before = readFileSync(cluster.file, 'utf8')
    const result = await cluster.run('up', cluster.source, '--base-port', cluster.basePort + 1)
    expect(readFileSync(cluster.file, 'utf8')).toBe(before)
    expectOneLine(result, /already up: .*in use by process \d+\. Stop it with Ctrl-C/)
  })
})

describe('with replicas down', () => {
  test('`up` leaves a killed replica down, and `status` says so', async () => {
    await cluster.kill('west-3')
    const { replicas } = JSON.parse((await cluster.run('status', '--json')).stdout)
    expect(replicas.filter(({ up }) => !up)).toMatchObject([{ id: 'west-3', pid: null, primary: false }])
    expect(cluster.supervisor!.stderr).toContain('west-3 was killed by SIGKILL')
  })

  test('a replica with another cluster file is told what differs, and is not ready', async () => {
    const file = editedCopy('from: m', 'from: n')
    const key = join(cluster.dir, 'keys/west-3.key')
    const options = ['--cluster', file, '--key', key, '--workers', 0]
    expectOneLine(await run('replica', ...options, '--data', join(cluster.dir, 'west-3')), /holds other data/)

    const replica = start('replica', ...options, '--data', temporaryFolder())
    await until('the refusal', () => /refused the connection: .*west.*n.* but .*m/i.test(replica.stderr))
    expect((await fetch(`http://127.0.0.1:${cluster.basePort + 15}/ready`)).status).toBe(503)
    expect((await replica.stop()).code).toBe(0)
  })

  test('SIGTERM stops them all, and the cluster is then unreachable', async () => {
    expect((await cluster.supervisor!.stop()).code).toBe(0)
    expect(cluster.replicaPids()).toEqual([])
    const [call, status] = await Promise.all([cluster.run('call', 'total'), cluster.run('status')])
    expectOneLine(call, /No replica of bank can be reached.*nothing is listening.*Is it running/)
    expectOneLine(status, /No replica of bank answers.*nothing is listening.*Is it running/)
    // The default would outlast this signal, which gives another message.
    await expect(
      cluster.connect(Bank, { connectTimeoutMs: 100, signal: AbortSignal.timeout(5000) }),
    ).rejects.toMatchObject({ code: 'unreachable', message: expect.stringContaining('Is it running?') })
  })

  test('`up` refuses the folder of another cluster, and leaves it as it was', async () => {
    const before = readFileSync(cluster.file, 'utf8')
    const other = new TestCluster({ name: 'shop', tree: TWO_GROUPS })
    expectOneLine(await cluster.run('up', other.source), /name is "bank".*"shop"/)
    expect(readFileSync(cluster.file, 'utf8')).toBe(before)
  })
})
