// Runs a cluster as four organisations would, with each in a network namespace of its own. It needs root
// and `ip`. It starts itself in a private namespace, so nothing it does touches the host's network.
import assert from 'node:assert/strict'
import { execFileSync, spawn, spawnSync } from 'node:child_process'
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { parse, stringify } from 'yaml'
import { connect } from '../dist/index.js'
import { loadApplication } from '../dist/runtime/index.js'
import { checkLinearizability, History } from '../dist/testing.js'

if (process.argv[2] !== '--inside') {
  // As the first process of its own PID namespace, it takes all it has started with it when it ends.
  const flags = ['--net', '--mount', '--pid', '--fork', '--kill-child', '--mount-proc']
  const { status, error } = spawnSync(
    'unshare',
    [...flags, process.execPath, import.meta.filename, '--inside'],
    { stdio: 'inherit' },
  )
  if (error) console.error(`Cannot run unshare: ${error.message}`)
  process.exit(status ?? 1)
}

const CLI = resolve(import.meta.dirname, '../dist/bin/byzgrove.js')
const APP = resolve(import.meta.dirname, '../examples/bank/bank.ts')
const OWNERS = [0, 1, 2, 3]
const ACCOUNTS = ['ann', 'bob', 'yan', 'zoe']
const OPENING = 1000
const LIMIT_MS = 8 * 60_000

const root = mkdtempSync(join(tmpdir(), 'byzgrove-network-'))
const ip = (line) => execFileSync('ip', line.split(' '))
const step = (text) => console.log(`${(performance.now() / 1000).toFixed(0).padStart(4)} s  ${text}`)
const fileOf = (owner, name) => join(root, `owner${owner}`, name)
const shared = join(root, 'cluster.yaml')
const clientKey = join(root, 'client.key')
const replicas = new Map()
setTimeout(
  () => assert.fail(`It did not end within ${LIMIT_MS} ms. The logs are in ${root}.`),
  LIMIT_MS,
).unref()

function launch(owner, args) {
  const inside = owner === undefined ? [] : ['ip', 'netns', 'exec', `owner${owner}`]
  const [command, ...rest] = [...inside, process.execPath, CLI, ...args.map(String)]
  const child = spawn(command, rest)
  const output = { stdout: '', stderr: '' }
  for (const name of ['stdout', 'stderr']) child[name].on('data', (text) => (output[name] += text))
  return { child, output, exited: new Promise((done) => child.on('close', done)) }
}

async function byzgrove(owner, ...args) {
  const { output, exited } = launch(owner, args)
  assert.equal(await exited, 0, `byzgrove ${args.join(' ')}\n${output.stderr}`)
  return output.stdout
}

async function makeKey(owner, name, port) {
  const entry = port ? ['--address', `10.77.0.${10 + owner}:${port}`, '--zone', `owner${owner}`] : []
  return parse(await byzgrove(owner, 'keygen', fileOf(owner, `${name}.key`), ...entry))[0]
}

function startReplica(owner, id, life, ...flags) {
  const own = ['--key', fileOf(owner, `${id}.key`), '--data', fileOf(owner, `${id}-${life}`), '--workers', 0]
  const replica = launch(owner, ['replica', '--cluster', shared, ...own, ...flags])
  replica.child.stderr.on('data', (text) => writeFileSync(fileOf(owner, `${id}.log`), text, { flag: 'a' }))
  replicas.set(id, { ...replica, owner })
}

async function stopReplica(id) {
  const { child, exited } = replicas.get(id)
  child.kill('SIGKILL')
  await exited
  replicas.delete(id)
}

async function untilAllServe() {
  for (;;) {
    const { output, exited } = launch(undefined, [
      'status',
      '--json',
      '--cluster',
      shared,
      '--key',
      clientKey,
    ])
    if ((await exited) === 0 && JSON.parse(output.stdout).replicas.every(({ phase }) => phase === 'serving'))
      return
    for (const [id, { child, output }] of replicas)
      assert.equal(child.exitCode, null, `${id}: ${output.stderr}`)
    await sleep(1000)
  }
}

const model = {
  initial: () => Object.fromEntries(ACCOUNTS.map((id) => [id, OPENING])),
  step(state, [name, from, to, amount]) {
    if (name === 'balance') return { state, output: state[from] }
    if (name === 'total') return { state, output: Object.values(state).reduce((a, b) => a + b) }
    if (state[from] < amount) return { state, output: 'insufficient-funds' }
    return { state: { ...state, [from]: state[from] - amount, [to]: state[to] + amount }, output: undefined }
  },
}
const history = new History()

async function record(bank, client, call) {
  const pending = history.begin(client, call)
  try {
    pending.end(await bank.call[call[0]](...call.slice(1)))
  } catch (error) {
    if (error.code === 'insufficient-funds') pending.end(error.code)
    else if (error.code === 'partition-unavailable') pending.discard()
    else throw error
  }
}

function startLoad(bank) {
  let stopped = false
  const clients = [0, 1, 2].map(async (client) => {
    for (let n = client; !stopped; n++) {
      const [east, west] = [ACCOUNTS[n % 2], ACCOUNTS[2 + ((n >> 1) % 2)]]
      const calls = [
        ['transfer', east, west, 1 + (n % 7)],
        ['balance', west],
        ['transfer', west, east, 1 + (n % 5)],
        ['total'],
        ['balance', east],
      ]
      await record(bank, client, calls[n % calls.length])
      await sleep(30)
    }
  })
  return () => ((stopped = true), Promise.all(clients))
}

async function progress() {
  const before = history.operations.length
  while (history.operations.length < before + 30) await sleep(100)
}

step('making four namespaces on one bridge')
execFileSync('mount', ['-t', 'tmpfs', 'tmpfs', '/run'])
for (const line of [
  'link set lo up',
  'link add hub type bridge',
  'addr add 10.77.0.1/24 dev hub',
  'link set hub up',
])
  ip(line)
for (const owner of OWNERS) {
  mkdirSync(fileOf(owner, ''))
  ip(`netns add owner${owner}`)
  ip(`link add link${owner} type veth peer name eth0 netns owner${owner}`)
  ip(`link set link${owner} master hub up`)
  for (const line of [`addr add 10.77.0.${10 + owner}/24 dev eth0`, 'link set eth0 up', 'link set lo up'])
    ip(`-n owner${owner} ${line}`)
}

step('each owner makes its own keys, and shares only the public entries')
const [east, west, administrators] = await Promise.all(
  [['east', 7100], ['west', 7200], ['admin']].map(([name, port]) =>
    Promise.all(OWNERS.map((owner) => makeKey(owner, port ? `${name}-${owner}` : name, port))),
  ),
)
const [client] = parse(await byzgrove(undefined, 'keygen', clientKey, '--client', 'teller'))
writeFileSync(
  shared,
  stringify({
    name: 'consortium',
    app: APP,
    partitioning: 'range',
    clients: [{ ...client, roles: ['teller'] }],
    tree: { east: { replicas: east, children: { west: { from: 'm', replicas: west } } } },
    administrators: { threshold: 2, keys: administrators.map(({ key }) => key) },
  }),
)
for (const owner of OWNERS)
  for (const group of ['east', 'west']) startReplica(owner, `${group}-${owner}`, 'first', '--first-boot')
await untilAllServe()

const { source: Bank } = await loadApplication(APP)
let bank = await connect(Bank, { cluster: shared, key: clientKey, timeoutMs: 90_000 })
for (const id of ACCOUNTS) await bank.call.deposit(id, OPENING)
let stopLoad = startLoad(bank)

for (const cut of [[0], [1, 2]]) {
  step(`cutting the links of owner ${cut.join(' and ')}, and healing them`)
  for (const owner of cut) ip(`link set link${owner} down`)
  await (cut.length === 1 ? progress() : sleep(3000))
  for (const owner of cut) ip(`link set link${owner} up`)
  await progress()
  await untilAllServe()
}

for (const owner of OWNERS) {
  const [id, proposal] = [`west-${4 + owner}`, join(root, `proposal${owner}.json`)]
  step(`replacing west-${owner} with ${id}, on two signatures`)
  const { address, key, zone } = await makeKey(owner, id, 7300)
  const target = ['--cluster', shared, '--key', fileOf(owner, 'admin.key')]
  const other = (owner + 1) % 4
  await byzgrove(
    owner,
    'members',
    'replace',
    `west-${owner}`,
    '--id',
    id,
    '--address',
    address,
    '--public-key',
    key,
    '--zone',
    zone,
    '--propose',
    proposal,
    ...target,
  )
  await byzgrove(other, 'members', 'sign', proposal, '--key', fileOf(other, 'admin.key'))
  await byzgrove(owner, 'members', 'apply', proposal, '--save', shared, ...target)
  startReplica(owner, id, 'first', '--first-boot')
  await untilAllServe()
  await stopReplica(`west-${owner}`)
  await progress()
}

const backUp = (name) =>
  byzgrove(0, 'backup', join(root, name), '--cluster', shared, '--key', fileOf(0, 'admin.key'))

async function restore(name) {
  const seats = [...replicas].map(([id, { owner }]) => ({ id, owner }))
  await bank.close()
  for (const { id } of seats) await stopReplica(id)
  writeFileSync(
    shared,
    await byzgrove(0, 'restore', join(root, name), '--cluster', shared, '--incarnation', `after-${name}`),
  )
  for (const { id, owner } of seats)
    cpSync(join(root, name), fileOf(owner, `${name}-for-${id}`), { recursive: true })
  await Promise.all(
    seats.map(({ id, owner }) =>
      byzgrove(
        owner,
        'restore',
        fileOf(owner, `${name}-for-${id}`),
        '--cluster',
        shared,
        '--key',
        fileOf(owner, `${id}.key`),
        '--data',
        fileOf(owner, `${id}-${name}`),
      ),
    ),
  )
  for (const { id, owner } of seats) startReplica(owner, id, name)
  await untilAllServe()
  bank = await connect(Bank, { cluster: shared, key: clientKey, timeoutMs: 90_000 })
}

step('backing up under load, and again at rest')
await backUp('busy')
await stopLoad()
await backUp('rest')

step('restoring the second onto empty disks, and going on with the same history')
await restore('rest')
for (const id of ACCOUNTS) await record(bank, 0, ['balance', id])
stopLoad = startLoad(bank)
await progress()
await stopLoad()
const { verdict, explanation } = checkLinearizability(model, history.operations)
assert.equal(verdict, 'linearizable', explanation)

step('restoring the first, which must hold no transfer by half')
await restore('busy')
assert.equal(await bank.call.total(), ACCOUNTS.length * OPENING)
assert.match(readFileSync(shared, 'utf8'), /incarnation: after-busy/)
await bank.close()
for (const id of [...replicas.keys()]) await stopReplica(id)
rmSync(root, { recursive: true })
step(`passed: ${history.operations.length} calls, linearizable`)
