/** Release 0.1.0, as `npm run check:upgrade` has built it, and a cluster whose replicas each run either release. */
import { hash } from 'node:crypto'
import { readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { build } from 'esbuild'
import type * as Byzgrove from '../../index.js'
import { CLI, Command, ROOT, temporaryFolder, TestCluster, until } from '../processes/support.js'
import type Bank from './bank.js'

const OLD_DIST = join(ROOT, '.releases/0.1.0/dist')
export const OLD = join(OLD_DIST, 'bin/byzgrove.js')
export const NEW = CLI
export const [BANK, BANK_2] = ['bank.ts', 'bank-2.ts'].map((name) => join(import.meta.dirname, name))

export const runOld = (...args: (string | number)[]) => new Command(args, OLD).exited

/** A client made of nothing but release 0.1.0. */
export async function connectOld({ file, key }: Pick<TestCluster, 'file' | 'key'>) {
  const index = pathToFileURL(join(OLD_DIST, 'index.js')).href
  const outfile = join(temporaryFolder(), 'bank.mjs')
  const options = { bundle: true, format: 'esm', target: 'node20', tsconfigRaw: {} } as const
  await build({ ...options, entryPoints: [BANK], outfile, alias: { byzgrove: index }, external: [index] })
  const { connect }: typeof Byzgrove = await import(index)
  return connect((await import(outfile)).default as typeof Bank, { cluster: file, key })
}

export class MixedCluster extends TestCluster {
  private readonly replicas = new Map<string, Command>()

  /** Has release 0.1.0 set the folder up, and then runs each replica by itself, as its owner would. */
  async begin(): Promise<void> {
    await (await (await this.launch(OLD)).prints(/^ready/m)).stop()
    await Promise.all(this.ids.map(async (id) => this.replicas.set(id, await this.restart(id, OLD))))
  }

  async stop(id: string): Promise<void> {
    await this.replicas.get(id)?.stop()
  }

  /** Stops a replica, starts it with this release, and waits until it has caught up. */
  async install(id: string, cli: string): Promise<void> {
    await this.stop(id)
    this.replicas.set(id, await this.restart(id, cli))
    const reports = async () => {
      const all = await this.inspect()
      const { group, report } = all.find((each) => each.id === id)!
      const executed = all.map((each) => (each.group === group ? (each.report?.executed ?? 0) : 0))
      return { report, furthest: Math.max(...executed) }
    }
    const { furthest } = await reports()
    await until(`${id} to catch up`, async () => {
      const { report } = await reports()
      return report?.phase === 'serving' && report.executed >= furthest
    })
  }

  /** Waits until each group has a new stable checkpoint that all its members hold, so that all agree on the state. */
  async agreeAfresh(): Promise<void> {
    const before = await this.inspect()
    await until('every replica to pass a new checkpoint', async () =>
      (await this.inspect()).every(({ report }, at) => report && report.stable > before[at].report!.executed),
    )
  }

  /** What replicas have logged of a state that differs from their group's. */
  divergences(): string[] {
    return this.ids.flatMap((id) => this.logOf(id).match(/^.*state-diverged.*$/gm) ?? [])
  }
}

/** Every file's name and contents. */
export const contentsOf = (folder: string) =>
  readdirSync(folder, { recursive: true, encoding: 'utf8' })
    .filter((name) => statSync(join(folder, name)).isFile())
    .map((name) => [name, hash('sha256', readFileSync(join(folder, name)))])
