import { expect, test } from 'vitest'
import { DEFAULT_BODY_TUNING, DEFAULT_TUNING, faultOfTuning, withBodyTuning } from '../../config/index.js'
import { describeCut, startAfresh } from '../../machine/index.js'
import { encodeHello, findMismatch, helloCodec } from '../../net/hello.js'
import { application } from '../../partitions/index.js'
import { partyFingerprint, replicaFingerprint } from '../../runtime/peers.js'
import { decode } from '../../codec/index.js'
import { firstSettings, Layout } from '../../wire/index.js'
import { codeOf, Counters, HUB, settingsOf, startCluster, TWO_GROUPS, upgradeTo } from './support.js'

const TOKYO = { maxSteps: 5000, timeZone: 'Asia/Tokyo', locale: 'ja-JP' }

const inForce = ({ world }, id = 'west-0') => world.host(id).replica.applier.machine.settings.latest.tuning

test("a new cluster starts with its file's step limit, zone and locale, or else the defaults", async () => {
  const cluster = startCluster(Counters, { tree: TWO_GROUPS, tuning: { timeZone: 'Asia/Tokyo' } })
  await cluster.call.add('zoe')
  expect(inForce(cluster)).toEqual({
    ...DEFAULT_TUNING,
    maxSteps: 4e9,
    timeZone: 'Asia/Tokyo',
    locale: 'en-US',
  })
})

test('level 1 has none whatever the file says, and nor has a raised cluster until they are tuned', async () => {
  const cluster = startCluster(Counters, { tree: TWO_GROUPS, tuning: TOKYO, level: 1 })
  const after = async (change) => {
    await cluster.change('east', change)
    await cluster.simulation.advance(1000)
    return inForce(cluster)
  }
  await cluster.call.add('zoe')
  expect(inForce(cluster)).toStrictEqual(DEFAULT_TUNING)
  expect(await after(settingsOf(cluster, 1))).toStrictEqual(DEFAULT_TUNING)
  expect(await after(settingsOf(cluster, 2, { locale: 'de' }))).toStrictEqual({
    ...DEFAULT_TUNING,
    locale: 'de',
  })
})

test('replicas refuse to unset them, and judge the rest by form alone', async () => {
  const cluster = startCluster(Counters)
  const tune = (tuning) => cluster.change('main', settingsOf(cluster, 1, tuning))
  for (const name of Object.keys(TOKYO))
    await expect(tune({ [name]: undefined })).rejects.toThrow(`${name} is set, and cannot be unset`)
  for (const maxSteps of [999, 1e15 + 1])
    await expect(tune({ maxSteps })).rejects.toThrow('maxSteps must be from')
  for (const timeZone of ['', '+09:00', '../etc'])
    await expect(tune({ timeZone })).rejects.toThrow('IANA name')
  await expect(tune({ locale: 'de_DE' })).rejects.toThrow('BCP 47')
  expect(faultOfTuning({ ...DEFAULT_TUNING, timeZone: 'Mars/Olympus', locale: 'zz-ZZ' }, 4)).toBeUndefined()
})

test('settings do not change while an upgrade is being tried', async () => {
  @application({ name: 'counters', version: 2 })
  class Second extends Counters {}
  const cluster = startCluster(Counters, { tree: HUB, versions: [Counters, Second] })
  const { change, simulation } = cluster
  simulation.crash('west')
  const upgrade = codeOf(change('hub', upgradeTo(2, { timeoutMs: 3000 })))
  await simulation.advance(200)
  expect(await codeOf(change('hub', settingsOf(cluster, 1, TOKYO)))).toBe('change-in-progress')
  expect(await upgrade).toBe('partition-unavailable')
  expect(await change('hub', settingsOf(cluster, 1, TOKYO))).toBe('applied')
})

test('founders whose files disagree refuse each other by name, unless they start at level 1', () => {
  const { cluster } = startCluster(Counters).world
  const fingerprint = (level, given) => {
    const tuning = withBodyTuning(cluster.tuning, given)
    return replicaFingerprint({ ...cluster, tuning }, 'main', 'counters', firstSettings(level, tuning))
  }
  const mismatch = (level, given) =>
    findMismatch(fingerprint(level, {}), decode(helloCodec, encodeHello(fingerprint(level, given))))?.reason
  for (const [name, value] of Object.entries(TOKYO))
    expect(mismatch(2, { [name]: value })).toContain(`tuning.${name} at the start is "${value}"`)
  expect(mismatch(2, DEFAULT_BODY_TUNING)).toBeUndefined()
  expect(fingerprint(1, TOKYO)).toEqual(fingerprint(1, {}))
  expect(partyFingerprint({ ...cluster, tuning: { ...cluster.tuning, ...TOKYO } })).toEqual(
    partyFingerprint(cluster),
  )
})

test('a restore gives a raised cluster only what its file names', async () => {
  const cluster = startCluster(Counters, { level: 1 })
  await cluster.change('main', settingsOf(cluster, 1, { maxSteps: 5000 }))
  await cluster.simulation.advance(1000)
  const rows = new Map(cluster.world.host('main-0').replica!.applier.state.savedView().scan('', '\xff'))
  const state = {
    get: (key) => rows.get(key),
    set: (key, value) => void (value ? rows.set(key, value) : rows.delete(key)),
    scan: (from, to) => [...rows].filter(([key]) => key >= from && key < to).values(),
  }
  startAfresh(
    state,
    new Layout({ ...cluster.world.cluster, tuning: { ...DEFAULT_TUNING, locale: 'de' } }),
    'main',
  )
  expect(describeCut(state).settings!.tuning).toStrictEqual({
    ...DEFAULT_TUNING,
    maxSteps: 5000,
    locale: 'de',
  })
})
