import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, describe, expect, test } from 'vitest'
import { parse, stringify } from 'yaml'
import { cleanUp, CLI, run, temporaryFolder, TestCluster, TWO_GROUPS } from './support.js'

const sourceOf = (version: number, more = '', fee = 0) => `
import { application, command, migration, rowMigration, table } from 'byzgrove'
@application({ name: 'bank', version: ${version} })
export default class Bank {
  rows = table<any>('rows')
  @command({ writes: (key) => [key] }) put(key: string, value: number) { this.rows.set(key, value - ${fee}) }
  @command({ reads: (key) => [key] }) get(key: string) { return this.rows.get(key) }
  ${more}
}`
const toCents = (check: string) => `@migration convert() {
  for (const [key, value] of this.rows.entries()) { ${check}; this.rows.set(key, 100 * value) }
}`

function withSources(sources: string[], fields: object) {
  const folder = temporaryFolder()
  const app = sources.map((_, at) => join(folder, `bank-${at + 1}.ts`))
  sources.forEach((source, at) => writeFileSync(app[at], source))
  const cluster = new TestCluster({ app, f: 0, ...fields })
  return {
    app,
    cluster,
    members: (...args: (string | number)[]) => run('members', ...args, '--dir', cluster.dir),
    get: async (key: string) => JSON.parse((await cluster.run('call', 'get', key)).stdout),
  }
}

const refusal = (pattern: RegExp, code = 1) => ({ code, stderr: expect.stringMatching(pattern) })

describe('an upgrade', () => {
  afterAll(cleanUp)
  const failing = toCents("if (key === 'z') throw new Error('odd row')")
  const wrapping =
    "@rowMigration('rows') wrap(key: string, value: any) { if (typeof value === 'number') this.rows.set(key, { cents: value }) }"
  let bank: ReturnType<typeof withSources>
  const values = () => Promise.all([bank.get('a'), bank.get('z')])

  test('skips no version', async () => {
    bank = withSources([sourceOf(1), sourceOf(2, failing), sourceOf(3, wrapping)], { tree: TWO_GROUPS })
    await bank.cluster.up()
    await Promise.all(['a', 'z'].map((key) => bank.cluster.run('call', 'put', key, 5)))
    expect(await bank.members('upgrade', 3)).toMatchObject(refusal(/would skip the migration of version 2/))
  })

  test('fails whole, each time', async () => {
    for (let attempt = 0; attempt < 2; attempt++)
      expect(await bank.members('upgrade', 2)).toMatchObject(
        refusal(/^error: At west: .*odd row.*Nothing has changed.*\n$/),
      )
    expect(await values()).toEqual([5, 5])
  })

  test('is tried again with mended code, first as a dry run', async () => {
    const { app, cluster, members, get } = bank
    await cluster.supervisor!.stop()
    writeFileSync(app[1], sourceOf(2, toCents('')))
    await cluster.up()
    expect(cluster.supervisor!.stderr).not.toContain('has changed')
    expect(await members('upgrade', 2, '--dry-run')).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/east would write 1 row and delete 0.\n.*west would write 1 row/),
    })
    expect(await get('a')).toBe(5)
  })

  test('runs each migration in turn', async () => {
    for (const version of [2, 3]) expect(await bank.members('upgrade', version)).toMatchObject({ code: 0 })
    expect(await values()).toEqual([{ cents: 500 }, { cents: 500 }])
  })
})

describe('edited code', () => {
  afterAll(cleanUp)
  let bank: ReturnType<typeof withSources>

  test('is refused by a replica until it is accepted, and `status` then names it', async () => {
    const { app, cluster, get } = (bank = withSources([sourceOf(1)], { f: 1 }))
    await cluster.up()
    await cluster.run('call', 'put', 'a', 100)
    await cluster.converged()
    await cluster.kill('main-3')
    writeFileSync(app[0], sourceOf(1, '', 7))
    const refused = await run('replica', '--dir', cluster.dir, '--id', 'main-3')
    expect(refused).toMatchObject(refusal(/^error: .*bank-1.ts has changed since version 1 first ran.*\n$/))
    const [, digest] = /--accept-code (\w+)/.exec(refused.stderr)!
    await cluster.restart('main-3', CLI, '--accept-code', digest)
    const { stdout } = await cluster.run('status')
    expect(stdout.match(/^.*differs.*$/gm)).toEqual([
      expect.stringContaining(`main-3's code for version 1 (${digest})`),
    ])
    expect(await get('a')).toBe(100)
  })

  test('makes `up` warn, each time', async () => {
    const { cluster } = bank
    for (let again = 0; again < 2; again++) {
      await cluster.down()
      await cluster.up()
      expect(cluster.supervisor!.stderr).toMatch(/warning: .*bank-1.ts has changed since version 1 first ran/)
    }
  })
})

describe('tuning', () => {
  afterAll(cleanUp)
  let bank: ReturnType<typeof withSources>

  test('is refused if it cannot work, or if only the file is edited', async () => {
    const { cluster, members } = (bank = withSources([sourceOf(1)], { tree: TWO_GROUPS }))
    await cluster.up()
    await cluster.run('call', 'put', 'z', 1)
    expect(
      await Promise.all(
        ['checkpointBatches=1', 'readTimeout=5', 'readTimeoutMs=5s'].map((each) => members('tune', each)),
      ),
    ).toMatchObject([
      refusal(/checkpointBatches must be from 2 to 4096/),
      refusal(/not NAME=VALUE with one of viewTimeoutMs/, 2),
      refusal(/must be a whole number/, 2),
    ])
    const original = parse(readFileSync(cluster.source, 'utf8'))
    writeFileSync(cluster.source, stringify({ ...original, tuning: { readTimeoutMs: 9000 } }))
    await cluster.down()
    expect(await (await cluster.launch()).exited).toMatchObject(refusal(/members tune/))
    writeFileSync(cluster.source, stringify(original))
  })

  test('changes through the log, and lasts', async () => {
    const { cluster, members, get } = bank
    const exported = async () => parse((await members('export')).stdout).tuning
    await cluster.up()
    expect(await members('tune', 'readTimeoutMs=9000', 'maxUnsettled=64')).toMatchObject({ code: 0 })
    expect(await members('upgrade-protocol')).toMatchObject({ code: 0 })
    await cluster.down()
    await cluster.up()
    expect(cluster.supervisor!.stderr).toContain('tuning.readTimeoutMs is 5000 in')
    expect([await exported(), await get('z')]).toMatchObject([{ readTimeoutMs: 9000, maxUnsettled: 64 }, 1])
  })

  test('has a step limit, zone and locale from the start, on which a file need have no opinion', async () => {
    const { cluster, members } = bank
    const exported = async () => parse((await members('export')).stdout).tuning
    expect(await exported()).toMatchObject({ maxSteps: 4e9, timeZone: 'UTC', locale: 'en-US' })
    expect(await members('tune', 'timeZone=Asia/Tokio')).toMatchObject(refusal(/no time zone "Asia\/Tokio"/))
    expect(await members('tune', 'timeZone=Asia/Tokyo', 'maxSteps=1000000000000000')).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/maxSteps=1000000000000000\n +timeZone=Asia\/Tokyo\n +locale=en-US/),
    })
    await cluster.down()
    await cluster.up()
    expect(cluster.supervisor!.stderr).not.toMatch(/timeZone|maxSteps/)
    expect(await exported()).toMatchObject({ maxSteps: 1e15, timeZone: 'Asia/Tokyo', locale: 'en-US' })
  })

  test('keeps out no newcomer whose folder was set up before it changed', async () => {
    await bank.cluster.down()
    const { cluster, members } = withSources([sourceOf(1)], { f: 1 })
    await cluster.up()
    expect(await members('add', 'main', '--id', 'new')).toMatchObject({ code: 0 })
    expect(await members('tune', 'readTimeoutMs=9000')).toMatchObject({ code: 0 })
    await cluster.restart('new')
    const identity = join(cluster.dir, 'new', 'identity.json')
    await expect.poll(() => JSON.parse(readFileSync(identity, 'utf8')).format, { timeout: 20_000 }).toBe(2)
  })
})
