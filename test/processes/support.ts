/** Runs the built command line, and whole clusters, in temporary folders on free loopback ports. */
import { type ChildProcess, execFileSync, spawn } from 'node:child_process'
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { stringify } from 'yaml'
import { readClusterFile, readKeyFile, replicaIdsOf, toCluster } from '../../config/index.js'
import { connect, type ConnectOptions } from '../../index.js'
import type { ApplicationSource } from '../../partitions/index.js'
import { inspectCluster, openConnection } from '../../runtime/index.js'
import { reservePorts } from './ports.js'

export const ROOT = resolve(import.meta.dirname, '../..')
export const BANK = join(ROOT, 'examples/bank/bank.ts')
export const CLI = join(ROOT, 'dist/bin/byzgrove.js')

export const ONE_GROUP = { main: {} }
/** The smallest tree with commands that span partitions: ann lives in east, and zoe in west. */
export const TWO_GROUPS = { east: { children: { west: { from: 'm' } } } }

const running = new Set<Command>()
const clusters = new Set<TestCluster>()
const folders = new Set<string>()

/** One run of `byzgrove`. */
export class Command {
  stdout = ''
  stderr = ''
  readonly child: ChildProcess
  readonly exited: Promise<{ code: number | null; stdout: string; stderr: string }>

  constructor(args: readonly (string | number)[], cli = CLI, env: Record<string, string> = {}) {
    // The channel makes a long-running command stop if the test runner dies.
    this.child = spawn(process.execPath, [cli, ...args.map(String)], {
      stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
      env: { ...process.env, ...env },
    })
    this.child.stdout!.setEncoding('utf8').on('data', (text) => (this.stdout += text))
    this.child.stderr!.setEncoding('utf8').on('data', (text) => (this.stderr += text))
    running.add(this)
    this.exited = new Promise((resolve) =>
      this.child.on('close', (code) => {
        running.delete(this)
        resolve({ code, stdout: this.stdout, stderr: this.stderr })
      }),
    )
  }

  /** Waits for a match in stdout, and fails if the command ends first. */
  async prints(pattern: RegExp): Promise<this> {
    while (!pattern.test(this.stdout)) {
      if (!running.has(this)) throw new Error(`It ended without printing ${pattern}:\n${this.stderr}`)
      await sleep(20)
    }
    return this
  }

  stop(signal: NodeJS.Signals = 'SIGTERM') {
    this.child.kill(signal)
    return this.exited
  }
}

export const start = (...args: (string | number)[]) => new Command(args)
export const run = (...args: (string | number)[]) => new Command(args).exited

export function temporaryFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), 'byzgrove-test-'))
  folders.add(folder)
  return folder
}

/** Polls until `probe` gives something truthy. */
export async function until<T>(what: string, probe: () => T | Promise<T>, timeoutMs = 30_000) {
  for (const deadline = performance.now() + timeoutMs; performance.now() < deadline; await sleep(50)) {
    const value = await probe()
    if (value) return value
  }
  throw new Error(`Waited ${timeoutMs} ms for ${what}.`)
}

export function isAlive(pid: number): boolean {
  try {
    process.kill(pid, 0)
    // An orphan stays a zombie where the first process reaps none, as in many containers.
    return !existsSync('/proc/self') || !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'))
  } catch {
    return false
  }
}

export class TestCluster {
  readonly folder = temporaryFolder()
  /** The user's file, and then what `up` writes. */
  readonly source = join(this.folder, 'cluster.yaml')
  readonly dir = join(this.folder, 'data')
  readonly file = join(this.dir, 'cluster.yaml')
  readonly key = join(this.dir, 'client.key')
  readonly ids: string[]
  basePort = 0
  /** What `restart` adds to a replica's environment. */
  envOf = (_id: string): Record<string, string> => ({})
  /** The latest `up`. */
  supervisor?: Command
  private readonly clients: { close(): Promise<void> }[] = []

  /** `fields` go in the cluster file, which is by default the bank on one group. */
  constructor(
    fields: Record<string, unknown> = {},
    private readonly workers = 0,
  ) {
    const defaults = { name: 'bank', app: BANK, partitioning: 'range', tree: ONE_GROUP }
    writeFileSync(this.source, stringify({ ...defaults, ...fields }))
    this.ids = readClusterFile(this.source).file.groups.flatMap(replicaIdsOf)
    clusters.add(this)
  }

  /** Starts `up` without waiting for it. */
  async launch(cli = CLI): Promise<Command> {
    this.basePort ||= await reservePorts(2 * this.ids.length)
    const options = ['--dir', this.dir, '--base-port', this.basePort, '--workers', this.workers]
    return (this.supervisor = new Command(['up', this.source, ...options], cli))
  }

  async up(): Promise<this> {
    await (await this.launch()).prints(/^ready/m)
    return this
  }

  /** Runs a command of the command line against this cluster. */
  run(command: string, ...args: (string | number)[]) {
    return run(command, '--dir', this.dir, ...args)
  }

  members(...args: (string | number)[]) {
    return run('members', ...args, '--dir', this.dir)
  }

  async connect<App extends ApplicationSource>(application: App, options: Partial<ConnectOptions> = {}) {
    const client = await connect(application, { cluster: this.file, key: this.key, ...options })
    this.clients.push(client)
    return client
  }

  /** What `status` shows, without the cost of a process. */
  async inspect(timeoutMs = 3000) {
    const open = await openConnection(toCluster(readClusterFile(this.file).file), readKeyFile(this.key))
    try {
      return await inspectCluster(open, timeoutMs)
    } finally {
      await open.close()
    }
  }

  /** The status and text of a page on a replica's metrics address, or else the name of the error. */
  http(id: string, path: string): Promise<string> {
    const url = `http://127.0.0.1:${this.basePort + 2 * this.ids.indexOf(id) + 1}${path}`
    return fetch(url, { signal: AbortSignal.timeout(1000) }).then(
      async (response) => `${response.status} ${await response.text()}`.trim(),
      (error) => error.name,
    )
  }

  primaryOf(group: string): Promise<string> {
    return until(`a primary of ${group}`, async () => {
      const statuses = (await this.inspect()).filter((each) => each.group === group)
      return statuses.find(({ report }) => report?.primary && report.phase === 'serving')?.id ?? ''
    })
  }

  /** Waits until every replica serves, and those of each group hold the same stable checkpoint. */
  async converged(timeoutMs = 30_000) {
    let last: unknown
    const probe = async () => {
      const statuses = await this.inspect()
      last = statuses.map(({ id, report: r }) =>
        r
          ? [id, r.phase, r.view, r.executed, r.stable, r.digest]
          : `${id} is down: ${this.logOf(id).slice(-500)}`,
      )
      const agree = statuses.every(({ group, report }) => {
        const first = statuses.find((each) => each.group === group)!.report
        return report?.phase === 'serving' && report.digest === first?.digest
      })
      return agree ? statuses : undefined
    }
    return (await until('the replicas to agree', probe, timeoutMs).catch((error) => {
      throw new Error(`${error.message}\n${(last as unknown[]).join('\n')}`)
    }))!
  }

  /** The live process that holds a replica's data folder. */
  pidOf(id: string): number | undefined {
    const lock = join(this.dir, id, 'lock')
    const pid = existsSync(lock) ? Number.parseInt(readFileSync(lock, 'utf8')) : NaN
    return pid > 0 && this.replicaPids().includes(pid) ? pid : undefined
  }

  /** Every replica process of this folder, even one that is still starting or has lost its parent. */
  replicaPids(): number[] {
    const lines = execFileSync('ps', ['-A', '-ww', '-o', 'pid=,args='], { encoding: 'utf8' }).split('\n')
    return lines.filter((line) => line.includes(` replica --dir ${this.dir} `)).map((line) => parseInt(line))
  }

  signal(id: string, signal: NodeJS.Signals): void {
    const pid = this.pidOf(id)
    if (pid === undefined) throw new Error(`${id} is not running.\n${this.logOf(id)}`)
    process.kill(pid, signal)
  }

  /** kill -9, of all the named replicas at once. */
  async kill(...ids: string[]): Promise<void> {
    const pids = ids.map((id) => this.pidOf(id) ?? fail(`${id} is not running.\n${this.logOf(id)}`))
    for (const pid of pids) process.kill(pid, 'SIGKILL')
    await until('killed replicas to end', () => !pids.some(isAlive))
  }

  wipe(id: string): void {
    rmSync(join(this.dir, id), { recursive: true })
  }

  async restart(id: string, cli = CLI, ...flags: string[]): Promise<Command> {
    const replica = new Command(
      ['replica', '--dir', this.dir, '--id', id, '--workers', this.workers, ...flags],
      cli,
      this.envOf(id),
    )
    const log = join(this.dir, 'logs', `${id}.log`)
    replica.child.stderr!.on('data', (text) => existsSync(log) && writeFileSync(log, text, { flag: 'a' }))
    await until(`${id} to listen`, () => {
      if (replica.child.exitCode !== null) fail(`${id} did not start:\n${replica.stderr}`)
      return replica.stderr.includes('"Listening"')
    })
    return replica
  }

  logOf(id: string): string {
    const path = join(this.dir, 'logs', `${id}.log`)
    return existsSync(path) ? readFileSync(path, 'utf8') : ''
  }

  /** Closes the clients and ends every process. The data stays. */
  async down(): Promise<void> {
    await Promise.all(this.clients.splice(0).map((client) => client.close()))
    await this.supervisor?.stop('SIGKILL')
    for (const pid of this.replicaPids()) {
      try {
        process.kill(pid, 'SIGKILL')
      } catch {
        // It saw its parent go, and has just stopped by itself.
      }
    }
    await until('the replicas to end', () => this.replicaPids().length === 0)
  }
}

function fail(message: string): never {
  throw new Error(message)
}

/** For `afterAll` or `afterEach`. With KEEP_DATA set, the folders and their logs stay. */
export async function cleanUp(): Promise<void> {
  for (const cluster of clusters) await cluster.down()
  await Promise.all([...running].map((command) => command.stop('SIGKILL')))
  for (const folder of folders) {
    if (process.env.KEEP_DATA) console.log(`Kept ${folder}: ${readdirSync(folder).join(', ')}`)
    else rmSync(folder, { recursive: true, force: true })
  }
  clusters.clear()
  folders.clear()
}
