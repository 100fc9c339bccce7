/** Passing and parking, on whole replicas. */
import { describe, expect, test } from 'vitest'
import {
  application,
  command,
  conflictClass,
  context,
  migration,
  prefix,
  Refusal,
  schedule,
  table,
} from '../../partitions/index.js'
import { seeded } from '../partitions/harness.js'
import { codeOf, Counters, HUB, startCluster, times, upgradeTo } from './support.js'
import { withBodiesOf } from './timed-threads.js'

type Step = {
  does: 'get' | 'set' | 'delete' | 'claim' | 'list' | 'append' | 'trim'
  key: [string, number]
  text?: string
}

const keysOf = (steps: Step[], ...kinds: string[]) =>
  steps
    .filter(({ does }) => kinds.includes(does))
    .map(({ does, key }) => (['list', 'append', 'trim'].includes(does) ? prefix(key[0]) : key))

/** Gives all that the steps saw. */
function perform(rows, steps: Step[]) {
  return steps.map(({ does, key, text }) => {
    if (does === 'get' || does === 'claim') return rows.get(key)
    if (does === 'set') return void rows.set(key, text)
    if (does === 'delete') return void rows.delete(key)
    const found = [...rows.entries(prefix(key[0]), { limit: 3, reverse: does === 'append' })]
    if (does === 'append') rows.set([key[0], (found[0]?.[0][1] ?? 0) + 1], text)
    if (does === 'trim' && found.length > 0) rows.delete(found[0][0])
    return found.map(([at, value]) => `${at[1]} ${value.slice(0, 8)}`)
  })
}

@application({ name: 'scripts', version: 1 })
class Scripts {
  rows = table<string>('rows')
  queue = table<number>('queue', { class: conflictClass('waiting') })

  @command({
    reads: (steps: Step[]) => keysOf(steps, 'get', 'list'),
    writes: (steps: Step[]) => keysOf(steps, 'set', 'delete', 'claim', 'append', 'trim'),
  })
  run(steps: Step[], refuses = false) {
    const seen = perform(this.rows, steps)
    if (refuses) throw new Refusal('no')
    return seen
  }

  @command({ reads: (keys) => keys })
  lengths(keys: [string, number][]) {
    return keys.map((key) => this.rows.get(key)?.length ?? 0)
  }

  @command({ writes: (keys) => keys })
  fill(keys: [string, number][], length: number) {
    for (const key of keys) {
      if (length > 0) this.rows.set(key, 'x'.repeat(length))
      else this.rows.delete(key)
    }
  }

  @command({ writes: () => ['ann', conflictClass('waiting')] })
  join() {
    const place = [...this.queue.entries()].length
    this.queue.set(place, place)
    return place
  }

  @command({ writes: (keys) => keys, callsOut: true })
  remind(keys: [string, number][], length: number) {
    schedule(keys[0], context().now + 1e9, this.run, [
      [{ does: 'set', key: keys[0], text: 'x'.repeat(length) }],
    ])
  }

  @command({ writes: (keys) => keys })
  stamp(_keys: [string, number][]) {
    return context().now
  }
}

/** What one process with one map would do. */
function inTurn() {
  let rows = new Map<string, string>()
  const view = {
    get: (key) => rows.get(JSON.stringify(key)),
    set: (key, text) => rows.set(JSON.stringify(key), text),
    delete: (key) => rows.delete(JSON.stringify(key)),
  }
  return (steps: Step[], refuses = false) => {
    const before = new Map(rows)
    const seen = steps.flatMap((step) => {
      const entries = (_range, { limit, reverse }) =>
        [...rows]
          .map(([key, value]) => [JSON.parse(key), value])
          .filter(([key]) => key[0] === step.key[0])
          .sort(([a], [b]) => (a[1] - b[1]) * (reverse ? -1 : 1))
          .slice(0, limit)
      return [perform({ ...view, entries }, [step])[0]]
    })
    if (refuses) rows = before
    return refuses ? 'no' : seen
  }
}

const DEEP = {
  hub: { auxiliary: true, children: { east: {}, west: { from: 'm', children: { far: { from: 'z' } } } } },
}
const OWNING_ROOT = { east: { children: { west: { from: 'm' }, far: { from: 'z' } } } }
const THREE = { hub: { auxiliary: true, children: { east: {}, west: { from: 'm' }, far: { from: 'z' } } } }

const settlerOf = (world, id: string) => world.host(id).replica.applier.machine.parts.settler

/** With every session open. */
async function start(source, setup) {
  const cluster = startCluster(source, setup)
  const { call } = cluster
  if (source === Counters)
    await Promise.all([call.add('ann', 1000), call.add('may', 1000), call.move('ann', 'may', 0)])
  else
    await Promise.all([
      call.fill([['a', 0]], 0),
      call.fill([['m', 0]], 0),
      call.fill(
        [
          ['a', 0],
          ['z', 0],
        ],
        0,
      ),
    ])
  await cluster.simulation.advance(500)
  const timed = async (work: () => Promise<unknown>) => {
    const startMs = cluster.world.timeline.nowMs
    await work()
    return cluster.world.timeline.nowMs - startMs
  }
  const holdReports = (group: string) =>
    cluster.drop((message, from) => message.kind === 'parcel' && from.id.startsWith(group))
  return { ...cluster, timed, holdReports }
}

describe('passing', () => {
  test.each([
    [1, (rounds) => rounds > 20],
    [2, (rounds) => rounds < 2],
  ])('at level %i, the round trips of 50 transfers between two accounts', async (level, isRight) => {
    const { call, timed, simulation } = await start(Counters, { tree: HUB, level })
    const oneMs = await timed(() => call.move('ann', 'may', 1))
    await simulation.advance(500)
    const allMs = await timed(() => Promise.all(times(50, () => call.move('ann', 'may', 1))))
    expect(allMs / oneMs).toSatisfy(isRight)
    expect([await call.get('ann'), await call.get('may')]).toEqual([949, 1051])
  })

  test.each([
    ['under an auxiliary root', THREE],
    ['on three levels', DEEP],
    ['under a root that owns keys', OWNING_ROOT],
  ])('%s, commands see what they would in turn, through slow threads and restarts', async (_name, tree) => {
    for (let seed = 1; seed <= 2; seed++) {
      const random = seeded(seed)
      const pick = (list) => list[Math.floor(random() * list.length)]
      const prepare = withBodiesOf(({ id }) => (id.endsWith('-2') ? 3 : 0))
      const tuning = { checkpointBatches: 2 }
      const { call, simulation, world, ledger } = await start(Scripts, { tree, seed, prepare, tuning })
      const expected = inTurn()
      if (seed % 2 === 0) {
        // This range is too large to go whole.
        const steps = times(12, (n) => ({ does: 'set', key: ['z', n], text: 'y'.repeat(8000) }) as Step)
        expect(await call.run(steps)).toEqual(expected(steps))
      }
      const stepAt = (first: string, text: string): Step => ({
        does: pick(['get', 'set', 'set', 'delete', 'claim', 'list', 'append', 'trim']),
        key: [first, pick([1, 2, 3])],
        text,
      })
      const ordered = () => ledger.logs.get(Object.keys(tree)[0])!.flat().length
      const checks: Promise<unknown>[] = []
      for (let wave = 0; wave < 12; wave++) {
        const before = ordered()
        for (let n = 0; n < 8; n++) {
          const steps = ['a', pick(['m', 'z']), pick(['m', 'z'])].map((first) =>
            stepAt(first, `${wave}.${n}`),
          )
          const refuses = random() < 0.2
          const wanted = expected(steps, refuses)
          const answer = call.run(steps, refuses).catch((error) => error.code)
          checks.push(answer.then((seen) => expect(seen, `seed ${seed}, ${wave}.${n}`).toEqual(wanted)))
        }
        while (ordered() < before + 8) await simulation.advance(1)
        for (const host of world.hosts.filter(({ id }) => wave === 8 && id.endsWith('-3'))) {
          host.crash()
          host.start()
        }
      }
      await Promise.all(checks)
      await simulation.advance(3000)
      expect(ledger.passes).toBeGreaterThan(20)
      expect(ledger.violation).toBeUndefined()
    }
  })

  test('a table of a conflict class is brought up to date too', async () => {
    const { call, ledger } = await start(Scripts, { tree: HUB })
    expect(await Promise.all(times(5, () => call.join()))).toEqual([0, 1, 2, 3, 4])
    expect(ledger.passes).toBeGreaterThan(0)
  })

  test('a kept write does not hide a local one that came after it', async () => {
    const { call, simulation, holdReports } = await start(Scripts, { tree: THREE })
    const [ann, may, zoe] = [
      ['a', 1],
      ['m', 1],
      ['z', 1],
    ]
    await Promise.all([call.fill([ann, may], 1), call.lengths([ann, may])])
    await call.fill([ann], 2)
    const heal = holdReports('far')
    // The first of these holds the key and writes nothing, so the kept write is still the latest that the root has.
    const both = Promise.all([call.stamp([ann, zoe]), call.lengths([ann, may])])
    await simulation.advance(100)
    heal()
    expect((await both)[1]).toEqual([2, 1])
  })

  test('a command passes none that entered at another group', async () => {
    const { call, simulation, holdReports } = await start(Counters, { tree: DEEP })
    await call.move('may', 'zoe', 0)
    const heal = holdReports('east')
    const first = call.move('ann', 'zoe', 5)
    await simulation.advance(100)
    const second = call.move('may', 'zoe', 7)
    await simulation.advance(100)
    heal()
    await Promise.all([first, second])
    expect(await call.get('zoe')).toBe(12)
  })

  test('nor one that has yet to collect its share', async () => {
    const { call, simulation, holdReports } = await start(Counters, { tree: DEEP })
    await Promise.all([call.move('may', 'zoe', 0), call.add('bob', 10)])
    const heal = holdReports('far')
    const held = call.move('may', 'zoe', 7)
    await simulation.advance(100)
    // The first is refused, so no kept write can make up for a share that is collected too soon.
    const later = [codeOf(call.move('ann', 'may', 5000)), call.move('bob', 'may', 5)]
    await simulation.advance(100)
    heal()
    await Promise.all([held, ...later])
    expect(await call.get('may')).toBe(998)
  })

  const BIG = 900_000
  const large = times(3, (n) => ['z', n])

  test.each([
    ['a leaf', THREE, large],
    ['a group in the middle', DEEP, [['m', 0], ...large.slice(1)]],
    ['the entry group', THREE, [['m', 0], ...large.slice(1)]],
  ])(
    'rows that are too large at %s do not count once a passed command has deleted them',
    async (_name, tree, keys) => {
      const { call } = await start(Scripts, { tree })
      for (const key of keys) await call.fill([key], BIG)
      const all = [['a', 0], ...keys]
      const [before, , after] = await Promise.all([
        codeOf(call.lengths(all)),
        call.fill(all.slice(0, 3), 0),
        call.lengths(all),
      ])
      expect([before, after]).toEqual(['too-large', [0, 0, 0, BIG]])
    },
  )

  test('a range that passed commands have filled is fetched as it is needed, and single keys are refused', async () => {
    const { call } = await start(Scripts, { tree: THREE })
    const keys = times(4, (n) => ['z', n])
    const fills = keys.map((key) => call.fill([['a', 0], key], 600_000))
    const scanned = call.run([
      { does: 'get', key: ['a', 1] },
      { does: 'list', key: ['z', 0] },
    ])
    const refused = codeOf(call.lengths([['a', 1], ...keys]))
    await Promise.all(fills)
    expect(await scanned).toEqual([undefined, ['0 xxxxxxxx', '1 xxxxxxxx', '2 xxxxxxxx']])
    expect(await refused).toBe('too-large')
  })

  test('readers of a range do not each get a copy of all that a passed command put there', async () => {
    const { call, ledger } = await start(Scripts, { tree: THREE })
    const rows = times(2000, (n) => ['a', n])
    const filled = call.fill([...rows, ['m', 0]], 20)
    const trimmed = call.run([
      { does: 'delete', key: ['z', 0] },
      { does: 'trim', key: ['a', 0] },
    ])
    await filled
    expect((await trimmed)[1]).toEqual(['0 xxxxxxxx', '1 xxxxxxxx', '2 xxxxxxxx'])
    // The first fetch is in place of the copy, to each child. The second is for the rows that it reads.
    expect(ledger.fetches).toBe(4)
  })

  test('a queue on one large row does not hold a copy of it for each command', async () => {
    const { call, simulation, holdReports, world } = await start(Counters, { tree: THREE })
    await call.fill('ann', 500_000)
    const heal = holdReports('far')
    const queue = [call.move('ann', 'zoe', 1), ...times(10, () => call.move('ann', 'may', 1))]
    await simulation.advance(1000)
    const shares = settlerOf(world, 'hub-1')
      .records()
      .unsettled.flatMap(({ reports }) => reports)
    expect(shares.reduce((sum, share) => sum + (share?.value?.length ?? 0), 0)).toBeLessThan(600_000)
    heal()
    await Promise.all(queue)
    expect(await call.get('ann')).toBe(989)
  })

  test('timers that a command cannot read do not make it too large', async () => {
    const { call } = await start(Scripts, { tree: THREE })
    const ids = times(10, (n) => ['b', n])
    const set = ids.map((id) => call.remind([id, ['m', 0]], 240_000))
    const [lengths] = await Promise.all([call.lengths([...ids, ['n', 0]]), ...set])
    expect(lengths).toEqual(times(11, () => 0))
  })

  test('a repeat of a call that it has passed gets the first answer', async () => {
    const { client, call, ledger } = await start(Counters, { tree: HUB })
    const once = () => client.with({ idempotencyKey: 'rent' }).call.move('ann', 'may', 5)
    await Promise.all([once(), once(), call.move('ann', 'may', 1), once()])
    expect(await call.get('may')).toBe(1006)
    expect(ledger.passes).toBeGreaterThan(0)
  })

  test('what passed a try that is given up is collected again, and still follows what came before that', async () => {
    const { client, call, simulation, holdReports, ledger } = await start(Counters, {
      tree: THREE,
      tuning: { readTimeoutMs: 500 },
    })
    const heal = holdReports('far')
    const first = call.move('ann', 'zoe', 5)
    const tried = codeOf(client.with({ idempotencyKey: 'rent' }).call.move('ann', 'zoe', 10))
    let isAnswered = false
    const last = call.move('ann', 'may', 1).then(() => (isAnswered = true))
    await simulation.advance(3000)
    expect([await tried, isAnswered, ledger.fetches > 0]).toEqual(['partition-unavailable', false, true])
    heal()
    await Promise.all([first, last])
    expect([await call.get('ann'), await call.get('may'), await call.get('zoe')]).toEqual([994, 1001, 5])
  })

  test('while a partition is dead, other hot keys go on at full speed, and nothing is kept for long', async () => {
    const { call, simulation, holdReports, timed, world } = await start(Counters, {
      tree: THREE,
      tuning: { checkpointBatches: 4 },
    })
    await call.add('bob', 10)
    const heal = holdReports('far')
    const stuck = times(3, () => call.move('bob', 'zoe', 1))
    const oneMs = await timed(() => call.move('ann', 'may', 1))
    for (let wave = 0; wave < 5; wave++) {
      await simulation.advance(100)
      expect(await timed(() => Promise.all(times(50, () => call.move('ann', 'may', 1))))).toBeLessThan(
        3 * oneMs,
      )
    }
    await simulation.advance(500)
    expect(settlerOf(world, 'hub-0').records().passing.kept).toEqual([])
    heal()
    await Promise.all(stuck)
    expect([await call.get('zoe'), await call.get('may')]).toEqual([3, 1251])
  })

  test('a checkpoint drops kept writes that are too many, and what needed them is collected again', async () => {
    const { call, simulation, holdReports, world, ledger } = await start(Scripts, {
      tree: THREE,
      tuning: { checkpointBatches: 2, readTimeoutMs: 60_000 },
    })
    const heal = holdReports('far')
    const fills = times(57, (n) =>
      call.fill(
        [
          ['a', n],
          ['m', 0],
        ],
        600_000,
      ),
    )
    const trim = call.run([
      { does: 'append', key: ['a', 0], text: 'last' },
      { does: 'get', key: ['z', 0] },
    ])
    await Promise.all(fills)
    for (let n = 0; n < 4; n++)
      await call.stamp([
        ['b', 0],
        ['n', 0],
      ])
    await simulation.advance(500)
    const { passing, unsettled } = settlerOf(world, 'hub-0').records()
    expect([passing.kept.length, unsettled[0].waiting.isSpoiled]).toEqual([0, true])
    heal()
    expect((await trim)[0]).toEqual(['56 xxxxxxxx', '55 xxxxxxxx', '54 xxxxxxxx'])
    expect(ledger.violation).toBeUndefined()
  })
})

describe('parking', () => {
  /** Leaves `ann` held by a transfer, with a local command parked behind it. */
  async function withOneParked(setup = {}) {
    const cluster = await start(Counters, { tree: HUB, ...setup })
    const heal = cluster.holdReports('west')
    const holder = cluster.call.move('ann', 'may', 100)
    await cluster.simulation.advance(100)
    const local = cluster.call.add('ann', 1)
    await cluster.simulation.advance(100)
    const parked = () => cluster.world.host('east-1').replica!.applier.machine!.sizes.parked
    expect(parked()).toBe(1)
    return { ...cluster, heal, holder, local, parked }
  }

  test('a later transfer passes the holder, and the parked command takes its place behind both', async () => {
    const { call, simulation, heal, local, ledger, parked } = await withOneParked()
    const later = call.move('ann', 'may', 10)
    await simulation.advance(100)
    expect(ledger.passes).toBeGreaterThan(0)
    expect(await call.add('bob', 1)).toBe(1)
    heal()
    await later
    expect([await local, parked()]).toEqual([891, 0])
  })

  test('it waits for the lot before it, but only so long if that is stuck', async () => {
    const { call, simulation, holdReports, world } = await start(Counters, { tree: THREE })
    await call.add('bob', 10)
    const sizes = () => world.host('east-1').replica!.applier.machine!.sizes
    const [healWest, healFar] = [holdReports('west'), holdReports('far')]
    const calls: Promise<unknown>[] = []
    const inTurn = async (...makers) => {
      for (const make of makers) {
        calls.push(make())
        await simulation.advance(20)
      }
    }
    await inTurn(
      () => call.move('ann', 'may', 1),
      () => call.add('ann'),
      () => call.move('ann', 'zoe', 1),
    )
    healWest()
    while (sizes().parked > 0) await simulation.advance(10)
    calls.push(call.move('bob', 'pat', 1))
    while (sizes().unsettled < 3) await simulation.advance(0.1)
    calls.push(call.add('bob'))
    await calls[3]
    const startMs = world.timeline.nowMs
    expect(await calls[4]).toBe(10)
    expect(world.timeline.nowMs - startMs).toSatisfy((ms) => ms > 20 && ms < 1100)
    healFar()
    await Promise.all(calls)
  })

  test('a restart keeps the time of a lot that is stuck behind an abandoned read', async () => {
    const tuning = { checkpointBatches: 2, readTimeoutMs: 500 }
    const { call, simulation, holdReports, world, fillLog } = await start(Counters, { tree: DEEP, tuning })
    const healFar = holdReports('far')
    expect(await codeOf(call.total())).toBe('partition-unavailable')
    const healEast = holdReports('east')
    const calls: Promise<unknown>[] = []
    for (const make of [
      () => call.move('ann', 'may', 1),
      () => call.add('may'),
      () => call.move('may', 'zoe', 1),
    ]) {
      calls.push(make())
      await simulation.advance(50)
    }
    healEast()
    await simulation.advance(3000)
    await fillLog(8, 'pat')
    world.host('west-3').crash()
    world.host('west-3').start()
    await simulation.advance(1000)
    const [steady, restarted] = ['west-1', 'west-3'].map((id) =>
      settlerOf(world, id).entrance.parking.toRecord(),
    )
    expect([restarted, steady.lot.length]).toEqual([steady, 1])
    healFar()
    await Promise.all(calls)
  })

  test('it is given the time at which it is ordered', async () => {
    const { call, simulation, holdReports } = await start(Scripts, { tree: HUB })
    const heal = holdReports('west')
    const holder = call.stamp([
      ['a', 0],
      ['z', 0],
    ])
    await simulation.advance(100)
    const local = call.stamp([['a', 0]])
    await simulation.advance(2000)
    heal()
    expect((await local) - (await holder)).toBeGreaterThan(2000)
  })

  test('it outlasts a checkpoint and a restart of the whole group', async () => {
    const { world, simulation, fillLog, heal, local, parked, call } = await withOneParked({
      tuning: { checkpointBatches: 2 },
    })
    await fillLog(8, 'bob')
    await simulation.advance(1000)
    for (const host of world.hostsOf('east')) host.crash()
    for (const host of world.hostsOf('east')) host.start()
    await simulation.advance(1000)
    expect(parked()).toBe(1)
    heal()
    expect([await local, await call.get('ann')]).toEqual([901, 901])
  })

  test('it takes room, so that a dead partition cannot make a group park without end', async () => {
    const { client, simulation, parked, heal } = await withOneParked({ tuning: { maxUnsettled: 2 } })
    const calls = times(40, () => codeOf(client.call.add('ann', 1)))
    await simulation.advance(3000)
    expect(parked()).toBeLessThanOrEqual(20)
    heal()
    expect(await Promise.all(calls)).toContain('overloaded')
  })

  test('an upgrade first orders what is parked, which then runs under the version that took it', async () => {
    @application({ name: 'counters', version: 2 })
    class Doubled extends Counters {
      @migration
      double() {
        for (const [key, count] of [...this.counts.entries()]) this.counts.set(key, 2 * count)
      }
    }
    const { change, simulation, heal, local, parked, world } = await withOneParked({
      versions: [Counters, Doubled],
    })
    const upgraded = change('hub', upgradeTo(2))
    await simulation.advance(100)
    expect([parked(), settlerOf(world, 'east-1').trial !== undefined]).toEqual([0, true])
    heal()
    await upgraded
    expect(await local).toBe(901)
  })
})
