import { expect, onTestFinished, test, vi } from 'vitest'
import { DiskStore } from '../../storage/disk-store.js'

const turn = () => new Promise(setImmediate)

/** A store on a disk whose commits end only when the test says so. */
function slowStore() {
  const commits = []
  const medium = {
    location: 'slow',
    get: () => undefined,
    commitInBackground: (changes) => new Promise((end) => commits.push({ changes, end })),
  }
  const store = new DiskStore(medium, { failed: false })
  let written = 0
  return {
    store,
    sizes: () => commits.map(({ changes }) => changes.size),
    async write(count, bytes = 1) {
      for (let i = 0; i < count; i++) store.put(`k${written++}`, new Uint8Array(bytes))
      await turn()
    },
    async endCommit() {
      commits.at(-1).end()
      await turn()
      await turn()
    },
  }
}

test('an idle disk is given a batch once it has 512 keys, with no sync', async () => {
  const { write, sizes } = slowStore()
  await write(511)
  expect(sizes()).toEqual([])
  await write(1)
  expect(sizes()).toEqual([512])
})

test('what gathers during a commit shares the next, up to a limit on keys', async () => {
  const { write, sizes, endCommit } = slowStore()
  for (let i = 0; i < 7; i++) await write(512)
  await endCommit()
  await endCommit()
  expect(sizes()).toEqual([512, 2048, 1024])
})

test('a batch that grows during a commit stops at 4 MiB', async () => {
  const { write, sizes, endCommit } = slowStore()
  await write(512)
  await write(2000, 4096)
  await endCommit()
  await endCommit()
  expect(sizes()).toEqual([512, 1024, 976])
})

test('a write made during a commit is not called synced when that commit ends', async () => {
  const { store, write, sizes, endCommit } = slowStore()
  let isSynced = false
  await write(512)
  await write(1)
  store.sync(() => (isSynced = true))
  await endCommit()
  expect([sizes(), isSynced]).toEqual([[512, 1], false])
  await endCommit()
  expect(isSynced).toBe(true)
})

test.each([
  ['a quick disk on a busy host stays on this thread', [0.5, 6, 0.5, 9], true],
  ['a slow disk is left to another thread', [5, 6, 9], false],
])('a small commit to %s', async (_name, timesMs, isHere) => {
  let [nowMs, commits, lastWasHere] = [0, 0, false]
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => nowMs)
  onTestFinished(() => clock.mockRestore())
  const commit = (here) => {
    nowMs += timesMs[commits++ % timesMs.length]
    return (lastWasHere = here)
  }
  const medium = {
    location: 'disk',
    commitHere: () => commit(true),
    commitInBackground: async () => commit(false),
  }
  const store = new DiskStore(medium, { failed: false })
  while (commits < 100) {
    store.put('key', new Uint8Array(1))
    await new Promise((done) => store.sync(done))
  }
  expect(lastWasHere).toBe(isHere)
})
