import { expect, test, vi } from 'vitest'
import { digestOf } from '../../crypto/index.js'
import { Background } from '../../state/background.js'
import { History, RETENTION_LIMITS } from '../../state/history.js'
import { StateDamagedError } from '../../state/index.js'
import { EMPTY_LANES } from '../../state/lanes.js'
import { RecordStore } from '../../state/records.js'
import {
  CERTIFICATE,
  END,
  expectContents,
  Fetching,
  keyOf,
  Machine,
  type Model,
  seeded,
  TestDisk,
} from './world.js'

function writeRound(machine: Machine, round: number) {
  machine.fill(round * 20, round * 20 + 60, round, 500)
  machine.set(keyOf(round * 10), undefined)
  machine.set('\0large', Buffer.alloc(5000, round))
}

test('a crash at any step of saving opens a whole checkpoint, no older than the last confirmed (failure 22)', () => {
  const random = seeded(1)
  const reference = new Machine()
  const models: Model[] = [new Map()]
  const roots = [1, 2, 3, 4, 5, 6].map((round) => {
    writeRound(reference, round)
    models.push(new Map(reference.model))
    return reference.save().roots
  })

  let crashes = 0
  /** Runs on to round 5, crashing a copy after every step, and now and then crashing that copy again. */
  function run(machine: Machine, depth: number) {
    let confirmed = machine.position
    const crash = () => {
      crashes++
      const copy = new Machine({ files: machine.disk.afterCrash(random), firstLane: random(9) })
      expect(copy.store.damage).toBeUndefined()
      expect(copy.position).toBeGreaterThanOrEqual(confirmed)
      copy.model = new Map(models[copy.position])
      expectContents(copy.store, copy.model)
      if (depth === 0 && random(16) === 0) return run(copy, 1)
      writeRound(copy, copy.position + 1)
      expect(copy.save().roots).toEqual(roots[copy.position - 1])
      expect(copy.damage).toEqual([])
    }
    for (let round = machine.position + 1; round <= 5; round++) {
      machine.store.tick()
      writeRound(machine, round)
      machine.store.checkpoint(round, () =>
        machine.store.commit(round, CERTIFICATE, () => (confirmed = round)),
      )
      for (let steps = 8 + random(8); steps > 0 && machine.step(); steps--) crash()
    }
    while (machine.step()) crash()
    expect(confirmed === 5 && machine.damage).toEqual([])
  }
  for (let i = 0; i < 2; i++) run(new Machine(), 0)
  expect(crashes).toBeGreaterThan(200)
})

test('a crash at any step of a transfer leaves the old checkpoint or the new (failure 22)', () => {
  const random = seeded(2)
  const source = new Machine().fill(0, 600, 0, 500)
  source.save()
  const behind = source.restart()
  const before = new Map(source.model)
  source.fill(100, 500, 1, 500).set('large', Buffer.alloc(600_000, 1))
  const target = source.save()
  const opened = new Set<number>()
  const crash = () => {
    for (let i = 0; i < 4; i++) {
      const copy = new Machine({ files: behind.disk.afterCrash(random) })
      opened.add(copy.position)
      expectContents(copy.store, copy.position === 1 ? before : source.model)
      new Fetching(copy, { source: { machine: source } }).aim(target).finish()
      copy.idle()
      expectContents(copy.restart().store, source.model)
    }
  }
  new Fetching(behind, { source: { machine: source } }).aim(target).finish(crash)
  expect([...opened]).toEqual([1, 2])
})

test('commits finish in order, wait for hashing, and may skip or repeat a checkpoint', () => {
  const machine = new Machine()
  const finished: number[] = []
  for (const position of [1, 2, 3, 4]) machine.fill(0, 50, position).store.checkpoint(position, () => {})
  for (const position of [1, 3, 2, 3]) {
    machine.store.commit(position, Uint8Array.of(position), () => finished.push(position))
  }
  machine.drain()
  expect(finished).toEqual([1, 3, 2, 3])
  const { store } = machine.restart()
  expect(store.saved).toMatchObject({ position: 3, certificate: Uint8Array.of(3) })
  expectContents(store, new Machine().fill(0, 50, 3).model)
  expect(() => machine.store.commit(9, CERTIFICATE, () => {})).toThrow('only a checkpoint that was taken')
})

test('a flipped or missing record is named, never returned, and is mended from peers (failure 22)', () => {
  const source = new Machine().fill(0, 1000)
  source.set('\0large', Buffer.alloc(9000, 1))
  const target = source.save()
  for (const [index, key] of source.disk.recordKeys.entries()) {
    const machine = source.restart()
    if (index % 2) machine.disk.flip(key, index * 131)
    else machine.disk.remove(key)
    const lane = key[1] === '8' ? 'system' : `data-${key[1]}`
    expect(() => [...machine.store.scan('', END)]).toThrow(StateDamagedError)
    expect(() => [...machine.store.scan('', END)]).toThrow(`test.mdb is damaged (${lane}): record ${key}`)
    new Fetching(machine, { source: { machine: source } }).aim(target, index % 3 === 0).finish()
    expect(machine.store.stats().fetchedBytes).toBe(source.disk.get(key)!.length)
    expectContents(machine.restart().store, source.model)
  }
})

test('damage met while hashing or sweeping is reported, and no roots are given for it (failure 22)', () => {
  const source = new Machine().fill(0, 1000)
  source.save()
  const [hashing, sweeping] = [source.restart(), source.restart()]
  for (const { disk } of [hashing, sweeping]) disk.flip(disk.recordKeys.at(-1)!)

  sweeping.idle()
  expect(sweeping.damage).toEqual([expect.any(StateDamagedError)])
  expect(sweeping.disk.recordKeys).toEqual(source.disk.recordKeys)

  expect([hashing.fill(0, 1000, 1).hash(), hashing.hash()]).toEqual([undefined, undefined])
  expect(hashing.damage).toEqual([expect.any(StateDamagedError)])
  new Fetching(hashing, { source: { machine: source } }).aim(source.fill(0, 10, 2).save(), true).finish()
  expect(hashing.fill(5, 900, 3).save().roots).toEqual(source.fill(5, 900, 3).save().roots)
})

test.each(['manifest-0', 'manifest-1'])('a flipped %s loses nothing and is rewritten (failure 22)', (key) => {
  const machine = new Machine()
  machine.fill(0, 10).save()
  const saved = machine.fill(0, 10, 1).save()
  machine.disk.flip(key)
  const restarted = machine.restart()
  expect([restarted.store.damage, restarted.position]).toEqual([undefined, saved.position])
  restarted.idle()
  expect(restarted.disk.durable.get('manifest-0')).toEqual(restarted.disk.durable.get('manifest-1'))
  expectContents(restarted.restart().store, machine.model)
})

test('with both manifests flipped, damage is reported and the records are reused (failure 22)', () => {
  const source = new Machine().fill(0, 500)
  const target = source.save()
  const flipped = source.restart()
  for (const key of ['manifest-0', 'manifest-1']) flipped.disk.flip(key)
  const machine = flipped.restart()
  expect(machine.store.saved).toBeUndefined()
  expect(machine.store.damage?.message).toContain('test.mdb is damaged (manifest)')
  machine.idle()
  new Fetching(machine, { source: { machine: source } }).aim(target, true).finish()
  expect([machine.store.damage, machine.store.stats().fetchedBytes]).toEqual([undefined, 0])
  expectContents(machine.store, source.model)
})

test('state in a later format is refused rather than repaired', () => {
  const body = Uint8Array.of(2, 9, 9, 9)
  const files = new Map([['manifest-0', Buffer.concat([body, digestOf(body)])]])
  expect(() => new Machine({ files })).toThrow('test.mdb has format 2, and this release reads format 1')
})

test('disk use levels off under endless overwrites, crashes and transfers', () => {
  const random = seeded(3)
  const overwrite = (machine: Machine, round: number) => {
    machine.fill((round * 300) % 1500, ((round * 300) % 1500) + 500, round)
    machine.set('\0large', Buffer.alloc(10_000, round))
  }
  const source = new Machine().fill(0, 2000)
  let machine = new Machine()
  source.save()
  const stateBytes = source.disk.bytes
  for (let round = 1; round <= 100; round++) {
    overwrite(source, round)
    const saved = source.save()
    if (round % 10 === 1) new Fetching(machine, { source: { machine: source } }).aim(saved).finish()
    else if (round % 10 < 8 && round % 10 > 0) {
      overwrite(machine, round)
      machine.save()
    }
    if (random(4) === 0) machine = new Machine({ files: machine.disk.afterCrash(random) })
    machine.idle()
    expect(machine.disk.bytes).toBeLessThan(1.6 * stateBytes)
  }
})

test('old records go at about the pace that new ones come, and faster once they pile up', () => {
  const removedInFirstSlice = (checkpoints: number) => {
    const slices: (() => void)[] = []
    const disk = new TestDisk(() => {})
    const background = new Background(
      (slice) => void slices.push(slice),
      () => {},
    )
    const history = new History(new RecordStore(disk, 0), background)
    const remove = vi.spyOn(disk, 'remove')
    const replaced = [Array.from({ length: 1000 }, (_, id) => id)]
    for (let position = 0; position < checkpoints + RETENTION_LIMITS.kept; position++) {
      history.add(position, { lanes: EMPTY_LANES, replaced })
      history.at(position)!.committed = true
    }
    history.at(0)!.garbage = []
    history.collect()
    slices[0]()
    return remove.mock.calls.length
  }
  expect(removedInFirstSlice(1)).toBeLessThan(100)
  expect(removedInFirstSlice(2)).toBeGreaterThan(300)
})

test('a pinned checkpoint outlasts later ones until it is released or reaches the limit', () => {
  const machine = new Machine().fill(0, 500)
  machine.save()
  const [model, stateBytes] = [new Map(machine.model), machine.disk.bytes]
  const [first, second] = [machine.store.pin(), machine.store.pin()]
  for (let round = 1; round <= 15; round++) machine.fill(0, 500, round).save()
  for (let round = 16; round < RETENTION_LIMITS.pinned; round++) machine.fill(0, 1, round).save()
  first.release()
  first.release()
  machine.idle()
  expectContents(second.view, model)

  const [third, unpinned] = [machine.store.pin(), machine.store.savedView()]
  machine.fill(0, 500, 16).save()
  expect(() => second.view.get(keyOf(1))).toThrow(expect.objectContaining({ code: 'checkpoint-expired' }))
  machine.fill(0, 500, 17).save()
  third.release()
  machine.idle()
  expect(() => unpinned.get(keyOf(1))).toThrow('no longer kept')
  expect(machine.disk.bytes).toBeLessThan(2.1 * stateBytes)
})

test('opening reads only the manifest, and nothing happens after closing', () => {
  const source = new Machine().fill(0, 2000)
  source.save()
  const machine = source.restart()
  expect(machine.disk.reads).toBe(2)
  machine.fill(0, 100, 1).hash()
  const fired: string[] = []
  machine.store.commit(2, CERTIFICATE, () => fired.push('commit'))
  machine.store.checkpoint(3, () => fired.push('checkpoint'))
  machine.store.close()
  machine.idle()
  expect([fired, machine.restart().position]).toEqual([[], 1])
})

test('hashing waits for a disk that has fallen behind', () => {
  const machine = new Machine().fill(0, 10_000, 0, 3000)
  const sync = machine.disk.sync.bind(machine.disk)
  const held: (() => void)[] = []
  machine.disk.sync = (done) => void held.push(done)
  expect(machine.hash()).toBeUndefined()
  expect(machine.disk.bytes).toBeLessThan(17 * 1024 * 1024)
  expect(machine.store.backlog).toBe(1)
  // 16 MiB of the 30 MB are written, and dividing the keys among the lanes counts for a tenth.
  expect(machine.store.progress).toBeCloseTo(0.1 + 0.9 * 0.5, 1)
  machine.disk.sync = sync
  held.forEach(sync)
  machine.drain()
  expect([machine.store.backlog, machine.store.progress]).toEqual([0, 0])
  expectContents(machine.store, machine.model)
})
