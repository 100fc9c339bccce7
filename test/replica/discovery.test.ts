import { describe, expect, test } from 'vitest'
import { itemsOf } from '../../byzcast/index.js'
import {
  action,
  application,
  command,
  conflictClass,
  context,
  continueWith,
  followUp,
  prefix,
  range,
  Refusal,
  type Result,
  saga,
  table,
} from '../../partitions/index.js'
import { HUB, ONE_GROUP, startCluster, TWO_GROUPS } from './support.js'

const LINE = { ref: 'REF-2026-0000001', isin: 'XS0000000001', quantity: 10, cash: '25.10' }

@application({ name: 'found', version: 1 })
class Found {
  cells = table('cells')
  lines = table<object>('lines')
  settings = table<number>('settings', { class: 'settings' })

  @command({ writes: (rows) => rows.map(([key]) => key) })
  put(rows) {
    for (const [key, value] of rows) this.cells.set(key, value)
  }

  @command({ reads: (key) => [key] })
  get(key) {
    return this.cells.get(key)
  }

  @command({ discover: true })
  follow(key: string) {
    let hops = 0
    for (let next = this.cells.get(key); next !== null; next = this.cells.get((key = next))) hops++
    return [key, hops]
  }

  @command({ discover: true })
  payPartner(from: string, amount: number) {
    const account = this.cells.get(from)
    if (!account || account.balance < amount) throw new Refusal('too-little')
    const partner = this.cells.get(account.partner)
    this.cells.set(from, { ...account, balance: account.balance - amount })
    this.cells.set(account.partner, { ...partner, balance: partner.balance + amount })
    return account.partner
  }

  @command({ discover: true })
  popFirst(taker: string) {
    const [first] = this.cells.entries(prefix('queue'), { limit: 1 })
    if (!first) throw new Refusal('empty')
    this.cells.delete(first[0])
    this.cells.set(taker, first[1])
    return first[1]
  }

  @command({ discover: true })
  popHead(taker: string) {
    const head = this.cells.get('head') ?? 0
    const item = this.cells.get(['queue', head])
    if (item === undefined) throw new Refusal('empty')
    this.cells.delete(['queue', head])
    this.cells.set('head', head + 1)
    this.cells.set(taker, item)
    return item
  }

  @command({ discover: true })
  number(taker: string, as: 'number' | 'text' | 'random') {
    const next = (this.cells.get('next') ?? 0) + 1
    const key = { number: next, text: `order-${next}`, random: `${context().random()}` }[as]
    if (this.cells.has(key)) throw new Refusal('taken')
    this.cells.set('next', next)
    this.cells.set(key, taker)
    return next
  }

  @command({ writes: (id) => [id, prefix(id, 'line')] })
  fill(id: string, count: number) {
    while (count-- > 0) this.append(id)
  }

  @command({ discover: true })
  appendFound(a: string, b: string) {
    return [this.append(a), this.append(b)]
  }

  @command({ writes: (a, b) => [a, b, prefix(a, 'line'), prefix(b, 'line')] })
  appendDeclared(a: string, b: string) {
    return [this.append(a), this.append(b)]
  }

  @command({ discover: true })
  appendAfterLast(a: string, b: string) {
    return [a, b].map((id) => {
      const [last] = this.lines.entries(prefix(id, 'line'), { reverse: true, limit: 1 })
      const number = ((last?.[0] as number[] | undefined)?.[2] ?? 0) + 1
      this.lines.set([id, 'line', number], LINE)
      return number
    })
  }

  @command({ reads: (ids) => ids.map((id) => prefix(id, 'line')) })
  count(_ids: string[]) {
    return [...this.lines.entries()].length
  }

  @command({ reads: (ids) => ids.map((id) => prefix(id, 'line')) })
  countTails(ids: string[], count: number) {
    return upTo(count).map((n) => [...this.lines.entries(undefined, { after: [ids[0], 'line', n] })].length)
  }

  /** Each read depends on the one before. */
  @command({ reads: (ids) => ids.map((id) => prefix(id, 'line')) })
  crawl(ids: string[]) {
    let number = 1
    while (this.lines.has([ids[0], 'line', number])) number++
    return number - 1
  }

  @command({ discover: true })
  countAll() {
    return [...this.cells.entries()].length
  }

  @command({ discover: true })
  sumOf(keys: string[]) {
    return keys.reduce((sum, key) => sum + this.cells.get(key).valueOf(), 0)
  }

  @command({ discover: true })
  spin(key: string) {
    while (!this.cells.has(key));
    return 'out'
  }

  @command({ discover: true })
  descend(key: string): string {
    return this.cells.has(key) ? 'out' : this.descend(key)
  }

  @command({ discover: true })
  bump(key: string) {
    this.settings.set('step', (this.settings.get('step') ?? 0) + 1)
    this.cells.set(key, this.settings.get('step'))
    return [...this.settings.entries()]
  }

  @command({ reads: () => [conflictClass('settings')] })
  step() {
    return this.settings.get('step')
  }

  @command({ callsOut: true })
  popLater(takers: string[]) {
    for (const taker of takers) followUp(this.popHead, [taker])
  }

  @command({ discover: true, callsOut: true })
  payThenPop(from: string): unknown {
    return continueWith(this.popFirst, `taken by ${this.payPartner(from, 1)}`)
  }

  @command({ callsOut: true })
  payOrUndo(from: string, partner: string): unknown {
    const pay = { run: action(this.payPartner, from, 5), undo: action(this.payPartner, partner, 5) }
    return saga([[pay], [{ run: action(this.popFirst, 'nobody') }]], this.afterSaga)
  }

  @command({ discover: true, roles: [] })
  afterSaga(result: Result<unknown[][]>) {
    return result.ok ? 'done' : result.code
  }

  @command({ reads: () => [range()] })
  all() {
    return [...this.cells.entries()]
  }

  append(id: string) {
    const number = (this.cells.get(id) ?? 0) + 1
    this.cells.set(id, number)
    this.lines.set([id, 'line', number], LINE)
    return number
  }
}

const upTo = (count: number) => Array.from({ length: count }, (_, n) => n)
const sorted = (numbers: number[]) => numbers.toSorted((a, b) => a - b)
const PARTNERS: [string, unknown][] = [
  ['ann', { balance: 10, partner: 'zoe' }],
  ['zoe', { balance: 0, partner: 'ann' }],
]
const queueOf = (count: number, padding = '') =>
  upTo(count).map((n): [unknown, unknown] => [['queue', n], `${n}${padding}`])
const HASHED = { hub: { auxiliary: true, children: { east: {}, west: {}, north: {} } } }

describe.each([
  ['one group', { tree: ONE_GROUP }],
  ['a parent and a child', { tree: TWO_GROUPS }],
  ['a hub', { tree: HUB }],
  ['hashed keys', { tree: HASHED, partitioning: 'hash' }],
])('on %s', (_name, setup) => {
  test('a body touches what it finds, atomically, and its refusal is that of the true state', async () => {
    const { call } = startCluster(Found, setup)
    await call.put(PARTNERS)
    expect(await call.payPartner('ann', 7)).toBe('zoe')
    await expect(call.payPartner('ann', 7)).rejects.toMatchObject({ code: 'too-little' })
    expect([(await call.get('ann')).balance, (await call.get('zoe')).balance]).toEqual([3, 7])
    expect(await call.countAll()).toBe(2)
    expect([await call.bump('zed'), await call.bump('abe'), await call.step()]).toEqual([
      [['step', 1]],
      [['step', 2]],
      2,
    ])
  })

  test.each(['popFirst', 'popHead'] as const)(
    '64 callers that %s from one long queue each get another item',
    async (name) => {
      const { call, simulation } = startCluster(Found, setup)
      await call.put(queueOf(1000, ' '.repeat(100)))
      const popped = await Promise.all(
        upTo(64).map((n) => simulation.client().call[name](`${n % 2 ? 'a' : 'z'}${n}`)),
      )
      expect(sorted(popped.map(Number))).toEqual(upTo(64))
      expect(await call.countAll()).toBe(1000 + Number(name === 'popHead'))
    },
  )

  test.each(['appendFound', 'appendAfterLast'] as const)(
    '64 callers that %s to two statements all succeed',
    async (name) => {
      const { call } = startCluster(Found, setup)
      await Promise.all([call.fill('ann', 500), call.fill('zoe', 500)])
      const numbers = await Promise.all(upTo(64).map(() => call[name]('ann', 'zoe')))
      expect(sorted(numbers.map(([a]) => a))).toEqual(upTo(64).map((n) => 501 + n))
      expect(numbers.filter(([a, b]) => a !== b)).toEqual([])
      expect(await call.count(['ann', 'zoe'])).toBe(2 * 564)
    },
  )

  test.each(['number', 'text', 'random'] as const)(
    'keys whose first element moves are found: %s',
    async (as) => {
      const { call } = startCluster(Found, setup)
      await call.put(upTo(500).map((n) => [`${n / 500}`, ' '.repeat(100)]))
      const numbers = await Promise.all(upTo(100).map((n) => call.number(`caller ${n}`, as)))
      expect(sorted(numbers)).toEqual(upTo(100).map((n) => n + 1))
    },
  )

  test('a chain of keys that each show the next is followed to its end', async () => {
    const { call } = startCluster(Found, setup)
    const keyOf = (n: number) => `${'az'[n % 2]}${n}`
    await call.put(upTo(300).map((n) => [keyOf(n), n === 299 ? null : keyOf(n + 1)]))
    expect([await call.follow(keyOf(296)), await call.follow(keyOf(0))]).toEqual([
      [keyOf(299), 3],
      [keyOf(299), 299],
    ])
  })

  test('it works in follow-ups, continuations and sagas', async () => {
    const { call, simulation } = startCluster(Found, setup)
    await call.put([...PARTNERS, ...queueOf(21)])
    await call.popLater(upTo(20).map((n) => `${'az'[n % 2]}${n}`))
    await simulation.advance(20_000)
    expect(await call.get('head')).toBe(20)
    expect(await call.payThenPop('ann')).toBe('20')
    expect(await call.payOrUndo('ann', 'zoe')).toBe('empty')
    expect([(await call.get('ann')).balance, (await call.get('zoe')).balance]).toEqual([9, 1])
  })
})

test('a run that has missed is stopped if it would never end', async () => {
  const { call } = startCluster(Found, { tree: HUB })
  await call.put([['zoe', 1]])
  expect([await call.spin('zoe'), await call.descend('zoe')]).toEqual(['out', 'out'])
})

test('more keys than a guess can hold are claimed by the range', async () => {
  const { call } = startCluster(Found, { tree: HUB })
  const keys = upTo(6000).map((n) => `${'az'[n % 2]}${n}`)
  for (const part of [keys.slice(0, 3000), keys.slice(3000)]) await call.put(part.map((key) => [key, 1]))
  expect(await call.sumOf(keys)).toBe(6000)
})

describe('a long history', () => {
  /** What the partitions send the hub for one call. */
  async function bytesOf(name: 'appendFound' | 'appendDeclared' | 'appendAfterLast', lines: number) {
    const { call, world } = startCluster(Found, { tree: HUB, tuning: { checkpointBatches: 4096 } })
    await Promise.all([call.fill('ann', lines), call.fill('zoe', lines)])
    const { onSend } = world.network
    let bytes = 0
    world.network.onSend = (from, to, message) => {
      if (from.id === 'east-1' && world.hostsOf('hub')[0].address === to) bytes += message.length
      onSend(from, to, message)
    }
    expect(await call[name]('ann', 'zoe')).toEqual([lines + 1, lines + 1])
    return bytes
  }

  test.each(['appendFound', 'appendDeclared', 'appendAfterLast'] as const)(
    'costs %s nothing extra',
    async (name) => {
      const [short, long] = [await bytesOf(name, 1000), await bytesOf(name, 30_000)]
      expect(long).toBeGreaterThan(0)
      expect(long).toBeLessThan(Math.min(2 * short, 4096))
    },
  )

  test.each([20, 300])('may be scanned %i times over', async (count) => {
    const { call } = startCluster(Found, { tree: HUB })
    await call.fill('ann', 1000)
    expect(await call.countTails(['ann', 'zoe'], count)).toEqual(upTo(count).map((n) => 1000 - n))
  })

  test('is fetched on by a replica that restarts between two rounds', async () => {
    const cluster = startCluster(Found, { tree: TWO_GROUPS, tuning: { checkpointBatches: 8 } })
    const { call, simulation, drop, fillLog, ledger } = cluster
    await call.fill('zoe', 1000)
    const isFetch = (item) => item.kind === 'fetch' && item.fetch.round === 2
    const heal = drop((message) => message.kind === 'parcel' && [...itemsOf(message.parcel)].some(isFetch))
    const crawled = call.crawl(['zoe', 'ann'])
    await simulation.advance(200)
    await fillLog(24)
    simulation.crash('east-2')
    simulation.restart('east-2')
    await fillLog(8)
    heal()
    expect(await crawled).toBe(1000)
    await fillLog(16)
    expect(ledger.violation).toBeUndefined()
  })

  test('is still read whole where it fits, however the body goes about it, and refused where it does not', async () => {
    const { call } = startCluster(Found, { tree: TWO_GROUPS })
    await Promise.all([call.fill('ann', 1000), call.fill('zoe', 12_000)])
    expect([await call.count(['ann', 'zoe']), await call.crawl(['ann', 'zoe'])]).toEqual([13_000, 1000])
    await call.fill('zoe', 12_000)
    await expect(call.count(['ann', 'zoe'])).rejects.toMatchObject({
      code: 'too-large',
      message: expect.stringContaining('in pages'),
    })
  })
})

test.each([1, 2])(
  'at level %i, a command may declare thousands of small ranges in many tables',
  async (level) => {
    @application({ name: 'wide', version: 1, tables: upTo(9).map((n) => table(`account_details_${n}`)) })
    class Wide {
      lines = table<string>('account_amounts')

      @command({ writes: (ids) => ids.map((id) => prefix(id)) })
      fill(ids: string[]) {
        for (const id of ids) this.lines.set([id, 1], 'x'.repeat(600))
      }

      @command({ reads: (ids) => ids.map((id) => prefix(id)) })
      count(ids: string[]) {
        return ids.filter((id) => this.lines.has([id, 1])).length
      }
    }
    const { call } = startCluster(Wide, { tree: HUB, level })
    const halves = ['a', 'z'].map((letter) => upTo(1100).map((n) => letter + String(n).padStart(35, '0')))
    for (const ids of halves) await call.fill(ids)
    expect(await call.count(halves.flat()).catch(({ code }) => code)).toBe(2200)
  },
)

test('a try that claims a dead partition is given up, so that others go on, and a follow-up is tried again', async () => {
  const { call, simulation } = startCluster(Found, { tree: HUB })
  await call.put([...PARTNERS, ['queue', 0], [['queue', 0], 'first']])
  simulation.crash('west')
  await call.popLater(['abe'])
  await expect(call.payPartner('ann', 1)).rejects.toMatchObject({ code: 'partition-unavailable' })
  await call.put([['ann', { balance: 4, partner: 'zoe' }]])
  await simulation.advance(10_000)
  simulation.restart('west')
  await simulation.advance(40_000)
  expect([await call.get('abe'), await call.get('head'), (await call.get('zoe')).balance]).toEqual([
    'first',
    1,
    0,
  ])
})

test('at protocol level 1 it says how to get there', async () => {
  const { call } = startCluster(Found, { level: 1 })
  await expect(call.countAll()).rejects.toMatchObject({
    code: 'level-too-low',
    message: expect.stringContaining('upgrade-protocol'),
  })
})
