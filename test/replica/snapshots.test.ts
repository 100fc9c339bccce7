import { describe, expect, test } from 'vitest'
import { application, command, multicast, PASTS, prefix, range, table } from '../../partitions/index.js'
import { SNAPSHOT_LIMITS } from '../../wire/index.js'
import { codeOf, HUB, ONE_GROUP, startCluster, times, TWO_GROUPS } from './support.js'
import { withBodiesOf } from './timed-threads.js'

function ledgerAt(version: number) {
  @application({ name: 'ledger', version })
  class Ledger {
    accounts = table<number, string>('accounts', {
      indexes: { sign: { key: (balance) => Math.sign(balance) } },
    })
    blobs = table<string>('blobs')

    @command({ writes: (ids) => ids })
    open(ids: string[], balance: number) {
      for (const id of ids) this.accounts.set(id, balance)
    }

    /** Closes one account, and opens another with its money. */
    @command({ writes: (from, to) => [from, to] })
    move(from: string, to: string) {
      this.accounts.set(to, (this.accounts.get(to) ?? 0) + (this.accounts.get(from) ?? 0))
      this.accounts.delete(from)
    }

    @command({ writes: (key) => [key] })
    fill(key, length: number) {
      this.blobs.set(key, `${key}`.padEnd(length, '.'))
    }

    @command({ reads: () => [range()] })
    page(options: object) {
      return [...this.accounts.entries(range(), options)]
    }

    @command({ reads: () => [range()], maxSteps: 100_000 })
    last() {
      return [...this.accounts.entries(range(), { reverse: true, limit: 1 })]
    }

    @command({ writes: (keys) => keys })
    mark(keys: string[]) {
      for (const key of keys) this.blobs.set(key, '')
    }

    @command({ reads: () => [range()] })
    firstBlob() {
      return [...this.blobs.entries(range(), { limit: 1 })]
    }

    @command({ reads: (id) => [id] })
    balance(id: string) {
      return this.accounts.get(id)
    }

    @command({ discover: true })
    overdrawn() {
      return [...this.accounts.by('sign', -1)]
    }

    @command({ discover: true })
    touch(id: string) {
      this.accounts.set(id, 0)
    }

    @multicast({ reads: () => [range()], reduce: (parts) => parts.reduce((a, b) => a + b) })
    total() {
      return [...this.accounts.entries()].reduce((sum, [, balance]) => sum + balance, 0)
    }
  }
  return Ledger
}
const Ledger = ledgerAt(1)

const idOf = (n: number) => `${'az'[n % 2]}${String(n).padStart(5, '0')}`
const idsUpTo = (count: number) => Array.from({ length: count }, (_, n) => idOf(n))
const pastRowsOf = ({ world }) =>
  world.hosts.flatMap(({ replica }) => [...(replica?.applier.state.scan(PASTS, `${PASTS}\xff`) ?? [])]).length
async function collect<T>(items: AsyncIterable<T>) {
  const all: T[] = []
  for await (const item of items) all.push(item)
  return all
}

describe.each([
  ['one group', { tree: ONE_GROUP }],
  ['a parent and a child', { tree: TWO_GROUPS }],
  [
    'hashed keys',
    { tree: { hub: { auxiliary: true, children: { east: {}, west: {} } } }, partitioning: 'hash' },
  ],
])('on %s', (_name, setup) => {
  test('pages agree with each other while rows move, on threads and through a loss of power', async () => {
    const prepare = (world) => world.hosts.forEach((host, place) => (host.workers = place % 2))
    const cluster = startCluster(Ledger, { ...setup, tuning: { checkpointBatches: 8 }, prepare })
    const { call, client, simulation } = cluster
    const ids = idsUpTo(1200)
    await call.open(ids, 10)
    await call.open(['debtor'], -1)
    let moves = 0
    const moveSome = () =>
      Promise.all(
        Array.from({ length: 20 }, () =>
          call.move(idOf((moves * 7) % 1200), idOf(((moves++ * 13) % 1500) + 1)),
        ),
      )
    const moving = moveSome()
    const snapshot = await client.snapshot()
    await moving
    await call.move('debtor', 'zed')
    const seen: [string, number][] = []
    for (let page; (page = await snapshot.call.page({ after: seen.at(-1)?.[0], limit: 150 })).length > 0;) {
      if (seen.push(...page) === 300) {
        for (const id of simulation.replicas) simulation.crash(id)
        for (const id of simulation.replicas) simulation.restart(id)
      }
      await moveSome()
    }
    const total = await call.total()
    expect([seen.reduce((sum, [, balance]) => sum + balance, 0), await snapshot.call.total()]).toEqual([
      total,
      total,
    ])
    expect(await call.page({})).not.toEqual(seen)
    expect(await collect(snapshot.entries('accounts'))).toEqual(seen)
    expect(await snapshot.call.page({ reverse: true })).toEqual(seen.toReversed())
    const part = { reverse: true, after: seen[900][0], limit: 700 }
    expect(await collect(snapshot.entries('accounts', range('a00010'), part))).toEqual(
      seen.slice(200, 900).reverse(),
    )
    expect([await snapshot.call.overdrawn(), await snapshot.call.balance('zed')]).toEqual([
      [['debtor', -1]],
      undefined,
    ])
    expect(pastRowsOf(cluster)).toBeGreaterThan(0)
    await snapshot.close()
    await simulation.advance(1000)
    expect(pastRowsOf(cluster)).toBe(0)
    await expect(snapshot.call.total()).rejects.toMatchObject({ code: 'snapshot-expired' })
  })
})

test('a table of many megabytes is read whole, with rows as large as they may be', async () => {
  const { call, client } = startCluster(Ledger, { tree: HUB })
  const lengths = [1_048_000, 5, 300_000, 262_144, 1_000_000, 20]
  for (const id of ['a', 'z']) for (const [n, length] of lengths.entries()) await call.fill([id, n], length)
  await using snapshot = await client.snapshot()
  await call.fill(['a', 0], 1)
  const lengthsOf = async (...how) =>
    (await collect(snapshot.entries<string>('blobs', ...how))).map(
      ([key, blob]) => blob.startsWith(`${key}`) && blob.length,
    )
  expect(await lengthsOf()).toEqual([...lengths, ...lengths])
  expect(await lengthsOf(prefix('a'), { reverse: true })).toEqual(lengths.toReversed())
})

test.each([
  [false, 'a', 'c'],
  [true, 'c', 'a'],
])(
  'a key that is added between pages leaves whole the row that was cut, in reverse: %s',
  async (reverse, small, large) => {
    const { call, client } = startCluster(Ledger)
    await Promise.all([call.fill(small, 10), call.fill(large, 300_000)])
    await using snapshot = await client.snapshot()
    const rows = snapshot.entries<string>('blobs', range(), { reverse })
    const next = () => rows.next().then(({ value }) => value && [value[0], value[1].length], String)
    expect(await next()).toEqual([small, 10])
    await call.fill('b', 10)
    expect([await next(), await next()]).toEqual([[large, 300_000], undefined])
  },
)

test('a page is the same everywhere, though some replicas have a thread that is still adding a row', async () => {
  const prepare = withBodiesOf(({ id }) => (id === 'main-2' || id === 'main-3' ? 3 : 0))
  const { call, client, ledger } = startCluster(Ledger, { prepare })
  await call.fill('a', 1)
  await using snapshot = await client.snapshot()
  for (let n = 0; n < 20; n++) {
    const [, rows] = await Promise.all([call.fill(`b${n}`, 1), collect(snapshot.entries('blobs'))])
    expect(ledger.violation).toBeUndefined()
    expect(rows).toEqual([['a', 'a']])
  }
})

test('across partitions a command is told when too many rows have been added since, and pages go on', async () => {
  const { call, client } = startCluster(Ledger, { tree: HUB })
  await call.fill('z', 1)
  await using snapshot = await client.snapshot({ leaseMs: 3_600_000 })
  for (let part = 0; part < 85; part++) await call.mark(times(200, (n) => `a${part} ${n}`.padEnd(1000, '.')))
  await expect(snapshot.call.firstBlob()).rejects.toMatchObject({
    code: 'too-large',
    message: expect.stringContaining('take a new one'),
  })
  expect(await collect(snapshot.entries('blobs'))).toEqual([['z', 'z']])
})

test.each([
  ['one group', ONE_GROUP, 'out-of-steps'],
  ['a hub', HUB, 'ok'],
])('on %s, the rows added since count as work, and pages get past them', async (_name, tree, code) => {
  const { call, client } = startCluster(Ledger, { tree })
  await call.open(['a', 'z'], 1)
  await using snapshot = await client.snapshot()
  for (const letter of 'az')
    for (let part = 0; part < 5; part++)
      await call.open(
        times(1000, (n) => `${letter}${part} ${n}`),
        0,
      )
  expect(await codeOf(snapshot.call.last())).toBe(code)
  expect(await snapshot.call.page({ reverse: true, limit: 2 })).toEqual([
    ['z', 1],
    ['a', 1],
  ])

  expect(await collect(snapshot.entries('accounts', range(), { reverse: true, limit: 1 }))).toEqual([
    ['z', 1],
  ])
  expect(await collect(snapshot.entries('accounts', range(), { limit: 2 }))).toEqual([
    ['a', 1],
    ['z', 1],
  ])
})

test('its reader keeps no writer waiting, even while a partition that it needs is down', async () => {
  const { call, client, simulation } = startCluster(Ledger, { tree: HUB })
  await call.open(['ann', 'zoe'], 1)
  const snapshot = await client.snapshot()
  simulation.crash('west')
  const stuck = snapshot.call.page({}).catch(({ code }) => code)
  await simulation.advance(500)
  const startMs = simulation.elapsedMs
  await call.open(['ann'], 2)
  expect(simulation.elapsedMs - startMs).toBeLessThan(200)
  expect([await snapshot.call.balance('ann'), await stuck]).toEqual([1, 'partition-unavailable'])
  // Those that are given up take none of the client's room.
  for (let n = 0; n <= SNAPSHOT_LIMITS.perKey; n++)
    await expect(client.snapshot()).rejects.toMatchObject({ code: 'partition-unavailable' })
})

test('it is a lease, which use renews, and each client has only so many', async () => {
  const cluster = startCluster(Ledger, { tree: HUB, clients: { other: [] } })
  const { call, client, simulation } = cluster
  const taken = await Promise.all(
    Array.from({ length: SNAPSHOT_LIMITS.perKey }, () => client.snapshot({ leaseMs: 2000 })),
  )
  await expect(client.snapshot()).rejects.toMatchObject({ code: 'too-many-snapshots' })
  await (await simulation.client({ as: 'other' }).snapshot()).close()
  await call.open(['ann'], 1)
  for (let n = 0; n < 5; n++) {
    await simulation.advance(1000)
    expect(await taken[0].call.total()).toBe(0)
  }
  await expect(collect(taken[1].entries('accounts'))).rejects.toMatchObject({ code: 'snapshot-expired' })
  await simulation.advance(3000)
  expect(pastRowsOf(cluster)).toBe(0)
  await expect(client.snapshot({ leaseMs: Infinity })).rejects.toMatchObject({ code: 'bad-option' })
})

test('it only reads, its tables need the role observer, and an upgrade ends it', async () => {
  const Next = ledgerAt(2)
  const { call, simulation } = startCluster(Ledger, {
    tree: HUB,
    clients: { other: [] },
    versions: [Ledger, Next],
  })
  const snapshot = await simulation.client({ as: 'other' }).snapshot()
  const tries = [
    snapshot.call.open(['ann'], 1),
    snapshot.call.touch('ann'),
    collect(snapshot.entries('accounts')),
    collect(snapshot.timers()),
  ]
  expect(await Promise.all(tries.map((each) => each.catch(({ code }) => code)))).toEqual([
    'not-a-read',
    'not-a-read',
    'not-authorized',
    'not-authorized',
  ])
  expect([await call.page({}), await snapshot.call.total()]).toEqual([[], 0])
  await simulation.upgrade(Next)
  await expect(snapshot.call.total()).rejects.toMatchObject({ code: 'snapshot-expired' })
  await expect(startCluster(Ledger, { level: 1 }).client.snapshot()).rejects.toMatchObject({
    code: 'level-too-low',
  })
})
