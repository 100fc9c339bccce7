import assert from 'node:assert/strict'
import { describe, expect, test } from 'vitest'
import {
  application,
  applicationOf,
  command,
  defineApplication,
  defineCommand,
  multicast,
  range,
  Refusal,
  rowMigration,
  table,
} from '../../partitions/index.js'
import { codeOf, startCluster, times, TWO_GROUPS, upgradeTo, withSlowThread } from './support.js'

const ROWS = 1300
type Account = number | { cents: number }

@application({ name: 'accounts', version: 1 })
class Units {
  accounts = table<Account>('accounts')

  @command({ writes: (ids) => ids })
  put(ids: string[], account: Account | undefined): void {
    for (const id of ids) {
      if (account === undefined) this.accounts.delete(id)
      else this.accounts.set(id, account)
    }
  }

  /** How many rows hold each value. */
  @multicast({ reads: () => [range()], reduce: (parts) => parts.flat() })
  census(): [string, number][] {
    const counts = new Map<string, number>()
    for (const [, account] of this.accounts.entries()) {
      const shown = JSON.stringify(account)
      counts.set(shown, (counts.get(shown) ?? 0) + 1)
    }
    return [...counts].sort()
  }
}

const centsOf = (account: Account = 0) => (typeof account === 'number' ? 100 * account : account.cents)

@application({ name: 'accounts', version: 2 })
class Cents extends Units {
  @rowMigration('accounts')
  toCents(id: string, account: Account): void {
    if (centsOf(account) < 0) throw new Refusal('overdrawn')
    this.accounts.set(id, { cents: centsOf(account) })
  }

  @command({ writes: (from, to) => [from, to] })
  pay(from: string, to: string): void {
    this.accounts.set(from, { cents: centsOf(this.accounts.get(from)) - 1 })
    this.accounts.set(to, { cents: centsOf(this.accounts.get(to)) + 1 })
  }
}

@application({ name: 'accounts', version: 3 })
class Later extends Cents {}

const idOf = (letter: string, n: number) => letter + String(n).padStart(4, '0')
const MIGRATED = ['{"cents":100}', ROWS]

async function start(setup: Parameters<typeof startCluster>[1] = {}) {
  const cluster = startCluster(Cents, { tree: TWO_GROUPS, versions: [Units, Cents, Later], ...setup })
  for (const letter of 'az') {
    for (let first = 0; first < ROWS; first += 100)
      await cluster.call.put(
        times(100, (n) => idOf(letter, first + n)),
        1,
      )
  }
  const isSweeping = () => cluster.world.hosts.some(({ replica }) => replica?.report().sweep)
  return { ...cluster, isSweeping, swept: () => cluster.until('the rows are migrated', () => !isSweeping()) }
}

test.each([
  ['on the main thread', undefined],
  [
    'on workers in some replicas',
    (world) => withSlowThread({ hosts: world.hosts.filter((_, at) => at % 2) }),
  ],
])('rows are migrated a slice at a time %s, while calls go on', async (_name, prepare) => {
  const { call, change, isSweeping, world } = await start({ prepare, tuning: { checkpointBatches: 4 } })
  await change('east', upgradeTo(2))
  let [payments, mostUnsettled] = [0, 0]
  for (; isSweeping(); payments++) {
    await call.pay(idOf('a', ROWS - 1 - payments), idOf('z', payments))
    mostUnsettled = Math.max(mostUnsettled, world.host('west-0').replica!.report().unsettled)
  }
  expect(payments).toBeGreaterThan(0)
  expect(mostUnsettled).toBeLessThanOrEqual(513)
  expect(await call.census()).toEqual([
    ['{"cents":100}', ROWS - payments],
    ['{"cents":99}', payments],
    ['{"cents":100}', ROWS - payments],
    ['{"cents":101}', payments],
  ])
})

test('it goes on from where it was after a power cut, and at a replica that fetches the state midway', async () => {
  const { call, change, simulation, world, isSweeping, swept } = await start({
    tuning: { checkpointBatches: 2 },
  })
  await change('east', upgradeTo(2))
  while (!world.host('west-0').replica!.report().sweep?.rows) await simulation.advance(1)
  await simulation.advance(3)
  expect(isSweeping()).toBe(true)
  for (const group of ['east', 'west']) simulation.crash(group)
  world.host('west-2').wipe()
  for (const group of ['east', 'west']) simulation.restart(group)
  await simulation.advance(100)
  await swept()
  expect(await call.census()).toEqual([MIGRATED, MIGRATED])
})

test('a row that fails halts its partition and holds up the next version, until it is mended', async () => {
  const { call, change, simulation, reportOf } = await start()
  await call.put([idOf('z', 600)], -1)
  for (let attempt = 0; attempt < 2; attempt++) {
    await expect(simulation.upgrade(Cents)).rejects.toMatchObject({
      code: 'migration-unfinished',
      message: expect.stringMatching(/Version 2 is in force, but row "z0600" of accounts in west/),
    })
  }
  expect(reportOf('west-0').sweep).toEqual({ table: 'accounts', rows: 1023, halted: true })
  expect(await call.census()).toEqual([MIGRATED, ['-1', 1], ['1', ROWS - 1024], ['{"cents":100}', 1023]])
  expect(await codeOf(change('east', upgradeTo(3)))).toBe('migration-unfinished')
  await call.put([idOf('z', 600)], 1)
  await simulation.upgrade(Cents)
  expect(await call.census()).toEqual([MIGRATED, MIGRATED])
  await change('east', upgradeTo(3, { attempt: 2 }))
})

test('rows that are left can be given up, and one that is deleted stays deleted', async () => {
  const { call, change, simulation, isSweeping } = await start()
  await call.put([idOf('a', 0), idOf('z', 0)], -1)
  expect(await codeOf(simulation.upgrade(Cents))).toBe('migration-unfinished')
  await call.put([idOf('a', 0)], undefined)
  expect(await codeOf(simulation.upgrade(Cents))).toBe('migration-unfinished')
  await change('east', upgradeTo(3, { skip: true }))
  await simulation.advance(500)
  expect(isSweeping()).toBe(false)
  expect((await call.census()).slice(0, 2)).toEqual([
    ['{"cents":100}', ROWS - 1],
    ['-1', 1],
  ])
})

test.each([
  ['returns its new value', () => 5, /returned a value/],
  ['writes another row', () => table('accounts').set('other', 1), /other/],
])('a row migration that %s halts, and says so', async (_name, accounts, message) => {
  const { call, simulation } = startCluster(Units)
  await call.put(['ann'], 1)
  const next = defineApplication({
    name: 'accounts',
    version: 2,
    tables: [table('accounts')],
    commands: { idle: defineCommand({}, () => {}) },
    rowMigrations: { accounts },
  })
  await expect(simulation.upgrade(next)).rejects.toThrow(message)
})

test('at level 1 the log does not refuse it, since a replay with other code loaded would then differ', async () => {
  const { call, change, swept, simulation } = await start({ level: 1 })
  await change('east', upgradeTo(2))
  await simulation.advance(100)
  await swept()
  expect(await call.census()).toEqual([MIGRATED, MIGRATED])
})

test('it ends though rows are added beyond the last faster than it takes them', async () => {
  const { call, change, isSweeping } = await start()
  await change('east', upgradeTo(2))
  let rounds = 0
  for (; isSweeping() && rounds < 20; rounds++)
    await call.put(
      times(2000, (n) => idOf(`b${idOf('', rounds)}`, n)),
      { cents: 1 },
    )
  expect(rounds).toBeLessThan(20)
})

describe('code that is mended to migrate other tables, after one partition has halted and one finished,', () => {
  const tables = ['first', 'second', 'third'].map((name) => table<number>(name))
  const scaled = (at: number) => (key: string, value: number) => void tables[at].set(key, 10 * value)
  const versionWith = (version: number, rowMigrations = {}) =>
    defineApplication({
      name: 'three',
      version,
      tables,
      commands: {
        put: defineCommand({ writes: (key: string) => [key] }, (key: string) =>
          tables.forEach((each) => each.set(key, 1)),
        ),
        get: defineCommand({ reads: (key: string) => [key] }, (key: string) =>
          tables.map((each) => each.get(key)),
        ),
      },
      rowMigrations,
    })
  const first = versionWith(1)
  const broken = versionWith(2, { second: (key: string) => assert(key !== 'zoe'), third: scaled(2) })
  const mended = versionWith(2, { first: scaled(0), third: scaled(2) })

  async function mend() {
    const { call, simulation, world } = startCluster(first, { tree: TWO_GROUPS })
    await Promise.all([call.put('ann'), call.put('zoe')])
    expect(await codeOf(simulation.upgrade(broken))).toBe('migration-unfinished')
    await simulation.advance(1000)
    for (const host of world.hosts) {
      simulation.crash(host.id)
      host.applications = [first, mended].map(applicationOf)
      simulation.restart(host.id)
      await simulation.advance(1000)
    }
    return { simulation, rows: () => Promise.all([call.get('ann'), call.get('zoe')]) }
  }

  test('is not replayed over what either has done', async () => {
    expect(await (await mend()).rows()).toEqual([
      [1, 1, 10],
      [1, 1, 1],
    ])
  })

  test('migrates every row of each table once, in both, when the upgrade is repeated', async () => {
    const { simulation, rows } = await mend()
    await simulation.upgrade(mended)
    expect(await rows()).toEqual([
      [10, 1, 10],
      [10, 1, 10],
    ])
  })
})

test("only an administrator's key resumes it", async () => {
  const { call, change, send, simulation } = await start({ clients: { other: [] } })
  await call.put([idOf('a', 0)], -1)
  await change('east', upgradeTo(2))
  await simulation.advance(500)
  expect(await codeOf(send('other', 'east', upgradeTo(2)))).toBe('not-authorized')
})

test('a row migration must be one plain method for a table that exists', () => {
  const define = (rowMigrations) => () =>
    applicationOf(
      defineApplication({
        name: 'a',
        version: 2,
        tables: [table('t')],
        commands: { idle: defineCommand({}, () => {}) },
        rowMigrations,
      }),
    )
  expect(define({ other: () => {} })).toThrow('has no such table')
  expect(define({ t: async () => {} })).toThrow('async or a generator')
  expect(define({ t: 5 })).toThrow('a function for each table')
  expect(() => {
    class Twice extends Units {
      @rowMigration('accounts') one(): void {}
      @rowMigration('accounts') two(): void {}
    }
    return Twice
  }).toThrow('Both one and two')
})
