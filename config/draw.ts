import { partitionsOf } from './cluster.js'
import type { ClusterFile, GroupEntry } from './cluster-file.js'
import { plural, printable } from './problems.js'

type Bound = string | number
type Tree = Pick<ClusterFile, 'partitioning' | 'groups'>

/** One line per group, with the keys it owns. There is no newline at the end. */
export function drawTree(file: Tree): string {
  const rows: [branch: string, keys: string, size: string][] = []
  const draw = (group: GroupEntry, lead: string, indent: string): void => {
    const count = typeof group.replicas === 'number' ? group.replicas : group.replicas.length
    rows.push([lead + group.name, keysOf(group, file), `${plural(count, 'replica')}, f = ${group.f}`])
    const children = file.groups.filter(({ parent }) => parent === group.name)
    for (const child of children) {
      const last = child === children.at(-1)
      draw(child, indent + (last ? '└─ ' : '├─ '), indent + (last ? '   ' : '│  '))
    }
  }
  for (const group of file.groups) if (group.parent === undefined) draw(group, '', '')
  const branchWidth = Math.max(...rows.map(([branch]) => branch.length))
  const keysWidth = Math.max(...rows.map(([, keys]) => keys.length))
  return rows
    .map(([branch, keys, size]) => `${branch.padEnd(branchWidth)}  ${keys.padEnd(keysWidth)}  ${size}`)
    .join('\n')
}

function keysOf({ auxiliary, from }: GroupEntry, { partitioning, groups }: Tree): string {
  if (auxiliary) return 'auxiliary'
  const partitions = partitionsOf({ groups })
  if (partitions.length === 1) return 'all keys'
  if (partitioning === 'hash') return `1/${partitions.length} of the keys, by hash`
  const bounds = partitions.flatMap((group) => group.from ?? []).sort(compareBounds)
  const to = bounds[from === undefined ? 0 : bounds.indexOf(from) + 1]
  if (from === undefined) return `keys < ${show(to)}`
  return to === undefined ? `keys >= ${show(from)}` : `${show(from)} <= keys < ${show(to)}`
}

const show = (bound: Bound | undefined): string => printable(JSON.stringify(bound))

/** The order of keys: numbers before strings, and strings by their UTF-8 bytes. */
function compareBounds(a: Bound, b: Bound): number {
  if (typeof a === 'number') return typeof b === 'number' ? a - b : -1
  return typeof b === 'number' ? 1 : Buffer.compare(Buffer.from(a), Buffer.from(b))
}
