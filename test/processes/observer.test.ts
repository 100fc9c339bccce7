import { join } from 'node:path'
import { afterAll, expect, onTestFinished, test } from 'vitest'
import Bank from '../../examples/bank/bank.js'
import Booking from '../../examples/booking/booking.js'
import { serve } from '../../examples/serve.js'
import { ensureKey } from '../../runtime/index.js'
import { reservePorts } from './ports.js'
import { cleanUp, ROOT, run, start, temporaryFolder, TestCluster, until } from './support.js'

afterAll(cleanUp)

test('an observer serves stale reads and proofs with the group gone, and its archive passes an audit', async () => {
  const key = join(temporaryFolder(), 'observer.key')
  const clients = [{ name: 'auditor', key: ensureKey(key), roles: ['observer'] }]
  const cluster = await new TestCluster({ f: 0, clients, tuning: { checkpointBatches: 8 } }).up()
  const [data, address] = [join(cluster.folder, 'observer'), `127.0.0.1:${await reservePorts(1)}`]
  const observer = await start(
    'observer',
    'main',
    '--dir',
    cluster.dir,
    '--data',
    data,
    '--key',
    key,
    '--archive',
    '--listen',
    address,
  ).prints(/^observing/)
  const observers = [{ group: 'main', address, key: /as (\w+)/.exec(observer.stdout)![1] }]
  const bank = await cluster.connect(Bank, { observers })
  await bank.stale.balance('ann')
  const feed = bank.watch('balances')
  await feed.started
  for (let n = 1; n <= 5; n++) await bank.call.deposit('ann', 1)
  expect((await feed.next()).value).toMatchObject({ key: 'ann', value: 1 })
  expect(await bank.prove('balances', 'ann')).toMatchObject({ value: 5 })

  await cluster.kill('main-0')
  await until('the observer to show it', async () => (await bank.stale.balance('ann')).value === 5)
  expect(await bank.prove('balances', 'zoe', { stale: true })).toMatchObject({ exists: false })
  expect((await observer.stop()).code).toBe(0)
  expect(await run('audit', data, '--cluster', cluster.file)).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/commands: 5, state roots: [1-9]/),
  })
})

test('a saga reaches an outside service from real replicas, with its bodies on threads', async () => {
  const payments = await serve(() => ({ receipt: 'paid' }))
  onTestFinished(payments.close)
  process.env.PAYMENTS_URL = payments.url
  const cluster = await new TestCluster({ app: join(ROOT, 'examples/booking/booking.ts'), f: 0 }, 1).up()
  const { call } = await cluster.connect(Booking)
  expect([await call.book('ann', 'aisle 1', 'suite 9', 'card'), await call.holder('suite 9')]).toEqual([
    'paid',
    'ann',
  ])
})
