import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, expect, test } from 'vitest'
import { runAll, settingsOf } from '../../bench/index.js'
import { killBackups } from '../../bench/kills.js'
import { isClean, latencyAt, measure } from '../../bench/measure.js'
import { makeRecord } from '../../bench/record.js'
import { withSimulatedTestbed } from '../../bench/testbeds/simulated.js'
import { clusterFileOf } from '../../bench/trees.js'
import { Book } from '../../bench/workloads/book.js'
import { samplerOf } from '../../bench/workloads/distribution.js'
import { Random } from '../../sim/world/index.js'

const folder = mkdtempSync(join(tmpdir(), 'bench-test-'))
afterAll(() => rmSync(folder, { recursive: true }))
const fileOf = (name, text) => (writeFileSync(join(folder, name), text), join(folder, name))

const SMALL = { f: 0, keys: 40, clients: 2, inFlight: 2, warmUpSeconds: 0.01, durationSeconds: 0.05 }
const QUIET = { label: 'run', progress: () => {} }

/** Gives `use` a function that measures on one simulated cluster. */
function onCluster(shape, use) {
  const settings = (given = {}) => settingsOf({ ...SMALL, ...shape, ...given }, true)
  return withSimulatedTestbed(clusterFileOf(settings(), false), settings(), (testbed) =>
    use((given, bed = testbed) => measure(bed, settings(given), QUIET), testbed),
  )
}

async function simulate(given, options = {}) {
  const runs = [{ label: 'run', settings: settingsOf({ ...SMALL, ...given }, true) }]
  const { results, failure } = await runAll(runs, { ...QUIET, simulated: true, ...options })
  if (failure) throw failure
  return results[0]
}

test('dead backups are dead in every group, and the rest serve', async () => {
  const result = await onCluster({ tree: 'chain-2', f: 1, deadBackups: 1 }, async (run, testbed) => {
    await killBackups(testbed, 1)
    const alive = (await testbed.read()).map(({ id }) => id)
    expect(alive).toEqual(['g0-0', 'g0-1', 'g0-2', 'g1-0', 'g1-1', 'g1-2'])
    return run({ multiPercent: 50 })
  })
  expect(result.conditions.faults).toBe('1 backup of each group dead from before the warm-up')
  expect(result.commands).toBeGreaterThan(0)
  expect(isClean(result)).toBe(true)
})

test('faults that a group would not outlive, and levels that it cannot start at, are refused', async () => {
  await expect(simulate({ f: 1, deadBackups: 2 })).rejects.toThrow('would not outlive 2 dead backups')
  await expect(simulate({ f: 1, deadBackups: 1, kills: 1 })).rejects.toThrow(
    'does not go with --dead-backups',
  )
  await expect(simulate({ level: 99 })).rejects.toThrow('There is no protocol level 99')
  await expect(simulate({ level: 1, storage: 'memory' })).rejects.toThrow('Leave out --level')
})

test('a run that does not wait for its last calls has the same rate, and says how many it left', async () => {
  const slow = { workload: 'bank', delayMs: 20, durationSeconds: 0.5 }
  const [whole, cut] = [await simulate(slow), await simulate({ ...slow, drainMs: 0 })]
  expect(whole.perSecond).toBeGreaterThan(0)
  expect(cut.perSecond).toBe(whole.perSecond)
  expect([whole.abandoned, cut.abandoned]).toEqual([0, 4])
  expect(isClean(cut)).toBe(true)
})

const WORKLOADS = [
  ...['a', 'b', 'c', 'd', 'e', 'f'].map((letter) => ({ workload: `ycsb-${letter}` })),
  ...['a', 'b', 'c'].map((model) => ({ model, multiPercent: 50, readPercent: 50, destinations: 3 })),
  ...['a', 'b', 'c'].map((model) => ({ model, workload: 'duplicates' })),
  { workload: 'bank', distribution: 'zipf' },
  { workload: 'bank', multiPercent: 100 },
  { workload: 'list', readPercent: 75 },
  { workload: 'compute', workMs: 0.01 },
  { fastReads: false, readPercent: 50 },
]

test('every workload gets right answers, one after another on the same tree', () =>
  onCluster({ tree: 'two-level' }, async (run) => {
    for (const given of WORKLOADS) {
      const result = await run(given)
      expect(result, JSON.stringify(given)).toMatchObject({ wrong: 0, problems: [] })
      expect(result.errors).toEqual({})
      expect(result.commands).toBeGreaterThan(0)
    }
  }))

/** The same testbed, with `submit` changed on every connection. */
const tampered = (testbed, change) => ({
  ...testbed,
  withClients: (count, use) =>
    testbed.withClients(count, (connections) =>
      use(connections.map((real) => ({ layout: real.layout, submit: (request) => change(request, real) }))),
    ),
})

test('every workload notices wrong answers, and leaves them out of the throughput', () =>
  onCluster({ tree: 'two-level' }, async (run, testbed) => {
    const lie = (request, real) =>
      real.submit(
        request.name === 'scan' && !request.fast
          ? request
          : { ...request, resolve: () => request.resolve([-1]) },
      )
    for (const given of WORKLOADS.filter((each) => each.fastReads !== false)) {
      const result = await run({ ...given, durationSeconds: 0.02 }, tampered(testbed, lie))
      expect(result.wrong, JSON.stringify(given)).toBeGreaterThan(0)
      expect(result.commands).toBe(0)
    }
  }))

test('writes that are acknowledged and never made are found afterwards', () =>
  onCluster({}, async (run, testbed) => {
    const drop = (request, real) =>
      ['put', 'transfer'].includes(request.name)
        ? testbed.after(5, () => request.resolve(undefined))
        : real.submit(request)
    expect((await run({}, tampered(testbed, drop))).problems[0]).toMatch(/hold the wrong value/)
    expect((await run({ workload: 'bank' }, tampered(testbed, drop))).problems[0]).toMatch(
      /balances are wrong/,
    )
  }))

test('a read may see any of the writes that overlap, and none that they replaced', () => {
  const book = new Book(1, 8)
  const seen = () =>
    [0, 1, 2, 3, 4].filter((stamp) => book.allows(0, 0, book.floorOf(0), makeRecord(8, 0, stamp)))
  book.noteSent(0, 1)
  book.noteSent(0, 2)
  expect(seen()).toEqual([0, 1, 2])
  book.noteAnswered(0)
  book.noteAnswered(0)
  expect(seen()).toEqual([1, 2])
  book.noteSent(0, 3)
  book.noteAnswered(0)
  expect(seen()).toEqual([3])
})

test('at a fixed rate, time that the generator lost counts as latency', () =>
  onCluster({ rate: 1000, warmUpSeconds: 0, durationSeconds: 0.3 }, async (run, testbed) => {
    const prompt = await run({})
    expect(prompt.perSecond).toBeGreaterThan(950)
    expect(prompt.perSecond).toBeLessThanOrEqual(1000)
    expect(latencyAt(prompt, 100)).toBeLessThan(20)
    const late = { ...testbed, after: (delayMs, task) => testbed.after(delayMs + 100, task) }
    expect(latencyAt(await run({}, late), 50)).toBeGreaterThan(45)
  }))

test('wide-area delays show in the latency, and a seed repeats its result', async () => {
  const given = {
    f: 1,
    tree: 'chain-2',
    multiPercent: 100,
    inFlight: 1,
    durationSeconds: 0.5,
    wideDelayMs: 20,
  }
  const result = await simulate(given)
  // To the root, down, up and back.
  expect(latencyAt(result, 10)).toBeGreaterThan(4 * 20)
  expect(result.conditions.hardware).toMatch(/^simulated/)
  expect(result.projectedPerSecond).toBeUndefined()
  expect(result.signatureMicros).toBeUndefined()
  expect(await simulate(given)).toEqual(result)
})

test('sessions are opened before the measurement, even with no warm-up', async () => {
  const given = { tree: 'three-level-auxiliary', warmUpSeconds: 0, durationSeconds: 0.3, wideDelayMs: 20 }
  expect(latencyAt(await simulate(given), 100)).toBeLessThan(3 * 20)
})

test('trees have the groups that their names say, up to 64', async () => {
  const shape = (tree, fanout = 2) => {
    const { groups } = clusterFileOf(settingsOf({ tree, fanout }), false)
    return [groups.length, groups.filter(({ auxiliary }) => auxiliary).length]
  }
  const trees = [
    'single',
    'two-level',
    'two-level-auxiliary',
    'three-level',
    'three-level-auxiliary',
    'chain-5',
  ]
  expect(trees.map((tree) => shape(tree))).toEqual([
    [1, 0],
    [3, 0],
    [3, 1],
    [7, 0],
    [7, 3],
    [5, 0],
  ])
  expect(() => shape('three-level', 8)).toThrow('three-level has 73 groups, and at most 64 can run.')
  const wide = await simulate({
    tree: 'two-level',
    fanout: 63,
    multiPercent: 100,
    destinations: 64,
    inFlight: 1,
    durationSeconds: 0.02,
  })
  expect([isClean(wide), wide.commands > 0]).toEqual([true, true])
})

test('keys reach every partition of a file with ranges', async () => {
  const tree = fileOf(
    'ranges.yaml',
    'name: r\npartitioning: range\ntree:\n  a: { children: { b: { from: -5 }, c: { from: m } } }\n',
  )
  const result = await simulate({ tree, multiPercent: 100, destinations: 3 })
  expect([isClean(result), result.commands > 0]).toEqual([true, true])
})

test("a module drives a user's application, with refusals, errors and wrong answers counted apart", async () => {
  const workload = fileOf(
    'mixed.ts',
    `const steps = [
      { name: 'balance', args: ['ann'], check: (balance: unknown) => balance === 7 },
      { name: 'balance', args: ['ann'], check: (balance: unknown) => balance === 8 },
      { name: 'transfer', args: ['zoe', 'ann', 1], refusals: ['insufficient-funds'] },
      { name: 'transfer', args: ['zoe', 'ann', -1] },
    ]
    let made = 0
    export default () => ({ setup: (call) => call('deposit', 'ann', 7), next: () => steps[made++ % 4], verify: () => ['odd'] })`,
  )
  const result = await simulate({
    tree: 'examples/bank/cluster.yaml',
    workload,
    rate: 395,
    warmUpSeconds: 0,
    durationSeconds: 0.1,
  })
  expect(result).toMatchObject({
    refused: 10,
    wrong: 10,
    errors: { 'invalid-arguments': 10 },
    problems: ['odd'],
  })
})

test.each([
  ['export const x = 1', /Export by default a function/],
  ['export default () => ({ next: () => 5 })', /next\(\) must return/],
  ['export default () => ({ next: () => ({ name: "nope", args: [] }) })', /has no command "nope"/],
  [
    'let n = 0; export default () => ({ next() { if (n++ > 9) throw new Error("dry"); return { name: "get", args: [1] } } })',
    /broken.js: dry/,
  ],
])('a broken module ends the run with its cause: %s', (text, message) =>
  expect(simulate({ workload: fileOf('broken.js', text) })).rejects.toThrow(message),
)

test('Zipf keys follow their law, and stay in range', () => {
  const random = new Random(1)
  const draw = samplerOf('zipf', 1000, () => random.next())
  const counts = Array(1000).fill(0)
  for (let n = 0; n < 100_000; n++) counts[draw()]++
  expect(counts).toHaveLength(1000)
  const [first, second] = counts.sort((a, b) => b - a)
  expect(first / 100_000).toBeCloseTo(0.129, 2)
  expect(first / second).toBeCloseTo(2, 0)
})
