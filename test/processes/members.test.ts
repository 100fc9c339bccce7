import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { parseClusterFile } from '../../config/index.js'
import Bank from '../../examples/bank/bank.js'
import { BANK, cleanUp, run, TestCluster, until } from './support.js'

const cluster = new TestCluster()
const inFolder = (name: string) => join(cluster.folder, name)
const members = (...args: (string | number)[]) => run('members', ...args, '--dir', cluster.dir)
const keygen = async (name: string) =>
  /key: "?(\w{64})/.exec((await run('keygen', inFolder(name))).stdout)![1]

beforeAll(() => cluster.up())
afterAll(cleanUp)

test('a replica is replaced under load, and a client with the old file follows', async () => {
  const bank = await cluster.connect(Bank)
  let [deposits, done] = [0, false]
  const load = (async () => {
    while (!done) expect(await bank.call.deposit('ann', 1)).toBe(++deposits)
  })()
  expect(await members('replace', 'main-0')).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('--id main-4'),
  })
  await cluster.restart('main-4')
  await until('main-4 to serve', async () =>
    (await cluster.inspect()).every(({ report }) => report?.phase === 'serving'),
  )
  await cluster.kill('main-0', 'main-1')
  done = true
  await load
  expect(await bank.call.deposit('ann', 1)).toBe(deposits + 1)
  const exported = parseClusterFile((await members('export')).stdout, 'exported.yaml').file
  expect(exported.groups[0]).toMatchObject({
    epoch: 1,
    replicas: ['main-4', 'main-1', 'main-2', 'main-3'].map((id) => ({ id })),
  })
})

test('a change that would break the group is refused in one line', async () => {
  const [removed, unsafe] = await Promise.all([members('remove', 'main-2'), members('upgrade', 2)])
  expect(removed).toMatchObject({ code: 1, stderr: expect.stringMatching(/^error: .*f = 1 needs 4.*\n$/) })
  expect(unsafe).toMatchObject({ code: 1, stderr: expect.stringMatching(/^error: .*lack version 2.*\n$/) })
})

test('two administrators sign one at a time to admit a client', async () => {
  const [first, second, client] = await Promise.all(['first.key', 'second.key', 'client.key'].map(keygen))
  expect((await members('set-administrators', 2, first, second)).code).toBe(0)
  const proposal = inFolder('proposal.json')
  await members(
    'add-client',
    'ann',
    client,
    '--roles',
    'teller',
    '--propose',
    proposal,
    '--key',
    inFolder('first.key'),
  )
  expect((await members('apply', proposal)).stderr).toContain('signed by 1 of the 2')

  writeFileSync(inFolder('edited.json'), readFileSync(proposal, 'utf8').replace('"teller"', '"*"'))
  const [edited, signed] = await Promise.all(
    [inFolder('edited.json'), proposal].map((path) =>
      run('members', 'sign', path, '--key', inFolder('second.key')),
    ),
  )
  expect(edited.stderr).toContain('has been edited')
  expect(signed.stdout).toContain(`ann ${client} teller`)
  expect((await members('apply', proposal)).code).toBe(0)
  const ann = await cluster.connect(Bank, { key: inFolder('client.key') })
  expect(await ann.call.deposit('bob', 5)).toBe(5)
})

test('a new version is loaded beside the old, and takes effect with its migration', async () => {
  const small = await new TestCluster({ f: 0 }).up()
  await small.run('call', 'deposit', 'ann', 21)
  await small.down()
  const next = join(small.folder, 'next.ts')
  writeFileSync(
    next,
    `import { application, migration } from 'byzgrove'
    import Bank from ${JSON.stringify(BANK)}
    @application({ name: 'bank', version: 2 })
    export default class Next extends Bank {
      @migration double(): void { for (const [id, n] of [...this.balances.entries()]) this.balances.set(id, 2 * n) }
    }`,
  )
  writeFileSync(small.source, readFileSync(small.source, 'utf8').replace(BANK, JSON.stringify([BANK, next])))
  await small.up()
  expect((await run('members', 'upgrade', 2, '--dir', small.dir)).code).toBe(0)
  expect((await small.run('call', 'balance', 'ann')).stdout).toBe('42\n')
})
