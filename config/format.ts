import { isAbsolute, relative, sep } from 'node:path'
import { stringify } from 'yaml'
import type { ClusterFile, GroupEntry } from './cluster-file.js'

export interface FormatOptions {
  /** The folder the file will be saved in. Application paths are then relative, and can move with it. */
  readonly relativeTo?: string
}

/** YAML that reads back as the same `ClusterFile`. */
export function formatClusterFile(file: ClusterFile, { relativeTo }: FormatOptions = {}): string {
  const apps = file.apps.map((path) => (relativeTo === undefined ? path : relativePath(relativeTo, path)))
  const content = {
    name: file.name,
    app: apps.length > 1 ? apps : apps[0],
    incarnation: file.incarnation,
    partitioning: file.partitioning,
    f: file.f,
    storage: file.storage,
    workers: file.workers,
    tree: groupsUnder(undefined, file),
    clients: file.clients.length > 0 ? file.clients : undefined,
    administrators: file.administrators,
    accessSerial: file.accessSerial || undefined,
    // Written in full, so that a release with other defaults cannot change a running cluster.
    tuning: file.tuning,
  }
  return stringify(content, {
    lineWidth: 0,
    aliasDuplicateObjects: false,
    blockQuote: false,
    doubleQuotedAsJSON: true,
  })
}

function groupsUnder(parent: string | undefined, file: ClusterFile): Map<string, unknown> | undefined {
  const groups = file.groups.filter((group) => group.parent === parent)
  return groups.length > 0 ? new Map(groups.map((group) => [group.name, fieldsOf(group, file)])) : undefined
}

function fieldsOf(
  { name, auxiliary, from, f, epoch, since, replicas }: GroupEntry,
  file: ClusterFile,
): unknown {
  return {
    auxiliary: auxiliary || undefined,
    from,
    f: f === file.f ? undefined : f,
    epoch: epoch || undefined,
    since: since || undefined,
    replicas:
      typeof replicas === 'number'
        ? replicas
        : replicas.map(({ id, address, key, zone, listen, metrics }) => ({
            id,
            address,
            key,
            zone,
            listen,
            metrics,
          })),
    children: groupsUnder(name, file),
  }
}

function relativePath(folder: string, path: string): string {
  const written = relative(folder, path).split(sep).join('/')
  return isAbsolute(written) || written.startsWith('../') ? written : `./${written}`
}
