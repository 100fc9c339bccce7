import { randomBytes } from 'node:crypto'
import { mkdirSync, readFileSync, renameSync, rmSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test, vi } from 'vitest'
import { IDENTITY, open, snapshot, startWriter, synced, temporaryFolder } from './folders.js'
import { storeIn } from './stores.js'

const refusal = (code, ...parts) => ({
  name: 'ByzgroveError',
  code,
  message: expect.toSatisfy((text) => !text.includes('\n') && parts.every((part) => text.includes(part))),
})

async function usedFolder() {
  const path = temporaryFolder()
  const folder = await open(path)
  for (let i = 0; i < 400; i++) folder.state.put(`key ${i}`, randomBytes(i % 2 ? 100 : 5000))
  await folder.close()
  return path
}

test('a folder is fresh once, and keeps its two stores apart', async () => {
  const path = join(temporaryFolder(), 'nested', 'east-0.data')
  const first = await open(path)
  first.log.put('key', Buffer.from('vote'))
  first.state.put('key', Buffer.from('page'))
  await first.close()
  const second = await open(path)
  expect([first.fresh, second.fresh]).toEqual([true, false])
  expect([second.log, second.state].map((store) => String(store.get('key')))).toEqual(['vote', 'page'])
  expect(second.log.location).toBe(join(path, 'log.mdb'))
})

test.each([
  [{ ...IDENTITY, replica: 'west-2' }, ['replica', '"east-0"', '"west-2"']],
  [{ ...IDENTITY, application: 'shop' }, ['application', 'not set', '"shop"']],
  [{ replica: 'east-0' }, ['cluster', '"bank"', 'not set']],
])('a folder is refused to %o and left untouched', async (identity, parts) => {
  const path = await usedFolder()
  const before = snapshot(path)
  await expect(open(path, identity)).rejects.toMatchObject(refusal('data-mismatch', path, ...parts))
  expect(snapshot(path)).toEqual(before)
})

test.each([
  ['identity.json', '{ "format": 3 }', 'data-format', ['format 3', 'formats up to 2']],
  ['identity.json', '{ "form', 'data-damaged', ['identity.json']],
  ['notes.txt', 'mine', 'data-foreign', ['notes.txt']],
  ['log.mdb', 'votes whose identity file is gone', 'data-foreign', ['log.mdb']],
])('a folder with only %s holding %s is refused and left untouched', async (name, text, code, parts) => {
  const path = temporaryFolder()
  writeFileSync(join(path, name), text)
  const before = snapshot(path)
  await expect(open(path)).rejects.toMatchObject(refusal(code, path, ...parts))
  expect(snapshot(path)).toEqual(before)
})

test('a file in place of the folder is refused by name', async () => {
  const path = join(temporaryFolder(), 'file')
  writeFileSync(path, '')
  await expect(open(path)).rejects.toMatchObject(refusal('disk-failed', path))
})

test('a folder whose creation was cut short is set up again', async () => {
  const path = temporaryFolder()
  await (await open(path)).close()
  renameSync(join(path, 'identity.json'), join(path, 'identity.json.new'))
  truncateSync(join(path, 'log.mdb'), 100)
  mkdirSync(join(path, 'lost+found'))
  expect((await open(path)).fresh).toBe(true)
})

const overwrite = (file, from, to) => {
  const bytes = readFileSync(file)
  randomBytes(bytes.length).copy(bytes, from, from, to)
  writeFileSync(file, bytes)
}

test.each([
  ['missing', (file) => rmSync(file)],
  ['empty', (file) => truncateSync(file, 0)],
  ['cut after its header', (file) => truncateSync(file, 8192)],
  ['cut by one page', (file) => truncateSync(file, readFileSync(file).length - 4096)],
  ['all garbage', (file) => overwrite(file, 0)],
  ['garbage in its newer header', (file) => overwrite(file, 4096, 8192)],
  ['garbage after its header', (file) => overwrite(file, 8192)],
])('a database file that is %s is refused by name (failure 22)', async (_, damage) => {
  const path = await usedFolder()
  const file = join(path, 'state.mdb')
  damage(file)
  await expect(open(path)).rejects.toMatchObject(refusal('data-damaged', file))
  // The same error and not 'data-locked', so the lock was given back.
  await expect(open(path)).rejects.toMatchObject({ code: 'data-damaged' })
})

test('a sound file is never taken for a damaged one, whatever was written and removed', async () => {
  const path = temporaryFolder()
  let count = 0
  for (let round = 0; round < 40; round++) {
    const { log, close } = await open(path)
    const keys = log.keys('', '~', Infinity)
    expect(keys.length).toBe(count)
    for (const key of keys) if (round % 7 === 0 || key.length % 3 === round % 3) log.remove(key)
    if (round % 2) await synced(log)
    for (let i = 0; i < (round * 37) % 300; i++) {
      log.put(`${round}/${'k'.repeat(i % 41)}${i}`, new Uint8Array((i * i * 13) % 9000))
    }
    count = log.keys('', '~', Infinity).length
    await close()
  }
})

test('a folder cannot be opened twice in one process', async () => {
  const path = temporaryFolder()
  await open(path)
  await expect(open(path)).rejects.toMatchObject(refusal('data-locked', path, `process ${process.pid}`))
})

test.each(['journal', 'log', 'state'])(
  'kill -9 ends the lock and keeps every synced %s record',
  async (which) => {
    const path = temporaryFolder()
    const { child, ended, lines } = startWriter([path, which, '300'])
    await vi.waitUntil(() => lines().length > 100, { timeout: 30_000 })
    await expect(open(path)).rejects.toMatchObject(refusal('data-locked', path, `process ${child.pid}`))
    child.kill('SIGKILL')
    await ended
    const store = storeIn(await open(path), which)
    expect(lines().filter((key) => !Buffer.alloc(300, Number(key)).equals(store.get(key)))).toEqual([])
  },
)

test.each([
  ['journal', 20_000],
  ['journal', 300_000],
  ['log', 20_000],
  ['log', 300_000],
  ['state', 20_000],
])(
  'when the %s cannot grow by %i bytes, it fails once and syncs no more (failure 22)',
  async (which, size) => {
    const path = temporaryFolder()
    const { ended, lines } = startWriter([path, which, String(size)], '2048')
    expect(await ended).toEqual([0, null])
    const saved = lines().slice(0, -2)
    expect(saved).toEqual(saved.map((_, i) => String(i)))
    expect(saved.length).toBeGreaterThan(1)
    const [failure, last] = lines().slice(-2)
    expect(failure).toMatch(/^disk-(full|failed) Cannot write /)
    const file = join(path, which === 'journal' ? which : `${which}.mdb`)
    expect([failure.includes(file), last]).toEqual([true, 'closed'])
    const store = storeIn(await open(path), which)
    expect(store.keys('0', ':', Infinity)).toEqual(saved.toSorted())
  },
)
