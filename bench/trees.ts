/** The cluster file that a measurement runs on. */
import { ByzgroveError } from '../base/index.js'
import { type ClusterFile, parseClusterFile, readClusterFile } from '../config/index.js'
import { inPackage } from '../runtime/package.js'
import type { Settings } from './settings.js'
import { folderOf } from './workloads/folders.js'

const MAX_BENCH_GROUPS = 64

/** The application that a built-in workload calls. */
export function builtInApplication(workload: string): string {
  const path = `bench/${folderOf(workload)}application`
  return inPackage(import.meta.url.endsWith('.ts') ? `${path}.ts` : `dist/${path}.js`)
}

const SHAPES = new Map<string, { levels: number; auxiliary?: boolean; chain?: boolean }>([
  ['single', { levels: 1 }],
  ['two-level', { levels: 2 }],
  ['two-level-auxiliary', { levels: 2, auxiliary: true }],
  ['three-level', { levels: 3 }],
  ['three-level-auxiliary', { levels: 3, auxiliary: true }],
  ...[2, 3, 4, 5].map((levels) => [`chain-${levels}`, { levels, chain: true }] as const),
])

function tooMany(tree: string, count: number): ByzgroveError {
  return new ByzgroveError(
    'bad-option',
    `${tree} has ${count} groups, and at most ${MAX_BENCH_GROUPS} can run.`,
  )
}

function readTree({ tree, fanout }: Settings, requireApp: boolean): ClusterFile {
  const shape = SHAPES.get(tree)
  if (!shape && /[./\\]/.test(tree)) return readClusterFile(tree, { requireApp }).file
  if (!shape) {
    const names = [...SHAPES.keys()].join(', ')
    throw new ByzgroveError('bad-option', `There is no tree "${tree}". Give a YAML file, or one of ${names}.`)
  }
  let count = 0
  const grow = (level: number): [string, object] => {
    const name = `g${count++}`
    if (level === shape.levels) return [name, {}]
    const children = Array.from({ length: shape.chain ? 1 : fanout }, () => grow(level + 1))
    return [name, { auxiliary: shape.auxiliary ?? false, children: Object.fromEntries(children) }]
  }
  const text = JSON.stringify({ name: 'bench', tree: Object.fromEntries([grow(1)]) })
  if (count > MAX_BENCH_GROUPS) throw tooMany(tree, count)
  return parseClusterFile(text, tree).file
}

/** A file's own application is used only by a workload module. Its addresses and keys never are. */
export function clusterFileOf(settings: Settings, ownApplication: boolean, app?: string): ClusterFile {
  const file = readTree(settings, ownApplication && app === undefined)
  if (file.groups.length > MAX_BENCH_GROUPS) throw tooMany(settings.tree, file.groups.length)
  const { f, storage = file.storage, workers = file.workers } = settings
  const own = app === undefined ? file.apps : [app]
  return {
    name: file.name,
    incarnation: file.incarnation,
    partitioning: file.partitioning,
    tuning: file.tuning,
    clients: [],
    f: f ?? file.f,
    storage,
    workers,
    apps: ownApplication && own.length > 0 ? own : [builtInApplication(settings.workload)],
    groups: file.groups.map(({ name, parent, auxiliary, from, replicas, ...group }) => ({
      name,
      parent,
      auxiliary,
      from,
      f: f ?? group.f,
      replicas: f !== undefined ? 3 * f + 1 : typeof replicas === 'number' ? replicas : replicas.length,
    })),
  }
}
