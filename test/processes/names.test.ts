/** Real processes, whose `getaddrinfo` is the mock in `fixtures/resolver.c`. That needs Linux and a C compiler. */
import { execFileSync, spawnSync } from 'node:child_process'
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { afterEach, describe, expect, test } from 'vitest'
import { REACH_TIMEOUT_MS } from '../../cli/target.js'
import { readClusterFile } from '../../config/index.js'
import { LOOKUP_CAPACITIES } from '../../net/limits.js'
import { ClusterFolder, prepareFolder } from '../../runtime/index.js'
import { reservePorts } from './ports.js'
import { cleanUp, CLI, Command, isAlive, ROOT, temporaryFolder, TestCluster, until } from './support.js'

afterEach(cleanUp)

function mockNames() {
  const folder = temporaryFolder()
  const library = join(folder, 'resolver.so')
  execFileSync('cc', ['-shared', '-fPIC', '-o', library, join(ROOT, 'test/fixtures/resolver.c'), '-ldl'])
  const env = { LD_PRELOAD: library, NAMES: folder }
  return {
    env,
    answer: (name: string) => writeFileSync(join(folder, name), ''),
    /** Waits for a lookup of the name to begin, and gives the process that makes it. */
    asker(name: string): Promise<number> {
      const path = join(folder, `${name}.asked`)
      return until(`a lookup of ${name}`, () => (existsSync(path) ? Number(readFileSync(path, 'utf8')) : 0))
    },
    /** Runs a module that has `resolve(name, signal)`. */
    program(source: string, more: Record<string, string> = {}): Command {
      const path = join(folder, 'program.mjs')
      const prelude = `import { systemResolver } from ${JSON.stringify(join(ROOT, 'dist/net/resolver.js'))}
        const resolve = (name, signal) =>
          systemResolver.resolve(name, 0, signal).then(([{ address }]) => address, ({ message }) => message)`
      writeFileSync(path, `${prelude}\n${source}\nprocess.disconnect()`)
      return new Command([], path, { ...env, ...more })
    },
  }
}

/** A cluster that has yet to start, whose file gives `main-N` the address `main-N.test`. */
async function namedCluster(): Promise<TestCluster> {
  const cluster = new TestCluster()
  const basePort = (cluster.basePort = await reservePorts(2 * cluster.ids.length))
  const { file } = readClusterFile(cluster.source)
  await prepareFolder(file, new ClusterFolder(cluster.dir), {
    application: 'bank',
    basePort,
    isOwnFile: false,
  })
  let text = readFileSync(cluster.file, 'utf8')
  for (const [i, id] of cluster.ids.entries()) {
    const port = basePort + 2 * i
    text = text.replace(new RegExp(`(/ip4/)?127\\.0\\.0\\.1(:|/tcp/)${port}\\b`), `${id}.test:${port}`)
  }
  writeFileSync(cluster.file, text)
  return cluster
}

describe.runIf(process.platform === 'linux' && spawnSync('cc', ['--version']).status === 0)('names', () => {
  test('more dead names than one child holds delay no other name, no disk work and no exit', async () => {
    const names = mockNames()
    const count = LOOKUP_CAPACITIES[0]! + 4
    const program = names.program(
      `const giveUp = new AbortController()
      for (let i = 0; i < ${count}; i++) void resolve('dead' + i + '.test', AbortSignal.any([giveUp.signal]))
      console.log(await resolve('live.test'))
      await (await import('node:fs/promises')).stat('.')
      giveUp.abort()`,
      { UV_THREADPOOL_SIZE: '1' },
    )
    const askers = await Promise.all(Array.from({ length: count }, (_, i) => names.asker(`dead${i}.test`)))
    expect(new Set(askers).size).toBe(2)
    names.answer('live.test')
    expect(await program.exited).toEqual({ code: 0, stdout: '127.0.0.1\n', stderr: '' })
    await until('the children to end', () => !askers.some(isAlive))
  })

  test('a child that is killed is replaced, and one whose parent is killed ends', async () => {
    const names = mockNames()
    const program = names.program(`console.log(await resolve('a.test')); await resolve('b.test')`)
    process.kill(await names.asker('a.test'), 'SIGKILL')
    const second = await names.asker('b.test')
    expect(second).not.toBe(program.child.pid)
    await program.prints(/ended with SIGKILL/)
    await program.stop('SIGKILL')
    await until('the child to end', () => !isAlive(second))
  })

  test('a lookup that never ends fails in time, and its child is replaced', async () => {
    const names = mockNames()
    names.answer('live.test')
    const program = names.program(
      `const real = setTimeout, deadlines = []
      globalThis.setTimeout = (action, ms) => (deadlines.push(action), real(action, ms))
      const dead = resolve('dead.test')
      await new Promise((done) => process.once('message', done))
      deadlines[0]()
      console.log(await dead, await resolve('live.test'))`,
    )
    const first = await names.asker('dead.test')
    program.child.send('time is up')
    expect((await program.exited).stdout).toMatch(/had no answer within \d+ ms 127\.0\.0\.1/)
    expect(await names.asker('live.test')).not.toBe(first)
  })

  test('names still resolve where no child can start', async () => {
    const names = mockNames()
    names.answer('live.test')
    const program = names.program(`process.execPath += '-gone'; console.log(await resolve('live.test'))`)
    expect(await program.exited).toEqual({ code: 0, stdout: '127.0.0.1\n', stderr: '' })
    expect(await names.asker('live.test')).toBe(program.child.pid)
  })

  test('a group with a dead name serves clients whose lookups are slow, and stops cleanly', async () => {
    const cluster = await namedCluster()
    const [names, slow] = [mockNames(), mockNames()]
    const live = cluster.ids.slice(0, 3)
    for (const id of live) names.answer(`${id}.test`)
    cluster.envOf = () => names.env
    const replicas = await Promise.all(live.map((id) => cluster.restart(id)))

    const [call, status] = [['call', 'deposit', 'ann', '5'], ['status']].map(
      (args) => new Command([...args, '--dir', cluster.dir], CLI, slow.env),
    )
    await slow.asker('main-0.test')
    await sleep(REACH_TIMEOUT_MS + 1000)
    for (const id of live) slow.answer(`${id}.test`)
    expect(await call!.exited).toMatchObject({ code: 0, stdout: '5\n' })
    expect((await status!.exited).stdout).toMatch(/main-3 .*down: the lookup of its name has had no answer/)

    // An exit that waited for the lookup would end in SIGKILL, and so have no code.
    for (const replica of replicas) expect((await replica.stop()).code).toBe(0)
  })

  test('commands stop cleanly while a name that they need to start hangs', async () => {
    const cluster = await namedCluster()
    const dir = ['--dir', cluster.dir]
    const observer = ['observer', 'main', ...dir, '--data', join(cluster.folder, 'observer')]
    const cases: [name: string, args: string[]][] = [
      ['main-3.test', ['replica', ...dir, '--id', 'main-3', '--workers', '0']],
      ['own.test', [...observer, '--listen', `own.test:${cluster.basePort}`]],
      ['main-0.test', ['dashboard', ...dir]],
      ['main-0.test', ['up', cluster.file, ...dir]],
    ]
    for (const [name, args] of cases) {
      const names = mockNames()
      const command = new Command(args, CLI, names.env)
      await names.asker(name)
      expect(await command.stop(), args[0]).toMatchObject({ code: 0 })
    }
  })
})
