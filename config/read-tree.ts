import type { GroupEntry } from './cluster-file.js'
import { MAX_GROUPS, MAX_LEVELS } from './cluster.js'
import { type Entry, isEmpty, type Node } from './document.js'
import { Claims, Fields, mismatch } from './fields.js'
import { type Position, quote, type Report } from './problems.js'
import { ReplicaReader } from './read-replicas.js'
import { groupName, groupSchema, MAX_BOUND_CHARACTERS } from './schema.js'

type GroupFields = Fields<typeof groupSchema.shape>

/** A setting is undefined when the file's is unusable, and then nothing is checked against it. */
export interface TreeSettings {
  readonly partitioning: 'hash' | 'range' | undefined
  readonly f: number | undefined
}

export const NO_TOLERANCE_REMEDY = 'Use f = 1 or more outside development.'

/** The root first, and each group before its children. */
export function readTree(node: Node, settings: TreeSettings, keys: Claims, report: Report): GroupEntry[] {
  if (node.kind !== 'map' || node.entries.size === 0) {
    report.error(node.at, '`tree` names no group.', 'Name its root group, as in `tree: { main: {} }`.')
    return []
  }
  const reader = new TreeReader(settings, keys, report)
  const roots = [...node.entries.values()]
  for (const { name, at } of roots.slice(1)) {
    report.error(
      at,
      `${quote(name)} is a second root, and a tree has only one.`,
      'Put the groups under `children` of one group, which may be `auxiliary: true`.',
    )
  }
  for (const root of roots) reader.readGroup(root, undefined, 1)
  reader.checkLowestKeys()
  return reader.groups
}

class TreeReader {
  readonly groups: GroupEntry[] = []
  private readonly names: Claims
  private readonly bounds: Claims
  private readonly replicas: ReplicaReader
  /** Under range partitioning, the groups that hold keys and have no `from`. */
  private readonly unbounded: Entry[] = []
  private firstBound: Position | undefined
  private incomplete = false
  private tooMany = false

  constructor(
    private readonly settings: TreeSettings,
    keys: Claims,
    private readonly report: Report,
  ) {
    this.names = new Claims('name', 'Rename one of them. Case does not tell names apart.', report)
    this.bounds = new Claims('`from`', 'Start each range at a different key.', report)
    this.replicas = new ReplicaReader(keys, report)
  }

  readGroup(entry: Entry, parent: string | undefined, level: number): void {
    const { name, at, node } = entry
    const owner = `group ${quote(name)}`
    if (!this.withinLimits(owner, at, level)) {
      this.incomplete = true
      return
    }
    const badName = groupName.safeParse(name).error?.issues[0]
    if (badName) this.report.error(at, `${quote(name)} cannot name a group.`, `Use ${badName.message}.`)
    const unique = this.names.claim(name.toLowerCase(), owner, at)
    const fields = new Fields(node, groupSchema, at, owner, this.report)
    const auxiliary = fields.mentions('auxiliary') ? fields.value('auxiliary') : false
    const f = fields.mentions('f') ? fields.value('f') : this.settings.f
    if (f === 0 && this.settings.f !== 0) {
      const message = `With f = 0, ${owner} tolerates no faulty replica.`
      this.report.warn(fields.positionOf('f'), message, NO_TOLERANCE_REMEDY)
    }
    const from = this.readBound(fields, entry, auxiliary)
    // A repeated name repeats the default ids too, which is no second mistake.
    const replicas = unique ? this.replicas.read(fields.node('replicas'), name, f, at) : 0
    const [epoch, since] = [fields.value('epoch'), fields.value('since')]
    if (!epoch !== !since) {
      const message = `In ${owner}, \`epoch\` and \`since\` go together.`
      this.report.error(at, message, 'Take both from `byzgrove members export`.')
    }
    this.groups.push({
      name,
      ...(parent !== undefined && { parent }),
      auxiliary: auxiliary ?? false,
      ...(from !== undefined && { from }),
      f: f ?? 0,
      ...(epoch && since && { epoch, since }),
      replicas,
    })
    const children = this.childrenOf(fields)
    if (auxiliary && children?.length === 0) {
      this.report.error(
        fields.positionOf('auxiliary'),
        `Group ${quote(name)} is auxiliary and has no children, so no command can reach it.`,
        'Give it `children`, or remove `auxiliary`.',
      )
    }
    if (children === undefined || auxiliary === undefined) this.incomplete = true
    for (const child of children ?? []) this.readGroup(child, name, level + 1)
  }

  /** Every key needs exactly one owner, so exactly one range is open at the bottom. */
  checkLowestKeys(): void {
    if (this.settings.partitioning !== 'range') return
    const [lowest, ...others] = this.unbounded
    if (lowest === undefined) {
      if (this.firstBound === undefined || this.incomplete) return
      const message = 'Every group that holds keys has a `from`, so none owns the lowest keys.'
      return this.report.error(
        this.firstBound,
        message,
        'Remove `from` from the group with the lowest range.',
      )
    }
    for (const { name, at } of others) {
      this.report.error(
        at,
        `Neither ${quote(lowest.name)} nor ${quote(name)} has a \`from\`, so both would own the lowest keys.`,
        'Give one of them a `from`, or `auxiliary: true` if it has children and should hold no keys.',
      )
    }
  }

  private withinLimits(owner: string, at: Position, level: number): boolean {
    if (level > MAX_LEVELS) {
      this.report.error(at, `The tree has more than ${MAX_LEVELS} levels.`, `Move ${owner} higher up.`)
      return false
    }
    if (this.groups.length < MAX_GROUPS) return true
    if (!this.tooMany) this.report.error(at, `The tree has more than ${MAX_GROUPS} groups.`, 'Use fewer.')
    this.tooMany = true
    return false
  }

  /** Gives `undefined` when there may be children that could not be read. */
  private childrenOf(fields: GroupFields): Entry[] | undefined {
    const node = fields.node('children')
    if (node === undefined) return fields.mentions('children') ? undefined : []
    if (node.kind === 'map') return [...node.entries.values()]
    if (isEmpty(node)) return []
    return mismatch(node, fields.subject('children'), 'a map of groups, as in { east: {} }', this.report)
  }

  private readBound(fields: GroupFields, group: Entry, auxiliary?: boolean): string | number | undefined {
    const node = fields.node('from')
    const { partitioning } = this.settings
    if (node === undefined) {
      if (fields.mentions('from')) return undefined
      if (partitioning === 'range' && auxiliary === false) this.unbounded.push(group)
      return undefined
    }
    const what = fields.subject('from')
    if (partitioning === 'hash') {
      const remedy = 'Add `partitioning: range` at the top, or remove `from`.'
      return this.report.error(node.at, `${what} has no meaning under hash partitioning.`, remedy)
    }
    if (auxiliary) {
      const message = `${what} has no meaning, since an auxiliary group holds no keys.`
      return this.report.error(node.at, message, 'Remove `from` or `auxiliary`.')
    }
    const from = boundOf(node, what, this.report)
    if (from === undefined) return undefined
    this.firstBound ??= node.at
    this.bounds.claim(JSON.stringify(from), `group ${quote(group.name)}`, node.at)
    return from
  }
}

function boundOf(node: Node, what: string, report: Report): string | number | undefined {
  const expected = `a number, or text of at most ${MAX_BOUND_CHARACTERS} characters. Quotes make anything text`
  if (node.kind !== 'scalar') return mismatch(node, what, expected, report)
  const { value, text } = node
  if (typeof value === 'string' && value.length <= MAX_BOUND_CHARACTERS && !/\p{Cs}/u.test(value))
    return value
  if (typeof value !== 'number' || !Number.isFinite(value)) return mismatch(node, what, expected, report)
  // `007`, `0x80` and `4e2` may be the start of text keys, and a wrong guess would misplace them all.
  if (!/^-?(0|[1-9]\d*)(\.\d+)?$/.test(text) && text !== String(value)) {
    const message = `${what} could be the number ${value} or the text ${quote(text)}.`
    return report.error(node.at, message, `Write ${value} for the number, or put the text in quotes.`)
  }
  if (Math.abs(value) > Number.MAX_SAFE_INTEGER) {
    const remedy = `Stay within ${Number.MAX_SAFE_INTEGER}, or put it in quotes if the keys are text.`
    return report.error(node.at, `${what} is too large to be an exact number.`, remedy)
  }
  return value === 0 ? 0 : value
}
