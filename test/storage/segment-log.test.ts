import { randomBytes } from 'node:crypto'
import * as fs from 'node:fs'
import { open } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, onTestFinished, test, vi } from 'vitest'
import { declareFirstBoot, Journal } from '../../bft/index.js'
import { Random } from '../../sim/world/random.js'
import { BLOCK_BYTES, readSegment, SECTOR_BYTES } from '../../storage/segment.js'
import { SegmentLog } from '../../storage/segment-log.js'
import { open as openFolder, temporaryFolder } from './folders.js'

function created() {
  const path = join(temporaryFolder(), 'journal')
  SegmentLog.create(path)
  return path
}

function opened(path) {
  const log = new SegmentLog(path)
  onTestFinished(() => log.close())
  return log
}

async function commit(log, changes) {
  const map = new Map<string, Uint8Array>(Object.entries(changes))
  if (!log.commitHere(map)) await log.commitInBackground(map)
}

/** What a segment's bytes say, or the fault in them. */
function contentsOf(file) {
  const contents = readSegment(file)
  if (typeof contents === 'string') return contents
  return contents.commits.flatMap((each) =>
    each.changes.map(({ key, at, length }) => [
      key,
      file.toString('hex', each.at + at, each.at + at + length),
    ]),
  )
}

/** A disk that lost power on its way from one synced image to the next. Unwritten space reads as zeros. */
function torn(before, after, random) {
  const image = Buffer.concat([before], random.pick([before.length, after.length]))
  const share = random.pick([0.1, 0.5, 0.9, 0.99])
  for (let at = 0; at < image.length; at += SECTOR_BYTES)
    if (random.chance(share)) after.copy(image, at, at, at + SECTOR_BYTES)
  return image
}

test('a loss of power, whichever sectors it spares, keeps every earlier commit and all or none of the last', async () => {
  const path = created()
  const log = opened(path)
  await commit(log, { first: randomBytes(10) })
  const read = () => fs.readFileSync(join(path, '1.segment'))
  let images = []
  const probe = await open(path)
  const handles = Object.getPrototypeOf(probe)
  await probe.close()
  const { datasync } = handles
  const spy = vi.spyOn(handles, 'datasync').mockImplementation(function () {
    images.push(read())
    return datasync.call(this)
  })
  onTestFinished(() => spy.mockRestore())

  const random = new Random(1)
  const seen = new Set()
  for (const [place, size] of [0, 100, 3400, 3600, 9000, 20_000, 5, 70_000, 30_000, 600, 1].entries()) {
    images = [read()]
    const before = JSON.stringify(contentsOf(images[0]))
    // Zeros, which a careless reader could take for space that was never written.
    await log.commitInBackground(new Map([[`k${place}`, place % 2 ? Buffer.alloc(size) : randomBytes(size)]]))
    expect(read().equals(images.at(-1))).toBe(true)
    const after = JSON.stringify(contentsOf(read()))
    for (let sync = 1; sync < images.length; sync++) {
      for (let crash = 0; crash < 20; crash++) {
        const found = JSON.stringify(contentsOf(torn(images[sync - 1], images[sync], random)))
        seen.add(
          `${images.length - 1} syncs, ${found === before ? 'none' : found === after ? 'all' : found.slice(0, 60)}`,
        )
      }
    }
  }
  expect([...seen].sort()).toEqual(['1 syncs, all', '1 syncs, none', '2 syncs, all', '2 syncs, none'])
})

test.each([
  ['zeroed', (sector) => sector.fill(0)],
  ['garbled', (sector) => sector.set(randomBytes(SECTOR_BYTES))],
  ['off by a bit', (sector) => (sector[40] ^= 1)],
])('a sector that is %s never passes for a torn write, even in the last commit', async (_, spoil) => {
  const path = created()
  const log = opened(path)
  for (const key of 'abc') await commit(log, { [key]: randomBytes(5000) })
  const whole = fs.readFileSync(join(path, '1.segment'))
  const outcomes = new Set()
  for (let at = 0; at < whole.length; at += SECTOR_BYTES) {
    const file = Buffer.from(whole)
    spoil(file.subarray(at, at + SECTOR_BYTES))
    const contents = contentsOf(file)
    // A damaged value is handed on, and its own checksum gives it away.
    outcomes.add(typeof contents === 'string' ? 'refused' : contents.map(([key]) => key).join(''))
  }
  expect([...outcomes].sort()).toEqual(['abc', 'refused'])
})

/** Three runs, each of which leaves a segment with two commits. */
async function used() {
  const path = created()
  for (let run = 1; run <= 3; run++) {
    const log = new SegmentLog(path)
    for (const key of 'ab') await commit(log, { [`${run}${key}`]: randomBytes(100) })
    await log.close()
  }
  return path
}

const markerIn = (path) =>
  join(
    path,
    fs.readdirSync(path).find((name) => name.startsWith('holds-')),
  )

const loseBlock = (number) => (file) => {
  const bytes = fs.readFileSync(file)
  bytes.copy(bytes, number * BLOCK_BYTES, bytes.length - BLOCK_BYTES)
  fs.writeFileSync(file, bytes)
}

test.each([
  ['1.segment', 'is missing', fs.rmSync],
  ['3.segment', 'is missing', fs.rmSync],
  ['3.segment', 'is empty', (file) => fs.truncateSync(file, 0)],
  ['3.segment', 'ends before its last commit', (file) => fs.truncateSync(file, 2 * BLOCK_BYTES)],
  ['3.segment', 'has lost a write before its last', loseBlock(1)],
  ['2.segment', 'has lost its last write', loseBlock(2)],
  ['', 'is missing', (folder) => fs.rmSync(folder, { recursive: true })],
  ['', 'has no marker', (folder) => fs.rmSync(markerIn(folder))],
  [
    '',
    'has a marker that is off by a bit',
    (folder) => fs.renameSync(markerIn(folder), markerIn(folder).replace('holds-1-3', 'holds-1-2')),
  ],
])('a journal whose file "%s" %s is refused by name (failure 22)', async (name, _, spoil) => {
  const path = await used()
  expect(opened(path).keys('', '~')).toEqual(['1a', '1b', '2a', '2b', '3a', '3b'])
  spoil(join(path, name))
  expect(() => new SegmentLog(path)).toThrow(`${join(path, name)} is damaged`)
})

test('a marker whose renaming the disk has lost is refused', async () => {
  const path = await used()
  const old = markerIn(path)
  await commit(opened(path), { '4a': Buffer.from('vote') })
  fs.renameSync(markerIn(path), old)
  expect(() => new SegmentLog(path)).toThrow(`${old} is damaged`)
})

test('a last frame that is damaged so as to look torn costs the right to vote', async () => {
  const path = temporaryFolder()
  const before = await openFolder(path)
  declareFirstBoot(before.log)
  const journal = new Journal(before.log, 0, setImmediate)
  journal.append({ kind: 'view', view: 1, wish: 1, newView: undefined })
  await new Promise((resolve) => journal.afterSync(resolve))
  await before.close()
  const file = join(path, 'journal', '1.segment')
  const bytes = fs.readFileSync(file)
  const [{ at, changes }] = readSegment(bytes).commits
  fs.writeFileSync(file, bytes.fill(0xff, at + changes[0].at, at + changes[0].at + 8))
  const after = new Journal((await openFolder(path)).log, 0, setImmediate)
  expect([after.isVoter, after.open(), after.isVoter]).toEqual([true, [], false])
  expect(after.damage).toContain(file)
})

test('frames of a later epoch than the records know of cost the right to vote', async () => {
  const { log } = await openFolder(temporaryFolder())
  declareFirstBoot(log)
  const journal = new Journal(log, 1, setImmediate)
  journal.append({ kind: 'view', view: 1, wish: 1, newView: undefined })
  await new Promise((resolve) => journal.afterSync(resolve))
  const votesIn = (epoch) => new Journal(log, epoch, setImmediate).open() && journal.isVoter
  expect([2, 1, 0].map(votesIn)).toEqual([true, true, false])
})

test('the journal goes on after a torn commit, and after a crash amid the start of a segment', async () => {
  const path = await used()
  loseBlock(2)(join(path, '3.segment'))
  fs.writeFileSync(join(path, '4.segment'), 'never named by the marker')
  fs.writeFileSync(join(path, '0.segment'), 'no longer named by it')
  await commit(opened(path), { '4a': Buffer.from('vote'), '1b': undefined })
  const log = opened(path)
  expect(log.keys('', '~')).toEqual(['1a', '2a', '2b', '3a', '4a'])
  expect([String(log.get('4a')), log.locationOf('4a')]).toEqual(['vote', join(path, '4.segment')])
  expect(fs.existsSync(join(path, '0.segment'))).toBe(false)
})

test('old segments go once their keys have, and no sooner', async () => {
  const path = created()
  const log = opened(path)
  const valueOf = (number) => Buffer.alloc(1 << 20, number)
  const sizes = []
  for (let number = 100; number < 170; number++) {
    await commit(log, { [number]: valueOf(number), [number - 10]: undefined })
    sizes.push(log.bytes)
  }
  expect(Math.max(...sizes.slice(40))).toBeLessThanOrEqual(Math.max(...sizes.slice(0, 40)))
  expect(fs.readdirSync(path).length).toBeLessThanOrEqual(4)
  const again = opened(path)
  const kept = again.keys('', '~').filter((key) => valueOf(Number(key)).equals(again.get(key)))
  expect(kept).toEqual(Array.from({ length: 10 }, (_, place) => String(160 + place)))
})
