/** The fixture was written by the first release. It is never regenerated: every later release must open it. */
import { cpSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterEach, expect, test } from 'vitest'
import { parse, stringify } from 'yaml'
import { connect } from '../../index.js'
import Ledger from '../fixtures/format-1/ledger.js'
import { reservePorts } from './ports.js'
import { cleanUp, ROOT, run, start, temporaryFolder, until } from './support.js'

const STORED = { ann: new Map([[1n, new Date(5)]]), big: 'x'.repeat(5000), yan: 'moved' }

function copy(): (name: string) => string {
  const folder = temporaryFolder()
  cpSync(join(ROOT, 'test/fixtures/format-1'), folder, { recursive: true })
  return (name) => join(folder, name)
}

/** Resolves once the stored follow-up, which is long overdue, has run. */
async function open(path: (name: string) => string, dir: string) {
  await start(
    'up',
    path('cluster.yaml'),
    '--dir',
    path(dir),
    '--base-port',
    await reservePorts(4),
    '--workers',
    0,
  ).prints(/^ready/)
  const client = await connect(Ledger, {
    cluster: path(`${dir}/cluster.yaml`),
    key: path(`${dir}/client.key`),
  })
  await until('the follow-up', async () => (await client.call.all()).some(([key]) => key === 'later'))
  return client
}

afterEach(cleanUp)

test('data folders of format 1 open whole: checkpoint, log, follow-up and change feed', async () => {
  const path = copy()
  const client = await open(path, 'data')
  expect(Object.fromEntries(await client.call.all())).toEqual({
    ...STORED,
    later: 'yan',
    zoe: 'only in the log',
  })
  const feed = client.watch('values', undefined, { from: readFileSync(path('cursor.txt'), 'utf8') })
  expect(['ann', 'yan']).toContain((await feed.next()).value.key)
  await client.close()
})

test('a cluster at level 1 takes no time zone from its file, and says so', async () => {
  const path = copy()
  const source = parse(readFileSync(path('cluster.yaml'), 'utf8'))
  writeFileSync(path('cluster.yaml'), stringify({ ...source, tuning: { ...source.tuning, timeZone: 'UTC' } }))
  const restored = await run(
    'restore',
    path('backup'),
    '--cluster',
    path('cluster.yaml'),
    '--dir',
    path('new'),
  )
  expect(restored.stderr).toContain('tuning.timeZone is left out, since it needs protocol level 2')
  await (await open(path, 'data')).close()
  for (const file of ['new/cluster.yaml', 'data/cluster.yaml', 'data/east-0/identity.json'])
    expect(readFileSync(path(file), 'utf8')).not.toMatch(/timeZone|locale|maxSteps/)
})

test('a backup of format 1 restores whole', async () => {
  const path = copy()
  expect(
    (await run('restore', path('backup'), '--cluster', path('cluster.yaml'), '--dir', path('restored'))).code,
  ).toBe(0)
  const client = await open(path, 'restored')
  expect(Object.fromEntries(await client.call.all())).toEqual({ ...STORED, later: 'yan' })
  await client.close()
})
