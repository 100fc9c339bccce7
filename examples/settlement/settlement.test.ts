import { simulate } from 'byzgrove/testing'
import { expect, onTestFinished, test } from 'vitest'
import Settlement, { CASH } from './settlement.js'

const cluster = `${import.meta.dirname}/cluster.yaml`
const DAY_MS = 86_400_000
// The first two live in east, and the others in west.
const ACCOUNTS = ['ann', 'bob', 'yan', 'zoe']
const FUNDS = 10n ** 20n // more than a number holds exactly
const SHARES = 1000n
const trade = { seller: 'ann', buyer: 'zoe', security: 'ACME', quantity: 10n, price: 2501n }

async function start() {
  const sim = await simulate(Settlement, { cluster, start: '2031-03-03T09:00' })
  onTestFinished(() => sim.close())
  const client = sim.client()
  const { call } = client
  for (const account of ACCOUNTS) {
    await call.register(account, `${account}@example.org`)
    await Promise.all([call.deposit(account, CASH, FUNDS), call.deposit(account, 'ACME', SHARES)])
  }
  const holdings = (account) => Promise.all([call.balance(account, CASH), call.balance(account, 'ACME')])
  return { sim, client, call, holdings }
}

async function all(rows) {
  const list = []
  for await (const row of rows) list.push(row)
  return list
}

async function wholeStatement(call, account, limit) {
  const lines = []
  for (let page; (page = await call.statement(account, limit, lines.at(-1)?.number)).length > 0;)
    lines.push(...page)
  return lines
}

const sum = (amounts) => amounts.reduce((a, b) => a + b, 0n)

test.each([
  ['seller', 'buyer'],
  ['buyer', 'seller'],
])('the %s waits, and the %s settles', async (first, second) => {
  const { call, holdings } = await start()
  expect(await call.submit('t1', first, trade, 2)).toBe('waiting')
  expect(await call.submit('t2', second, { ...trade, price: 2500n }, 2)).toBe('waiting')
  expect(await call.submit('t3', second, trade, 2)).toBe('settled')
  expect(await call.status(trade[first], 't1')).toBe('settled')
  expect(await holdings('ann')).toEqual([FUNDS + 2501n, 990n])
  expect(await holdings('zoe')).toEqual([FUNDS - 2501n, 1010n])
})

test('nothing is delivered to a buyer who cannot pay', async () => {
  const { call, holdings } = await start()
  const dear = { ...trade, price: FUNDS + 1n }
  await call.submit('t1', 'seller', dear, 2)
  await expect(call.submit('t1', 'buyer', dear, 2)).rejects.toMatchObject({
    code: 'insufficient',
    detail: { account: 'zoe', asset: CASH },
  })
  expect(await holdings('ann')).toEqual([FUNDS, SHARES])

  await call.deposit('zoe', CASH, 1n)
  expect(await call.submit('t1', 'buyer', dear, 2)).toBe('settled')
})

test('the books agree after many submit at once while every primary is killed', async () => {
  const { sim, client } = await start()
  const ROUNDS = 5
  const pairs = ACCOUNTS.flatMap((seller) =>
    ACCOUNTS.filter((each) => each !== seller).map((buyer) => ({ seller, buyer })),
  )
  const groups = ['hub', 'east', 'west']
  let answered = 0
  const submitters = pairs.flatMap((pair, index) =>
    ['seller', 'buyer'].map(async (side) => {
      const { call } = sim.client()
      const terms = { ...trade, ...pair, quantity: BigInt(index + 1), price: BigInt(101 * index + 7) }
      // Each seller sends one more than its buyer, which must be all that is left waiting.
      for (let round = side === 'seller' ? 0 : 1; round <= ROUNDS; round++) {
        await call.submit(`${side} ${index} ${round}`, side, terms, 2)
        if (++answered % 30 === 0 && groups.length > 0) sim.crash(sim.primaryOf(groups.shift()))
      }
    }),
  )
  await Promise.all(submitters)
  expect(groups).toEqual([])

  const snapshot = await client.snapshot()
  const balances = await all(snapshot.entries('balances'))
  const total = (asset) => sum(balances.filter(([key]) => key[2] === asset).map(([, balance]) => balance))
  expect([total(CASH), total('ACME')]).toEqual([4n * FUNDS, 4n * SHARES])

  const instructions = (await all(snapshot.entries('instructions'))).map(([, each]) => each)
  const waiting = instructions.filter(({ status }) => status === 'waiting')
  expect(waiting.map(({ side }) => side)).toEqual(pairs.map(() => 'seller'))
  expect(instructions.filter(({ status }) => status === 'settled')).toHaveLength(2 * ROUNDS * pairs.length)
  expect(await all(snapshot.timers())).toHaveLength(waiting.length)

  for (const [[account, , asset], balance] of balances) {
    const lines = (await wholeStatement(snapshot.call, account, 25)).filter((line) => line.asset === asset)
    // A deposit, and each trade with the three others, in both directions.
    expect(lines).toHaveLength(1 + 6 * ROUNDS)
    expect([lines[0].balance, sum(lines.map(({ change }) => change))]).toEqual([balance, balance])
  }
  await snapshot.close()
})

test('a payment that a second client repeats is made once', async () => {
  const { sim, client, call } = await start()
  const options = { idempotencyKey: 'invoice 17' }
  await client.with(options).call.pay('ann', 'zoe', 1n)
  const second = sim.client().with(options)
  await second.call.pay('ann', 'zoe', 1n)
  await expect(second.call.pay('ann', 'zoe', 2n)).rejects.toMatchObject({ code: 'idempotency-mismatch' })
  expect([await call.balance('ann', CASH), await call.balance('zoe', CASH)]).toEqual([FUNDS - 1n, FUNDS + 1n])
})

test('an instruction expires on its day, unless it was matched', async () => {
  const { sim, call } = await start()
  await call.submit('short', 'buyer', trade, 2)
  await call.submit('long', 'buyer', trade, 5)
  const statuses = () => Promise.all([call.status('zoe', 'short'), call.status('zoe', 'long')])

  await sim.advance(2 * DAY_MS - 60_000)
  expect(await statuses()).toEqual(['waiting', 'waiting'])
  await sim.advance(120_000)
  expect(await statuses()).toEqual(['expired', 'waiting'])

  expect(await call.submit('first', 'seller', trade, 1)).toBe('settled')
  expect(await call.submit('second', 'seller', trade, 1)).toBe('waiting')
  const [line] = await call.statement('zoe', 1)
  expect(new Date(line.at).toISOString()).toMatch(/^2031-03-05T09:01/)

  await sim.advance(10 * DAY_MS)
  expect(await statuses()).toEqual(['expired', 'settled'])
  expect(await call.status('ann', 'second')).toBe('expired')
  expect(sim.failures).toEqual([])
})

test('an account with 20,000 lines trades across partitions, and is read in pages', async () => {
  const { call } = await start()
  await Promise.all(Array.from({ length: 20_000 }, () => call.deposit('zoe', CASH, 1n)))
  await call.submit('t1', 'seller', trade, 2)
  expect(await call.submit('t1', 'buyer', trade, 2)).toBe('settled')

  const lines = await wholeStatement(call, 'zoe', 1000)
  expect(lines.map(({ number }) => number)).toEqual(Array.from({ length: 20_004 }, (_, i) => 20_004 - i))
  expect(lines[0]).toMatchObject({ text: 'ann sold 10 ACME to zoe', balance: FUNDS + 20_000n - 2501n })
})

test('an address belongs to one participant at a time', async () => {
  const { call } = await start()
  await expect(call.register('zed', 'Ann@example.org')).rejects.toMatchObject({ code: 'not-unique' })
  await call.register('ann', 'ann@example.com')

  const rivals = ['abe', 'zed']
  const outcomes = await Promise.allSettled(rivals.map((each) => call.register(each, 'ann@example.org')))
  const winners = rivals.filter((_, index) => outcomes[index].status === 'fulfilled')
  expect(winners).toEqual([await call.accountOf('ANN@example.org')])
})
