/** A process takes its zone and locale from its host as it starts, so each case here is a process of its own. */
import { execFile } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import { afterAll, expect, test } from 'vitest'
import { cleanUp, ROOT, temporaryFolder } from './support.js'

afterAll(cleanUp)

const TOKYO = { TZ: 'Asia/Tokyo', LC_ALL: 'de_DE.UTF-8' }
const ISTANBUL = { TZ: 'Europe/Istanbul', LC_ALL: 'tr_TR.UTF-8' }
const NEUTRAL = { TZ: 'UTC', LC_ALL: 'en_US.UTF-8' }

const dist = (path) => JSON.stringify(pathToFileURL(join(ROOT, 'dist', path)).href)

const APP = join(temporaryFolder(), 'app.js')
writeFileSync(
  APP,
  `import { defineApplication, defineCommand } from 'byzgrove'
  const format = new Intl.NumberFormat()
  const newYear = new Date(2020, 0, 1).toISOString()
  const look = defineCommand({}, () => ({
    atLoad: [format.format(1234.5), newYear],
    inBody: [(1234.5).toLocaleString(), new Date(0).getHours()],
  }))
  const union = defineCommand({}, () => [...new Set([1]).union(new Set([2]))])
  export default defineApplication({ name: 'look', version: 1, commands: { look, union } })`,
)
const IN_NEUTRAL = { atLoad: ['1,234.5', '2020-01-01T00:00:00.000Z'], inBody: ['1,234.5', 0] }
const IN_TOKYO = { atLoad: ['1.234,5', '2019-12-31T15:00:00.000Z'], inBody: ['1.234,5', 9] }

const PRELUDE = `
  import { enterEnvironment } from ${dist('runtime/environment/index.js')}
  import { buildApplication, loadApplication, reevaluate } from ${dist('runtime/load-application.js')}
  const APP = ${JSON.stringify(APP)}
  const HOST = { hasBuiltIns: false }
  const NEW = { timeZone: 'UTC', locale: 'en-US', hasBuiltIns: true }
  const date = new Date(1.6e12)
  const look = () => [
    date.getHours(), +new Date(2020, 0, 1), Date.parse('2020-01-01T00:00'), String(date), date.toTimeString(),
    date.toLocaleString(), date.toLocaleDateString([]), date.toLocaleTimeString('zz'), String(new Date(NaN)),
    1234.5.toLocaleString(), 1234.5.toLocaleString(['zz', 'yy']), 1234.5.toLocaleString('fr'), 12345n.toLocaleString(),
    [1234.5, date].toLocaleString(), Float64Array.of(1234.5).toLocaleString(), 1234.5.toLocaleString(new Intl.Locale('zz')),
    'iI'.toLocaleLowerCase([]), 'i'.toLocaleUpperCase('tr'), 'i'.toLocaleUpperCase('zz'),
    ['ı', 'i', 'I', 'ç', 'cz'].sort((a, b) => a.localeCompare(b)), 'a10'.localeCompare('a9', undefined, { numeric: true }),
    Intl.NumberFormat().format(0.5), new (class extends Intl.NumberFormat {})('zz').format(0.5),
    new (Intl.NumberFormat().constructor)().format(0.5), new Intl.Collator() instanceof Intl.Collator,
    new Intl.ListFormat().format(['a', 'b']), new Intl.RelativeTimeFormat().format(1, 'day'),
    new Intl.DisplayNames(undefined, { type: 'region' }).of('JP'), new Intl.PluralRules().select(0),
    new Intl.Segmenter().resolvedOptions().locale, Intl.DateTimeFormat().resolvedOptions(), ''.localeCompare.length,
  ]`

/** Runs the body of an async function in a new process, and gives what it returns. */
async function on(host, body) {
  const script = `${PRELUDE}\nconsole.log(JSON.stringify(await (async () => { ${body} })())); process.exit()`
  const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', script], {
    env: { ...process.env, ...host },
  })
  return JSON.parse(stdout)
}

test("a host sees its cluster's zone and locale as if they were its own, and then its own again", async () => {
  const visit = (environment) =>
    `const own = look(); const changed = [enterEnvironment(${environment}), enterEnvironment({ ...${environment} })]
    const inside = look(); changed.push(enterEnvironment(HOST), enterEnvironment(HOST))
    return { own, inside, after: look(), changed }`
  const [tokyo, istanbul, neutral] = await Promise.all([
    on(TOKYO, visit('NEW')),
    on(ISTANBUL, visit('NEW')),
    on(NEUTRAL, visit(`{ timeZone: 'europe/istanbul', locale: 'tr-TR', hasBuiltIns: false }`)),
  ])
  expect(tokyo.own).not.toEqual(neutral.own)
  expect(istanbul.own).toContain('iı')
  expect([tokyo.inside, istanbul.inside, neutral.inside]).toEqual([neutral.own, neutral.own, istanbul.own])
  for (const { own, after, changed } of [tokyo, istanbul, neutral])
    expect([after, changed]).toEqual([own, [true, false, true, false]])
})

test("changing case follows the cluster's locale", async () => {
  const body = (locale) => `enterEnvironment({ ...NEW, locale: '${locale}' }); return 'i'.toLocaleUpperCase()`
  expect(await Promise.all([on(TOKYO, body('tr-TR')), on(ISTANBUL, body('en-US'))])).toEqual(['İ', 'I'])
})

test("a locale that only some of Intl supports does not fall back on the host's", async () => {
  const body = `enterEnvironment({ ...NEW, locale: 'kea' }); return look()`
  const [tokyo, istanbul] = await Promise.all([on(TOKYO, body), on(ISTANBUL, body)])
  expect(tokyo).toEqual(istanbul)
})

test('a zone or locale that Node lacks is named, and changes nothing', async () => {
  const results = await on(
    TOKYO,
    `return [{ timeZone: 'Mars/Olympus' }, { locale: 'zz' }].map((lacking) => {
      try { enterEnvironment({ ...NEW, ...lacking }) } catch ({ code, message }) { return [code, message, date.getHours()] }
    })`,
  )
  expect(results).toEqual([
    ['unsupported-environment', expect.stringMatching(/^Node v.* knows no time zone "Mars\/Olympus"/), 21],
    ['unsupported-environment', expect.stringMatching(/^Node v.* knows no locale "zz"/), 21],
  ])
})

test('later built-ins are added without replacing any, and leave no trace', async () => {
  const { results, replaced, left } = await on(
    NEUTRAL,
    `await import(${dist('net/polyfill.js')})
    const names = Object.getOwnPropertyNames((await import('node:vm')).runInNewContext('globalThis'))
    const roots = [Object.getPrototypeOf(Object.getPrototypeOf([].values())), ...names.map((name) => globalThis[name])]
    const owners = [...roots, ...roots.map((root) => root?.prototype)].filter((each) => Object(each) === each)
    const list = () => owners.flatMap((owner) => Reflect.ownKeys(owner).map((key) => {
      const { value, get } = Object.getOwnPropertyDescriptor(owner, key)
      return { owner, key, held: get ?? value }
    }))
    const notIn = (others) => (a) => !others.some((b) => a.owner === b.owner && a.key === b.key && Object.is(a.held, b.held))
    // Node defines some globals when they are first read.
    list()
    void [DOMException, MessageChannel]
    const before = list()
    for (const hasBuiltIns of [true, false, true]) enterEnvironment({ hasBuiltIns })
    const replaced = before.filter(notIn(list()))
    const closed = []
    const stack = new DisposableStack()
    stack.defer(() => closed.push(1))
    stack.dispose()
    const results = [
      [...new Set([1, 2]).symmetricDifference(new Set([2, 3]))], new Set([1]).isSubsetOf(new Set([1])),
      new Map([[1, 2], [3, 4]]).values().map((n) => n * 2).drop(1).toArray(), Iterator.from([1, 2]).reduce((a, b) => a + b),
      Object.groupBy([1, 2, 3], (n) => n % 2), Map.groupBy([1], String).size, new ArrayBuffer(2).transfer(4).byteLength,
      RegExp.escape('.'), Math.f16round(1.337), Error.isError(new SuppressedError()), closed,
      await Promise.try(() => Array.fromAsync([7])),
    ]
    enterEnvironment(HOST)
    const left = [...list().filter(notIn(before)), ...before.filter(notIn(list()))]
    return { results, replaced: replaced.map(({ key }) => String(key)), left: left.map(({ key }) => String(key)) }`,
  )
  expect(results).toEqual([
    [1, 3],
    true,
    [8],
    3,
    { 0: [2], 1: [1, 3] },
    1,
    4,
    '\\.',
    1.3369140625,
    true,
    [1],
    [7],
  ])
  expect({ replaced, left }).toEqual({ replaced: [], left: [] })
})

test('the objects that gain and lose built-ins keep their fast form', async () => {
  const slow = await on(
    NEUTRAL,
    `(await import('node:v8')).setFlagsFromString('--allow-natives-syntax')
    const isFast = new Function('object', 'return %HasFastProperties(object)')
    return [NEW, HOST, NEW].flatMap((environment) => {
      enterEnvironment(environment)
      return ['Math', 'Object', 'Array', 'Map', 'Promise', 'RegExp'].filter((name) => !isFast(globalThis[name]))
    })`,
  )
  expect(slow).toEqual([])
})

test('the transport keeps Promise.withResolvers, though it first found it in an environment', async () => {
  const script = `import { enterEnvironment } from ${dist('runtime/environment/index.js')}
    enterEnvironment({ hasBuiltIns: true })
    await import(${dist('net/polyfill.js')})
    enterEnvironment({ hasBuiltIns: false })
    console.log(typeof Promise.withResolvers)`
  const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', script])
  expect(stdout).toBe('function\n')
})

test('values at module level follow once the bundle is evaluated again', async () => {
  const looks = await on(
    TOKYO,
    `const lookOf = ({ application }) => application.operations.get('look').body()
    const first = await loadApplication(APP)
    enterEnvironment(NEW)
    const second = await reevaluate(first)
    const looks = [lookOf(first), lookOf(second)]
    enterEnvironment(HOST)
    return [...looks, lookOf(await reevaluate(second))]`,
  )
  expect(looks).toEqual([{ ...IN_NEUTRAL, atLoad: IN_TOKYO.atLoad }, IN_NEUTRAL, IN_TOKYO])
})

test("a tool loads an application as its cluster would, and keeps its host's environment", async () => {
  const app = join(temporaryFolder(), 'grouped.js')
  writeFileSync(app, `${readFileSync(APP, 'utf8')}\nObject.groupBy([1], String)`)
  const looks = await on(
    TOKYO,
    `const { loadReleases } = await import(${dist('runtime/releases.js')})
    const [{ application }] = await loadReleases({ apps: [${JSON.stringify(app)}], tuning: NEW })
    return application.operations.get('look').body()`,
  )
  expect(looks).toEqual({ ...IN_TOKYO, atLoad: IN_NEUTRAL.atLoad })
})

test('a worker thread enters the environment before it runs the bundle, and will not run in another zone', async () => {
  const probe = join(temporaryFolder(), 'probe.js')
  writeFileSync(
    probe,
    `throw new Error([new Date(0).getHours(), 0.5.toLocaleString(), ...new Set([1]).union(new Set([2]))].join(' '))`,
  )
  const reasons = await on(
    TOKYO,
    `const { createWorkerPool } = await import(${dist('runtime/workers/index.js')})
    const { bundle } = await buildApplication(${JSON.stringify(probe)})
    const reasonOf = (entry) => new Promise((resolve) => createWorkerPool({
      count: 1, bundles: [bundle], partitioning: { partitions: [] }, log() {}, environment: NEW, entry,
    }).start({ onDeath: ({ reason }) => resolve(reason) }))
    const early = await reasonOf()
    enterEnvironment(NEW)
    return [early, await reasonOf(), await reasonOf(new URL(${dist('bin/worker-entry.js')}))]`,
  )
  expect(reasons).toEqual([expect.stringContaining('needs the time zone UTC'), '0 0.5 1 2', '0 0.5 1 2'])
})

test("a simulation runs in its cluster's environment, and the caller keeps its own", async () => {
  const { looks, union, own, after } = await on(
    TOKYO,
    `const testing = await import(${dist('testing.js')})
    const outside = () => [...look(), typeof Object.groupBy, process.env.TZ]
    const own = outside()
    const [App] = await Promise.all([testing.loadApplication(APP), testing.loadApplication(APP)])
    const usual = (await testing.simulate(App)).client().call
    const cluster = 'name: a\\ntree: { main: {} }\\ntuning: { timeZone: America/Lima, locale: es-ES }'
    const other = (await testing.simulate(App, { cluster })).client().call
    return { own, looks: await Promise.all([usual.look(), other.look()]), union: await usual.union(), after: outside() }`,
  )
  expect(looks).toEqual([IN_NEUTRAL, { ...IN_NEUTRAL, inBody: ['1234,5', 19] }])
  expect([union, after]).toEqual([[1, 2], own])
})
