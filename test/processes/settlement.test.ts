import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { parse } from 'yaml'
import Settlement, { CASH } from '../../examples/settlement/settlement.js'
import { cleanUp, ROOT, temporaryFolder, TestCluster, until } from './support.js'

const EXAMPLE = join(ROOT, 'examples/settlement')
const DAY_MS = 86_400_000
const ACCOUNTS = ['ann', 'bob', 'yan', 'zoe']
const FUNDS = 10n ** 20n
const SHARES = 1_000_000n

/** No timer of the example fails, so this adds one that does. */
const APP = `
import { application, command, context, Refusal, schedule } from 'byzgrove'
import Settlement from ${JSON.stringify(join(EXAMPLE, 'settlement.ts'))}

@application({ name: 'settlement', version: 1 })
export default class WithFees extends Settlement {
  @command({ writes: (id) => [id], callsOut: true })
  scheduleFee(id: string): void {
    schedule(id, context().now, this.chargeFee, [])
  }

  @command({ roles: [] })
  chargeFee(): void {
    throw new Refusal('no-tariff')
  }
}`

const app = join(temporaryFolder(), 'app.ts')
writeFileSync(app, APP)
const cluster = new TestCluster({ ...parse(readFileSync(join(EXAMPLE, 'cluster.yaml'), 'utf8')), app })

beforeAll(() => cluster.up())
afterAll(cleanUp)

async function all(rows) {
  const list = []
  for await (const row of rows) list.push(row)
  return list
}

const sum = (amounts) => amounts.reduce((a, b) => a + b, 0n)

test('the books and the timers agree after every primary is killed under load', async () => {
  const client = await cluster.connect(Settlement)
  const { call } = client
  const began = Date.now()
  await Promise.all(
    ACCOUNTS.map(async (account) => {
      await call.register(account, `${account}@example.org`)
      await Promise.all([call.deposit(account, CASH, FUNDS), call.deposit(account, 'ACME', SHARES)])
    }),
  )

  // Each sells to the next: one trade inside each partition, and two between them.
  const trades = ACCOUNTS.map((seller, index) => ({
    seller,
    buyer: ACCOUNTS[(index + 1) % ACCOUNTS.length],
    security: 'ACME',
    quantity: BigInt(index + 1),
    price: BigInt(101 * index + 7),
  }))
  const primaries = await Promise.all(['hub', 'east', 'west'].map((group) => cluster.primaryOf(group)))
  let rounds = 0
  let stopping = false
  const load = Promise.all(
    trades.map(async (trade, index) => {
      // One more than the buyer sends, so that one is left waiting.
      await call.submit(`spare ${index}`, 'seller', trade, 2)
      for (let round = 0; !stopping; round++, rounds++)
        await Promise.all(['seller', 'buyer'].map((side) => call.submit(`${index} ${round}`, side, trade, 2)))
    }),
  )
  const progress = (goal = rounds + 2 * trades.length) =>
    Promise.race([load, until('trades', () => rounds >= goal)])
  try {
    await progress()
    await cluster.kill(...primaries)
    await progress()
  } finally {
    stopping = true
  }
  await load

  const snapshot = await client.snapshot()
  const balances = await all(snapshot.entries('balances'))
  const total = (asset) => sum(balances.filter(([key]) => key[2] === asset).map(([, balance]) => balance))
  expect([total(CASH), total('ACME')]).toEqual([4n * FUNDS, 4n * SHARES])

  const instructions = await all(snapshot.entries('instructions'))
  const waiting = instructions.filter(([, { status }]) => status === 'waiting')
  expect(waiting.map(([, { side }]) => side)).toEqual(trades.map(() => 'seller'))
  expect(instructions.filter(([, { status }]) => status === 'settled')).toHaveLength(2 * rounds)

  let postings = 0
  for (const account of ACCOUNTS) {
    const lines = []
    for (let page; (page = await snapshot.call.statement(account, 50, lines.at(-1)?.number)).length > 0;)
      lines.push(...page)
    postings += lines.length
    for (const [[, , asset], balance] of balances.filter(([key]) => key[0] === account)) {
      const own = lines.filter((line) => line.asset === asset)
      expect([own[0].balance, sum(own.map(({ change }) => change))]).toEqual([balance, balance])
    }
  }
  expect(postings).toBe(2 * ACCOUNTS.length + 4 * rounds)
  await snapshot.close()

  // Just the instructions that wait have a timer.
  const [table, json, none] = await Promise.all(
    [[], ['--json'], ['--failed']].map((flags) => cluster.run('timers', ...flags)),
  )
  expect([table.code, json.code, none.code]).toEqual([0, 0, 0])
  const timers = json.stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))
  expect(timers).toMatchObject(
    waiting.map(([id]) => ({ id, command: 'expire', args: [id], isWaiting: true, failure: null })),
  )
  for (const { atMs } of timers) {
    expect(atMs).toBeGreaterThanOrEqual(began + 2 * DAY_MS)
    expect(atMs).toBeLessThanOrEqual(Date.now() + 2 * DAY_MS)
  }
  const cells = (text) =>
    text
      .trim()
      .split('\n')
      .map((line) => line.split(/ {2,}/))
  expect(cells(table.stdout)).toEqual([
    ['ID', 'COMMAND', 'DUE', 'EVERY', 'STATE'],
    ...timers.map(({ id, atMs }) => [
      JSON.stringify(id),
      'expire',
      new Date(atMs).toISOString(),
      '-',
      'waiting',
    ]),
  ])
  expect(none.stdout).toBe('')

  expect((await cluster.run('call', 'scheduleFee', 'zoe')).code).toBe(0)
  const failed = await until('the fee to fail', async () => (await cluster.run('timers', '--failed')).stdout)
  expect(cells(failed).slice(1)).toEqual([
    ['"zoe"', 'chargeFee', expect.any(String), '-', expect.stringMatching(/^failed at .* with no-tariff/)],
  ])
})
