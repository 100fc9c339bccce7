/** Four owners whose hosts differ, in all the ways that once split a group. */
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, expect, test } from 'vitest'
import Troubled from '../fixtures/troubled.js'
import { cleanUp, ROOT, TestCluster, until } from './support.js'

const APP = join(ROOT, 'test/fixtures/troubled.ts')
let cluster = new TestCluster({ app: APP }, 1)
afterAll(cleanUp)

const SHIFT_FILE = join(cluster.folder, 'shift')
const SHIFTED = `--require ${JSON.stringify(join(ROOT, 'test/fixtures/shift-clock.cjs'))}`
const HOME = { SHIFT_FILE, TZ: 'America/Lima', NODE_OPTIONS: SHIFTED }
const AWAY = {
  SHIFT_FILE,
  TZ: 'Asia/Tokyo',
  LC_ALL: 'de_DE.UTF-8',
  NODE_OPTIONS: `${SHIFTED} --max-old-space-size=192`,
}

cluster.envOf = (id) => (id < 'main-2' ? HOME : AWAY)

const start = (id: string) => cluster.restart(id)
const connect = async () => (await cluster.connect(Troubled)).call
let call: Awaited<ReturnType<typeof connect>>

/** Once every replica has run all that was ordered, and has had time to compare. */
async function differences() {
  await until('all to have caught up', async () => {
    const reports = (await cluster.inspect()).map(({ report }) => report)
    return reports.every(
      (report) => report && report.executed === Math.max(...reports.map((each) => each?.decided ?? 0)),
    )
  })
  await new Promise((resolve) => setTimeout(resolve, 1000))
  return (await cluster.inspect()).flatMap(({ report }) => report!.differences)
}

test('bodies see UTC, English and the newer built-ins, until the administrators choose otherwise', async () => {
  writeFileSync(SHIFT_FILE, '0')
  await (await cluster.up()).down()
  await Promise.all(cluster.ids.map(start))
  call = await connect()
  expect(await call.look('hour')).toEqual([0, '12 AM', 2])
  expect(await cluster.members('tune', 'timeZone=Asia/Kolkata', 'locale=fr-FR')).toMatchObject({ code: 0 })
  expect([await call.look('hour'), await differences()]).toEqual([[5, '05 h', 2], []])
})

test("a body that fits some owners' heaps and not others' has one outcome", async () => {
  expect([await call.hold('held', 300), await differences()]).toEqual([300, []])
  expect(cluster.logOf('main-3')).toContain('A worker thread died')
})

test('after a moment with a wrong date timers and backups work, `status` warns, and `now` can be brought back', async () => {
  const YEAR_MS = 365 * 86_400_000
  const aheadMs = async () => (await (await connect()).now()) - Date.now()
  writeFileSync(SHIFT_FILE, String(YEAR_MS))
  await until('the date to be wrong', async () => (await aheadMs()) > YEAR_MS / 2)
  writeFileSync(SHIFT_FILE, '0')
  call = await connect()
  await call.later('timer', 500)
  await until('the timer', async () => (await call.get('timer')) === 1, 5000)
  expect(await cluster.run('backup', join(cluster.folder, 'second'))).toMatchObject({ code: 0 })
  expect((await cluster.run('status')).stdout).toMatch(/is 365 days ahead .*members reset-clock/)
  expect(await cluster.members('reset-clock')).toMatchObject({ code: 0 })
  expect(Math.abs(await aheadMs())).toBeLessThan(10_000)
  expect((await cluster.run('status')).stdout).not.toContain('ahead')
})

test('a counter in the module splits the group, every replica says so, and one side is adopted', async () => {
  await cluster.down()
  // Each thread has a counter of its own, so only without threads is it known which replicas will differ.
  cluster = new TestCluster({ app: APP })
  await cluster.up()
  call = await connect()
  await call.nextId('id')
  expect(await cluster.run('backup', join(cluster.folder, 'first'))).toMatchObject({ code: 0 })
  for (const id of ['main-2', 'main-3']) {
    await cluster.kill(id)
    await start(id)
  }
  await call.add('money', 7)
  await call.nextId('id')
  for (const id of cluster.ids) {
    const others = id < 'main-2' ? 'main-2, main-3' : 'main-0, main-1'
    const said = new RegExp(
      `^503 diverged: At position \\d+, nextId wrote other values here than at ${others}$`,
    )
    await until(`${id} to say so`, async () => said.test(await cluster.http(id, '/ready')), 10_000)
  }
  expect((await cluster.run('status')).stdout).toMatch(/main-0, main-1: At position[^]*members adopt REPLICA/)
  const proposal = join(cluster.folder, 'adopt.json')
  expect(await cluster.members('adopt', 'main-1', '--propose', proposal)).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('main-2, main-3 will take the state of main-0, main-1'),
  })
  expect(await cluster.members('apply', proposal)).toMatchObject({ code: 0 })
  await cluster.converged()
  expect([await call.get('id'), await call.add('money', 1), await differences()]).toEqual([2, 8, []])
})
