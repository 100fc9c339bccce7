/** One cluster goes from release 0.1.0 to this one under load. Each test is a step, and needs those before it. */
import { copyFileSync, existsSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { afterAll, expect, test } from 'vitest'
import { range } from '../../index.js'
import { ensureKey } from '../../runtime/index.js'
import { manifest } from '../../runtime/package.js'
import { readIdentity } from '../../storage/identity.js'
import { BankLoad, ACCOUNTS, OPENING_BALANCE } from '../processes/bank-load.js'
import {
  cleanUp,
  Command,
  run,
  temporaryFolder,
  TestCluster,
  TWO_GROUPS,
  until,
} from '../processes/support.js'
import Bank from './bank.js'
import { BANK, connectOld, contentsOf, MixedCluster, NEW, OLD, runOld } from './support.js'

const LONGEST_PAUSE_MS = 5000

const IN_EAST = range('a', 'm')

const observerKey = join(temporaryFolder(), 'observer.key')
const fields = { app: BANK, tree: TWO_GROUPS, tuning: { checkpointBatches: 32 } }
const clients = [{ name: 'auditor', key: ensureKey(observerKey), roles: ['observer'] }]
const cluster = new MixedCluster({ ...fields, clients })
const path = (name: string) => join(cluster.folder, name)
const members = (...args: string[]) => run('members', ...args, '--dir', cluster.dir)
const observe = (cli: string, data: string) =>
  new Command(
    ['observer', 'east', '--dir', cluster.dir, '--data', data, '--key', observerKey, '--archive'],
    cli,
  )

let old: Awaited<ReturnType<typeof connectOld>>
let load: BankLoad
let timers: Promise<void>
let observer: Command
let isStopping = false
const bells: string[] = []

async function keepSettingTimers() {
  for (let n = 0; !isStopping; n++, await sleep(200)) {
    const [home, bell] = n % 2 === 0 ? ['cat', `yan${n}`] : ['wes', `dan${n}`]
    await old.call.setTimer(home, bell, [0, 700, 6000][n % 3])
    bells.push(bell)
  }
}

async function statuses(...columns: string[]) {
  const { replicas } = JSON.parse((await cluster.run('status', '--json')).stdout)
  return replicas.map((each) => columns.map((column) => each[column]).join(' '))
}

async function install(cli: string, ...ids: string[]) {
  for (const id of ids) {
    await cluster.install(id, cli)
    await load.progress()
  }
}

/** Returns how many commands the archive holds. */
async function audited() {
  const { code, stdout, stderr } = await run('audit', path('archive'), '--cluster', cluster.file)
  expect(code, stderr).toBe(0)
  return Number(/commands: (\d+)/.exec(stdout)![1])
}

async function expectRestores(backup: string) {
  const restored = new TestCluster({ ...fields, f: 0 })
  expect(await run('restore', backup, '--cluster', restored.source, '--dir', restored.dir)).toMatchObject({
    code: 0,
  })
  const { call } = await (await restored.up()).connect(Bank)
  expect(await call.total()).toBe(ACCOUNTS.length * OPENING_BALANCE)
  const [{ report }] = await restored.inspect()
  await restored.down()
  return report!.protocol
}

afterAll(async () => {
  isStopping = true
  await old?.close()
  await cleanUp()
})

test('release 0.1.0 runs a cluster, a client and an observer, and takes a backup', async () => {
  await cluster.begin()
  observer = await observe(OLD, path('archive')).prints(/^observing/)
  old = await connectOld(cluster)
  load = await new BankLoad(old).start(4)
  expect(await runOld('backup', path('old-backup'), '--dir', cluster.dir)).toMatchObject({ code: 0 })
  timers = keepSettingTimers()
  timers.catch(() => {})
  await load.progress()
  expect(await statuses('release', 'protocol')).toEqual(cluster.ids.map(() => '0.1.0 1'))
})

test('groups of two replicas of each release agree, under primaries of either', async () => {
  await install(NEW, 'east-1', 'east-2', 'west-2', 'west-3')
  await cluster.agreeAfresh()
  // Restarting the primaries hands east to the new release, and leaves west with the old one.
  await install(OLD, 'east-0', 'west-0')
  await cluster.agreeAfresh()
  expect(await statuses('id', 'release', 'protocol', 'highestProtocol')).toEqual(
    expect.arrayContaining(['east-0 0.1.0 1 1', `east-1 ${manifest.version} 1 2`]),
  )
})

test('an owner can go back to 0.1.0, and each release fetches state from the other', async () => {
  await install(OLD, 'west-3')
  for (const [id, cli] of [
    ['west-2', NEW],
    ['east-3', OLD],
  ]) {
    await cluster.stop(id)
    cluster.wipe(id)
    await install(cli, id)
  }
  await cluster.agreeAfresh()
})

test('the raise is refused while a member lacks the level, and so is what needs it', async () => {
  await install(NEW, 'east-0', 'east-3', 'west-0', 'west-3')
  for (const flags of [[], ['--force']]) {
    expect(await members('upgrade-protocol', ...flags)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('lack protocol level 2: west-1 (0.1.0)'),
    })
  }
  expect(await members('tune', 'readTimeoutMs=8000')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('members upgrade-protocol'),
  })
  expect(await statuses('protocol')).toEqual(cluster.ids.map(() => '1'))
})

test('the level is raised, and a feed cursor of 0.1.0 goes on across it', async () => {
  await install(NEW, 'west-1')
  const before = old.watch('balances', IN_EAST)
  await before.started
  const { cursor } = (await before.next()).value
  const next = (await before.next()).value
  await before.return()
  expect(await members('upgrade-protocol')).toMatchObject({ code: 0 })
  await load.progress()
  await cluster.agreeAfresh()
  expect(await statuses('release', 'protocol')).toEqual(cluster.ids.map(() => `${manifest.version} 2`))
  for (const client of [old, await cluster.connect(Bank)]) {
    const after = client.watch('balances', IN_EAST, { from: cursor })
    expect((await after.next()).value).toEqual(next)
    await after.return()
  }
})

test('an observer of 0.1.0 says that it is too old, and this release goes on with its archive', async () => {
  await until('the observer to complain', () => observer.stderr.includes('Install a later release'))
  await observer.stop()
  const byOld = await audited()
  expect(byOld).toBeGreaterThan(100)
  observer = await observe(NEW, path('archive')).prints(/^observing/)
  await until('the archive to pass the raise', () => readIdentity(path('archive')).format === 2)
  await cluster.agreeAfresh()
  await observer.stop()
  expect(await audited()).toBeGreaterThan(byOld)
})

test('a replica of 0.1.0 says that it is too old for the data or its peers, and touches nothing', async () => {
  const data = join(cluster.dir, 'west-2')
  await cluster.stop('west-2')
  const before = contentsOf(data)
  expect(await runOld('replica', '--dir', cluster.dir, '--id', 'west-2')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('has format 2'),
  })
  expect(contentsOf(data)).toEqual(before)

  renameSync(data, path('west-2'))
  const replica = await cluster.restart('west-2', OLD)
  await until('it to complain', () => /protocol level 2.*(0\.2\.0|later release)/.test(replica.stderr))
  await replica.stop()
  rmSync(data, { recursive: true })
  renameSync(path('west-2'), data)
  await install(NEW, 'west-2')
})

test('clients of 0.1.0 go on when the tuning changes, and are refused what needs a newer one', async () => {
  // The file names the application by a relative path, so the copy stays beside it.
  const before = join(cluster.dir, 'before-tuning.yaml')
  copyFileSync(cluster.file, before)
  expect(await members('tune', 'readTimeoutMs=8000', 'checkpointBatches=48')).toMatchObject({ code: 0 })
  await load.progress()
  await install(NEW, 'east-2')
  await audited()
  const target = ['--cluster', before, '--key', cluster.key]
  expect(await runOld('call', 'total', ...target)).toEqual({ code: 0, stdout: '400\n', stderr: '' })
  expect(await runOld('backup', path('refused'), ...target)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('needs Byzgrove 0.2.0 or later'),
  })
})

test('a client of 0.1.0 whose placement is not that of the replicas gets `cluster-mismatch`', async () => {
  const file = join(cluster.dir, 'other-placement.yaml')
  writeFileSync(file, readFileSync(cluster.file, 'utf8').replace('from: m', 'from: n'))
  const totalBy = async () => {
    const client = await connectOld({ file, key: cluster.key })
    return client.call.total().finally(() => client.close())
  }
  await expect(totalBy()).rejects.toMatchObject({ code: 'cluster-mismatch' })
})

test('the history is linearizable, each timer rang once, and no call waited over 5 s', async () => {
  isStopping = true
  await timers
  await load.finish()
  await until('the last timer', async () => (await old.call.rings()).length === bells.length)
  expect(Object.fromEntries(await old.call.rings())).toEqual(
    Object.fromEntries(bells.map((bell) => [bell, 1])),
  )
  expect(cluster.divergences()).toEqual([])
  console.log(
    `${load.completed} calls and ${bells.length} timers. The longest took ${Math.round(load.longestMs)} ms.`,
  )
  expect(load.longestMs).toBeLessThan(LONGEST_PAUSE_MS)
})

test('backups from before and after restore at their own level, and 0.1.0 refuses the later one', async () => {
  expect(await cluster.run('backup', path('new-backup'))).toMatchObject({ code: 0 })
  await cluster.down()
  expect([await expectRestores(path('old-backup')), await expectRestores(path('new-backup'))]).toEqual([1, 2])
  const target = ['--cluster', cluster.source, '--dir', path('refused')]
  expect(await runOld('restore', path('new-backup'), ...target)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('format'),
  })
  expect(existsSync(path('refused'))).toBe(false)
})
