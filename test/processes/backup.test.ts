import { cpSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, expect, test } from 'vitest'
import { parse } from 'yaml'
import Bank from '../../examples/bank/bank.js'
import { cleanUp, run, TestCluster } from './support.js'

// One replica a group is enough to cut across partitions. The network test restores full groups.
const fields = { f: 0, tree: { hub: { auxiliary: true, children: { east: {}, west: { from: 'm' } } } } }
const original = new TestCluster({ ...fields, tuning: { timeZone: 'Asia/Tokyo', locale: 'de-DE' } })
const backup = join(original.folder, 'backup')
const restore = (from: string, into: TestCluster) =>
  run('restore', from, '--cluster', into.source, '--dir', into.dir)

afterAll(cleanUp)

test('a backup taken amid transfers holds none by half, and comes up as a new incarnation', async () => {
  const bank = await (await original.up()).connect(Bank)
  const pairs = Array.from({ length: 16 }, (_, n) => [`ann${n}`, `zoe${n}`])
  await Promise.all(pairs.map(([from]) => bank.call.deposit(from, 1_000_000)))
  let done = false
  const load = Promise.all(
    pairs.map(async ([from, to]) => {
      while (!done) await bank.call.transfer(from, to, 1)
    }),
  )
  const taken = await original.run('backup', backup)
  done = true
  await load
  await original.down()

  const restored = new TestCluster({ ...fields, tuning: { locale: 'tr-TR' } })
  expect(await restore(backup, restored)).toMatchObject({ code: 0, stdout: taken.stdout })
  const again = await (await restored.up()).connect(Bank)
  expect(await again.call.total()).toBe(16_000_000)
  expect(await again.call.balance('zoe0')).toBeGreaterThan(0)
  await again.call.transfer('zoe0', 'ann0', 1)
  expect(parse((await run('members', 'export', '--dir', restored.dir)).stdout).tuning).toMatchObject({
    maxSteps: 4e9,
    timeZone: 'Asia/Tokyo',
    locale: 'tr-TR',
  })
  const incarnationOf = ({ file }: TestCluster) => /incarnation: .*/.exec(readFileSync(file, 'utf8'))![0]
  expect(incarnationOf(restored)).not.toBe(incarnationOf(original))
})

test('a backup whose state or certificate has been altered is refused', async () => {
  const spoilt = async (name: string, file: string, spoil: (bytes: Buffer) => Buffer | string) => {
    const copy = join(original.folder, name)
    cpSync(backup, copy, { recursive: true })
    writeFileSync(join(copy, file), spoil(readFileSync(join(copy, file))))
    return restore(copy, new TestCluster(fields))
  }
  const [state, certificate] = await Promise.all([
    spoilt('state', 'groups/west/state.mdb', (bytes) =>
      Buffer.from(bytes.toString('latin1').replaceAll('zoe1', 'zoe9'), 'latin1'),
    ),
    spoilt('certificate', 'backup.json', (bytes) =>
      String(bytes).replace(/("certificate": "\w{40})\w{8}/, '$1deadbeef'),
    ),
  ])
  expect(state).toMatchObject({ code: 1, stderr: expect.stringMatching(/state of west .* is damaged/) })
  expect(certificate).toMatchObject({ code: 1, stderr: expect.stringContaining('not signed by a quorum') })
})
