import { statSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { type ClusterFile, DEFAULT_INCARNATION, replicaIdsOf } from './cluster-file.js'
import { DEFAULT_TUNING, type Tuning } from './cluster.js'
import { isEmpty, type Node, parseYaml } from './document.js'
import { Claims, Fields, readList, readScalar } from './fields.js'
import { FILE_START, fileError, type Position, printable, type Problem, quote, Report } from './problems.js'
import { readAdministrators, readClients } from './read-access.js'
import { NO_TOLERANCE_REMEDY, readTree } from './read-tree.js'
import { appPath, fileSchema, MAX_APPS, tuningSchema } from './schema.js'
import { decodeText, errorCodeOf, readBounded } from './text.js'
import { mostCheckpointBatches, TUNING_NAMES } from './tuning.js'

const MAX_CLUSTER_FILE_BYTES = 4 * 1024 * 1024

export interface ReadOptions {
  /** Whether the file must name an application that is on this disk. A client needs none. */
  readonly requireApp?: boolean
}

export interface CheckedClusterFile {
  readonly file: ClusterFile
  readonly warnings: readonly Problem[]
}

/** Reads and checks a cluster file, or throws a `ConfigError`. `requireApp` is on by default. */
export function readClusterFile(path: string, { requireApp = true }: ReadOptions = {}): CheckedClusterFile {
  if (/\.[cm]?[jt]s$/.test(path)) {
    const remedy = 'Give the YAML file that names it under `app`.'
    throw fileError(path, 'This is source code, not a cluster file.', remedy)
  }
  const whenMissing = 'Check the path, or run `byzgrove init` to write one.'
  const bytes = readBounded(path, MAX_CLUSTER_FILE_BYTES, 'cluster file', whenMissing)
  return parseClusterFile(bytes, path, { requireApp })
}

/**
 * Checks the content of a cluster file, or throws a `ConfigError` with every problem in it. Paths
 * are relative to `fileName`. The disk is not touched unless `requireApp` is given.
 */
export function parseClusterFile(
  source: string | Uint8Array,
  fileName: string,
  { requireApp = false }: ReadOptions = {},
): CheckedClusterFile {
  const report = new Report(fileName)
  const root = parseYaml(decodeText(source, fileName, MAX_CLUSTER_FILE_BYTES), report)
  if (root.kind !== 'map') {
    const message = isEmpty(root) ? 'The file is empty.' : 'This is not a cluster file.'
    throw fileError(fileName, message, 'Write the fields `name`, `app` and `tree`, or run `byzgrove init`.')
  }
  const fields = new Fields(root, fileSchema, root.at, 'the cluster file', report)
  if (requireApp && !fields.mentions('app')) {
    report.error(FILE_START, 'The file names no application.', 'Add its path, as in `app: ./app.ts`.')
  }
  const partitioning = fields.mentions('partitioning') ? fields.value('partitioning') : 'hash'
  const f = fields.mentions('f') ? fields.value('f') : 1
  if (f === 0) {
    report.warn(
      fields.positionOf('f'),
      'With f = 0, a group tolerates no faulty replica.',
      NO_TOLERANCE_REMEDY,
    )
  }
  const storage = fields.value('storage') ?? 'disk'
  if (storage === 'memory') {
    const message = 'In memory, a replica forgets everything when it stops, and the cluster when they all do.'
    report.warn(fields.positionOf('storage'), message, 'Use `storage: disk` for data that matters.')
  }
  const keys = new Claims('key', 'Make a key for each with `byzgrove keygen`.', report)
  const tree = fields.node('tree')
  const workers = fields.value('workers')
  const accessSerial = fields.value('accessSerial')
  const administrators = readAdministrators(fields.node('administrators'), report)
  // Stand-ins for unusable values never escape, because `conclude` throws.
  const file: ClusterFile = {
    name: fields.value('name') ?? '',
    apps: readApps(fields.node('app'), requireApp, report),
    incarnation: fields.value('incarnation') ?? DEFAULT_INCARNATION,
    partitioning: partitioning ?? 'hash',
    f: f ?? 0,
    storage,
    ...(workers !== undefined && { workers }),
    groups: tree ? readTree(tree, { partitioning, f }, keys, report) : [],
    clients: readClients(fields.node('clients'), keys, report),
    ...(administrators && { administrators }),
    ...(accessSerial && { accessSerial }),
    tuning: readTuning(fields.node('tuning'), report),
  }
  checkViewChangeFits(file, fields.positionOf('tuning'), report)
  return { file, warnings: report.conclude() }
}

function readApps(node: Node | undefined, mustExist: boolean, report: Report): string[] {
  if (node === undefined) return []
  const items = node.kind === 'list' ? readList(node, MAX_APPS, '`app`', report) : [node]
  if (items.length === 0) report.error(node.at, '`app` lists no application.', 'Give at least one path.')
  const seen = new Claims('path', 'List each version once.', report)
  return items.flatMap((item) => {
    const written = readScalar(item, appPath, '`app`', report)
    if (written === undefined) return []
    const path = resolve(dirname(report.file), written)
    seen.claim(path, `application ${quote(written)}`, item.at)
    const fault = mustExist ? faultOfApp(path) : undefined
    if (fault !== undefined) {
      const remedy = 'Give the path of a TypeScript or JavaScript file, relative to this one.'
      report.error(item.at, `The application ${printable(path)} ${fault}.`, remedy)
    }
    return [path]
  })
}

function faultOfApp(path: string): string | undefined {
  try {
    return statSync(path).isFile() ? undefined : 'is not a file'
  } catch (thrown) {
    const code = errorCodeOf(thrown)
    return code === 'ENOENT' || code === 'ENOTDIR' ? 'does not exist' : `cannot be read (${code})`
  }
}

function readTuning(node: Node | undefined, report: Report): Tuning {
  if (node === undefined) return DEFAULT_TUNING
  const fields = new Fields(node, tuningSchema, node.at, '`tuning`', report)
  const given = TUNING_NAMES.map((name) => [name, fields.value(name)] as const)
  return { ...DEFAULT_TUNING, ...Object.fromEntries(given.filter(([, value]) => value !== undefined)) }
}

function checkViewChangeFits({ groups, tuning }: ClusterFile, at: Position, report: Report): void {
  const size = Math.max(1, ...groups.map((group) => replicaIdsOf(group).length))
  const most = mostCheckpointBatches(size)
  if (tuning.checkpointBatches <= most) return
  const message = `With ${size} replicas in a group, so many batches between checkpoints would not fit a view change.`
  report.error(at, message, `Set \`checkpointBatches\` to ${most} or less.`)
}
