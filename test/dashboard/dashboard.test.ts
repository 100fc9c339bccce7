import { get } from 'node:http'
import { describe, expect, test } from 'vitest'
import { completeClusterFile, readClusterFile, toCluster } from '../../config/index.js'
import { createKeyring, digestOf } from '../../crypto/index.js'
import { HISTORY_MS, Sampler, serveDashboard } from '../../dashboard/index.js'
import { renderPage } from '../../dashboard/page.js'
import { Layout, type ReplicaReport } from '../../wire/index.js'

const keyFor = (id: string) => createKeyring(digestOf(Buffer.from(id))).publicKey
const { file } = readClusterFile(`${import.meta.dirname}/../../examples/bank/cluster.yaml`)
const cluster = toCluster(
  completeClusterFile(file, { basePort: 7100, keyFor, clientKey: keyFor('client'), incarnation: 'first' }),
)
const committees = cluster.groups.map(({ name }) => new Layout(cluster).committeeOf(name))

/** Every replica has ordered 100 commands a second, in 10 batches of 5 ms. `null` is one that is down. */
function sampleAt(second: number, changes: Record<string, Partial<ReplicaReport> | null> = {}) {
  const statuses = cluster.groups.flatMap(({ name: group, replicas }) =>
    replicas.map(({ id, key, address }) => {
      const report = {
        group,
        phase: 'serving',
        view: 0,
        primary: id.endsWith('0'),
        executed: 1000,
        digest: '',
        differences: [],
        clockAheadMs: 0,
        channels: [{ neighbour: 'east', unacknowledged: 3 }],
        counters: { commands: 100 * second },
        host: { pid: 1, batches: 10 * second, latencyMs: 50 * second },
        ...changes[id],
      } as ReplicaReport
      const state =
        changes[id] === null ? { report: undefined, problem: 'no answer' } : { report, problem: undefined }
      return { id, group, key, address, metrics: undefined, ...state }
    }),
  )
  return { timeMs: 1000 * second, committees, statuses, evidence: [] }
}

describe('the figures', () => {
  test('are not moved by one liar', () => {
    const sampler = new Sampler(cluster)
    sampler.add(sampleAt(1))
    const lies = {
      executed: 1e12,
      counters: { commands: 1e12 },
      host: { pid: 1, batches: 11, latencyMs: 1e12 },
      channels: [{ neighbour: 'east', sent: 0, received: 0, unacknowledged: 1e12 }],
    }
    const { groups, history } = sampler.add(sampleAt(3, { 'hub-2': lies }))
    expect(groups[0]).toMatchObject({ health: 'good', commandsPerSecond: 100, latencyMs: 5 })
    expect(groups[0].backlog.get('east')).toBe(3)
    expect(groups[0].replicas.map(({ lag }) => lag)).toEqual([0, 0, 0, 0])
    expect(history.at(-1)).toEqual({ timeMs: 3000, commandsPerSecond: 300, latencyMs: 5 })
  })

  test('tell lag, recovery and a lost quorum apart', () => {
    const changes = {
      'hub-1': { executed: 900 },
      'west-1': null,
      'west-2': { phase: 'fetching-state' as const },
    }
    const [hub, east, west] = new Sampler(cluster).add(sampleAt(1, changes)).groups
    expect([hub.health, east.health, west.health]).toEqual(['degraded', 'good', 'bad'])
    expect(hub.replicas[1]).toMatchObject({ state: 'lagging', lag: 100 })
    expect(west.replicas.map(({ state }) => state)).toEqual(['primary', 'down', 'fetching state', 'backup'])
  })

  test('never call a group healthy whose replicas all answer, and say that it is stuck', () => {
    const stall = {
      reason: 'stuck-body',
      message: '<b>loop</b>, at position 7, has run out of time',
    } as const
    const changes = {
      'east-0': { stall },
      'east-1': { stall },
      'west-3': { stall },
      'hub-1': { clockAheadMs: 7_200_000 },
    }
    const snapshot = new Sampler(cluster).add(sampleAt(1, changes))
    expect(snapshot.groups.map(({ health, stall }) => [health, stall])).toEqual([
      ['degraded', undefined],
      ['bad', 'stuck-body'],
      ['degraded', undefined],
    ])
    const page = renderPage(snapshot)
    expect(page).toContain('Stuck body in east')
    expect(page).toMatch(/east-0, east-1, west-3: &\S+loop\S+, at position 7, has run out of time\./)
    expect(page).toMatch(/hub-1: The `now` of commands is 2 hours ahead/)
  })

  test('skip a restart, and keep a bounded history', () => {
    const sampler = new Sampler(cluster)
    for (let second = 1; second < 300; second++) sampler.add(sampleAt(second))
    const { history } = sampler.add({ ...sampleAt(0), timeMs: 300_000 })
    expect(history).toHaveLength(HISTORY_MS / 1000 + 1)
    expect(history.at(-1)!.commandsPerSecond).toBeUndefined()
  })
})

test('text from a file or a replica stays text', () => {
  const hostile = `"'><blink>\u202e`
  const sample = sampleAt(1, { 'east-1': null })
  const statuses = sample.statuses.map((each) => ({
    ...each,
    id: hostile,
    address: hostile,
    problem: hostile,
  }))
  const groups = cluster.groups.map((group) => ({ ...group, from: hostile }))
  const page = renderPage(new Sampler({ ...cluster, name: hostile, groups }).add({ ...sample, statuses }))
  expect(page).toContain('<h1>&#34;&#39;&#62;&#60;blink&#62;\\u{202e}</h1>')
  expect(page).not.toMatch(/<blink|"'|\u202e/)
})

test('the server answers only to known host names, and only with its own files', async () => {
  const snapshot = () => new Sampler(cluster).add(sampleAt(1))
  const server = await serveDashboard({
    address: '127.0.0.1:0',
    allowedHosts: ['Ops.example'],
    snapshot,
    nowMs: () => 1000,
  })
  const statusOf = (host: string, path = '/') =>
    new Promise((resolve) =>
      get(server.url, { path, headers: { host } }, (reply) => resolve(reply.resume().statusCode)),
    )
  try {
    for (const host of ['localhost:1', '127.0.0.1', '[::1]:80', 'ops.example'])
      expect(await statusOf(host)).toBe(200)
    for (const host of ['other.example', 'localhost.example', '127.0.0.1.example', 'localhost:1@x']) {
      expect(await statusOf(host)).toBe(403)
    }
    expect(await statusOf('localhost', '/style.css')).toBe(200)
    expect(await statusOf('localhost', '/../page.ts')).toBe(404)
    expect((await fetch(server.url)).headers.get('content-security-policy')).toMatch(/^default-src 'none'/)
    expect((await fetch(server.url, { method: 'POST' })).status).toBe(405)
  } finally {
    await server.close()
  }
})

test('the server shows nothing of a sample that has grown old', async () => {
  let nowMs = 4000
  const snapshot = () => new Sampler(cluster).add(sampleAt(1))
  const server = await serveDashboard({ address: '127.0.0.1:0', snapshot, nowMs: () => nowMs })
  try {
    expect(await (await fetch(server.url)).text()).toContain('Healthy')
    nowMs = 8000
    const reply = await fetch(server.url)
    expect([reply.status, await reply.text()]).toEqual([503, expect.stringContaining('health is unknown')])
  } finally {
    await server.close()
  }
})
