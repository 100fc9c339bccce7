// Installs the package as a user would, from a tarball and from git, and follows the steps that `init` prints.
import assert from 'node:assert/strict'
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { createInterface } from 'node:readline'
import { pathToFileURL } from 'node:url'

const ROOT = resolve(import.meta.dirname, '..')
const STEP_TIMEOUT_MS = 300_000
const INSTALL = ['install', '--no-audit', '--no-fund', '--prefer-offline']
const OWN_COMMAND = `
  @command({ reads: (id) => [id] })
  greet(id: string): string {
    return \`\${id} has \${this.balance(id)}\`
  }
`
const OWN_CLIENT = `import { connect } from 'byzgrove'
import Bank from './bank.js'

const bank = await connect(Bank, { cluster: 'data/cluster.yaml', key: 'data/client.key' })
const greeting: string = await bank.call.greet('ann')
console.log(greeting)
await bank.close()
`

function run(cwd, program, ...args) {
  console.log(`  ${program} ${args.join(' ')}`)
  return execFileSync(program, args, {
    cwd,
    encoding: 'utf8',
    stdio: 'pipe',
    timeout: STEP_TIMEOUT_MS,
  }).trim()
}

// With --no, npx runs what is installed or fails, and never fetches a package of that name.
const npx = (cwd, ...args) => run(cwd, 'npx', '--no', '--', ...args)

async function whileUp(cwd, use) {
  const { findFreePorts } = await import('../dist/runtime/local/free-ports.js')
  const args = ['up', 'cluster.yaml', '--dir', 'data', '--base-port', String(await findFreePorts(24))]
  console.log(`  npx byzgrove ${args.join(' ')}`)
  // It gets a process group of its own, so that one signal reaches all of it, as Ctrl-C does.
  const options = { cwd, detached: true, stdio: ['ignore', 'pipe', 'inherit'] }
  const up = spawn('npx', ['--no', '--', 'byzgrove', ...args], options)
  const closed = once(up, 'close')
  const interrupt = () => up.exitCode === null && process.kill(-up.pid, 'SIGINT')
  process.once('SIGINT', interrupt)
  try {
    const [line] = await Promise.race([once(createInterface(up.stdout), 'line'), closed])
    assert.match(String(line), /^ready/)
    use()
  } finally {
    process.off('SIGINT', interrupt)
    interrupt()
    await closed
  }
}

async function checkProject(project) {
  const application = join(project, 'bank.ts')
  writeFileSync(application, readFileSync(application, 'utf8').replace("('balances')\n", `$&${OWN_COMMAND}`))
  writeFileSync(join(project, 'client.mts'), OWN_CLIENT)
  await whileUp(project, () => {
    const call = (...args) => npx(project, 'byzgrove', 'call', '--dir', 'data', ...args)
    assert.equal(call('deposit', 'ann', '100'), '100')
    assert.equal(call('transfer', 'ann', 'zoe', '30'), 'null')
    assert.equal(call('greet', 'zoe'), '"zoe has 30"')
    const bundling = ['--bundle', '--packages=external', '--format=esm', '--target=node20']
    npx(project, 'esbuild', 'client.mts', ...bundling, '--outfile=client.mjs')
    assert.equal(run(project, 'node', 'client.mjs'), 'ann has 70')
  })
  assert.match(npx(project, 'vitest', 'run', '--no-color'), /Tests +1 passed/)
  npx(project, 'tsc')
}

function installInto(folder, source) {
  mkdirSync(folder)
  run(folder, 'npm', ...INSTALL, '--prefix', '.', source)
  return folder
}

const scratch = mkdtempSync(join(tmpdir(), 'byzgrove-package-'))
try {
  console.log('From a tarball, with the project in a new folder:')
  const tarball = run(ROOT, 'npm', 'pack', '--pack-destination', scratch).split('\n').at(-1)
  const packed = installInto(join(scratch, 'packed'), join(scratch, tarball))
  npx(packed, 'byzgrove', 'init', 'my project')
  run(join(packed, 'my project'), 'npm', ...INSTALL)
  await checkProject(join(packed, 'my project'))

  console.log('From git, at the last commit, with the project in place:')
  const commit = run(ROOT, 'git', 'rev-parse', 'HEAD')
  const cloned = installInto(join(scratch, 'cloned'), `git+${pathToFileURL(ROOT)}#${commit}`)
  npx(cloned, 'byzgrove', 'init')
  run(cloned, 'npm', ...INSTALL, '--save-dev', '@types/node@20', 'typescript@5', 'vite@7', 'vitest@4')
  await checkProject(cloned)
  console.log('Both installations work.')
} finally {
  rmSync(scratch, { recursive: true, force: true })
}
