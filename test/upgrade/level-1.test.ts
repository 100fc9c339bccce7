/** Until the raise, this release must do exactly what 0.1.0 does, whatever it is sent. */
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterEach, expect, test } from 'vitest'
import { parse, stringify } from 'yaml'
import { askGroup } from '../../client/index.js'
import { encode } from '../../codec/index.js'
import { DEFAULT_TUNING, readClusterFile, readKeyFile, toCluster } from '../../config/index.js'
import { openConnection } from '../../runtime/index.js'
import { type Change, changeStatement, RESERVED, signedChangeCodec } from '../../wire/index.js'
import { cleanUp, run, temporaryFolder, TestCluster, TWO_GROUPS } from '../processes/support.js'
import { BANK, BANK_2, connectOld, MixedCluster, NEW, OLD, runOld } from './support.js'

afterEach(cleanUp)

test('mixed groups agree on junk from later levels, an upgrade, a backup and a change of members', async () => {
  const cluster = new MixedCluster({
    app: [BANK, BANK_2],
    tree: TWO_GROUPS,
    tuning: { checkpointBatches: 4 },
  })
  await cluster.begin()
  for (const id of ['east-0', 'east-1', 'west-2', 'west-3']) await cluster.install(id, NEW)
  const old = await connectOld(cluster)
  await Promise.all([old.call.ring('ann'), old.call.ring('zoe')])

  const open = await openConnection(toCluster(readClusterFile(cluster.file).file), readKeyFile(cluster.key))
  const { keyring } = open.connection
  const signed = (change: Change, statement = changeStatement(open.cluster, change)) =>
    encode(signedChangeCodec, {
      change,
      signatures: [{ key: keyring.publicKey, signature: keyring.sign(statement) }],
    })
  const settingsAt = (level: number, serial = 1): Change => ({
    kind: 'settings',
    settings: { level, serial, tuning: DEFAULT_TUNING },
  })
  const calls: [string, Uint8Array][] = [
    [RESERVED.change, signed(settingsAt(2), Uint8Array.of(1))],
    [RESERVED.change, signed(settingsAt(1))],
    [RESERVED.change, signed(settingsAt(2, 5))],
    [
      RESERVED.change,
      signed({
        kind: 'custom-upgrade',
        version: 2,
        from: 1,
        attempt: 1,
        dryRun: false,
        skip: false,
        timeoutMs: 1,
      }),
    ],
    [RESERVED.info, Uint8Array.of(2)],
    [RESERVED.backup, new Uint8Array(40)],
    ['@trial', new Uint8Array()],
    ['@row-migration/bells', new Uint8Array()],
  ]
  // Answers are part of the state until the client has confirmed them, so each is held across a checkpoint.
  for (const group of ['east', 'west']) {
    for (const [name, args] of calls) {
      await askGroup(open.connection, group, name, args, {}).catch(({ code }) =>
        expect(code).not.toBe('timeout'),
      )
      for (let n = 0; n < 5; n++) await old.call.total()
    }
  }
  await open.close()

  const target = ['--dir', cluster.dir]
  expect(await run('members', 'upgrade', 2, '--dry-run', ...target)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('upgrade-protocol'),
  })
  expect(await run('members', 'upgrade', 2, ...target)).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('warning: If the migration fails'),
  })
  expect(await old.call.rings()).toEqual([
    ['ann', 2],
    ['zoe', 2],
  ])
  const backup = join(cluster.folder, 'backup')
  expect(await run('backup', backup, ...target)).toMatchObject({ code: 0 })
  expect(
    await runOld('restore', backup, '--cluster', cluster.source, '--dir', join(cluster.folder, 'restored')),
  ).toMatchObject({ code: 0 })
  expect(await run('members', 'replace', 'west-0', ...target)).toMatchObject({ code: 0 })
  await cluster.stop('west-0')
  await cluster.install('west-4', OLD)
  let isAgreed = false
  const load = (async () => {
    while (!isAgreed) await old.call.total()
  })()
  await cluster.agreeAfresh().finally(() => (isAgreed = true))
  await load
  await old.close()
  expect(cluster.divergences()).toEqual([])
})

test('`up` takes a new release for no edit, and still warns of one that was made before it', async () => {
  const app = join(temporaryFolder(), 'bank.ts')
  copyFileSync(BANK, app)
  const cluster = new TestCluster({ app, f: 0 })
  const warnings = async (cli: string) =>
    (await (await (await cluster.launch(cli)).prints(/^ready/m)).stop()).stderr
  await warnings(OLD)
  const original = readFileSync(app, 'utf8')
  expect(await warnings(NEW)).not.toContain('has changed')
  const other = new TestCluster({ app, f: 0 })
  await (await (await other.launch(OLD)).prints(/^ready/m)).stop()
  writeFileSync(app, original.replace('?? 0) + 1', '?? 0) + 2'))
  expect(await warnings(NEW)).toContain('has changed since version 1')
  expect((await other.up()).supervisor!.stderr).toContain('has changed since version 1')
})

test('at level 1 a row migration is refused, and so is a raise that no administrator has signed', async () => {
  const cluster = new TestCluster({ app: BANK, f: 0 })
  await (await (await cluster.launch(OLD)).prints(/^ready/m)).stop()
  const sweeping = join(cluster.folder, 'sweeping.ts')
  writeFileSync(
    sweeping,
    `import { application, command, rowMigration, table } from 'byzgrove'
    @application({ name: 'bank', version: 2 })
    export default class Bank {
      rows = table<number>('rows')
      @rowMigration('rows') double(key: string, value: number) { this.rows.set(key, 2 * value) }
      @command({ reads: (key) => [key] }) get(key: string) { return this.rows.get(key) }
    }`,
  )
  const source = parse(readFileSync(cluster.source, 'utf8'))
  writeFileSync(cluster.source, stringify({ ...source, app: [BANK, sweeping] }))
  await cluster.up()
  const members = (...args: (string | number)[]) => run('members', ...args, '--dir', cluster.dir)

  const tooLow = { code: 1, stderr: expect.stringMatching(/Version 2 has a row migration.*upgrade-protocol/) }
  expect(await members('upgrade', 2)).toMatchObject(tooLow)
  const proposal = join(cluster.folder, 'raise.json')
  expect(await members('upgrade-protocol', '--propose', proposal)).toMatchObject({ code: 0 })
  writeFileSync(proposal, JSON.stringify({ ...JSON.parse(readFileSync(proposal, 'utf8')), signatures: [] }))
  expect(await members('apply', proposal)).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/signed by 0 of the 1/),
  })
  expect(await members('upgrade', 2)).toMatchObject(tooLow)
  expect(await members('upgrade-protocol')).toMatchObject({ code: 0 })
  expect(await members('upgrade', 2)).toMatchObject({ code: 0 })
})
