import { isAlias, isMap, isScalar, LineCounter, parseDocument, type ParsedNode, type YAMLError } from 'yaml'
import { FILE_START, fileError, type Position, quote, type Report } from './problems.js'

/** Counted with every alias written out, which is what stops an alias bomb. */
const MAX_VALUES = 500_000
const MAX_NESTING = 100

interface Located {
  readonly at: Position
  /** How many values it holds with every alias written out. */
  readonly size: number
}

export interface ScalarNode extends Located {
  readonly kind: 'scalar'
  readonly value: unknown
  /** As typed. YAML reads a key such as `00…12` or `12e4…` as a number, and would lose digits. */
  readonly text: string
}

export interface ListNode extends Located {
  readonly kind: 'list'
  readonly items: readonly Node[]
}

export interface Entry {
  readonly name: string
  readonly at: Position
  readonly node: Node
}

export interface MapNode extends Located {
  readonly kind: 'map'
  /** A `Map` keeps the file's order for names like `2` and `1`, and has no special `__proto__`. */
  readonly entries: ReadonlyMap<string, Entry>
}

/** YAML with aliases and merge keys resolved, in which every value still knows its place. */
export type Node = ScalarNode | ListNode | MapNode

export const isEmpty = (node: Node): boolean => node.kind === 'scalar' && node.value === null

/** Causes of bad syntax that are hard to see, and for which the parser blames something else. */
const CULPRITS: readonly [pattern: RegExp, message: string, remedy: string][] = [
  [/^ *\t[ \t]*[^\s#]/gm, 'This line is indented with a tab.', 'Indent with spaces.'],
  [/(?! )\p{Zs}(?<=^[ -]{0,200}(?:[\w-]{1,64}:)?.)/gmu, 'This is not an ordinary space.', 'Type it again.'],
  [/^```/gm, 'This line is a Markdown code fence.', 'Remove it.'],
]

/** Throws on bad syntax, since what follows it cannot be trusted to mean what its author meant. */
export function parseYaml(text: string, report: Report): Node {
  const lineCounter = new LineCounter()
  const positionOf = (offset: number): Position => {
    const { line, col } = lineCounter.linePos(offset)
    return { line: Math.max(line, 1), column: Math.max(col, 1) }
  }
  const document = parseDocument(text, {
    lineCounter,
    schema: 'core',
    resolveKnownTags: false,
    prettyErrors: false,
    // The library's own check takes quadratic time.
    uniqueKeys: false,
  })
  if (document.errors.length > 0) {
    for (const [pattern, message, remedy] of CULPRITS) {
      for (const { index } of text.matchAll(pattern)) report.error(positionOf(index), message, remedy)
    }
    report.conclude()
  }
  const unknownTags = document.warnings.filter(({ code }) => code === 'TAG_RESOLVE_FAILED')
  for (const error of [...document.errors, ...unknownTags]) {
    report.error(positionOf(error.pos[0]), ...explain(error))
  }
  report.conclude()
  return new Resolver(report, positionOf).resolve(document.contents, FILE_START, 0)
}

function explain({ code, message }: YAMLError): [message: string, remedy: string] {
  const invalid = `This is not valid YAML: ${message.slice(0, 200).replace(/\.$/, '')}.`
  switch (code) {
    case 'MULTIPLE_DOCS':
      return ['A second YAML document starts here.', 'Keep one cluster in each file.']
    case 'RESOURCE_EXHAUSTION':
      return [`Values are nested more than ${MAX_NESTING} deep.`, 'Flatten them.']
    case 'BAD_ALIAS':
      return [invalid, "Put text that starts with * or & in quotes, as in '*'."]
    case 'BAD_DQ_ESCAPE':
      return [invalid, 'Put text that holds a backslash in single quotes.']
    case 'TAG_RESOLVE_FAILED':
      return [invalid, 'Remove the tag, or put text that starts with ! in quotes.']
    default:
      return [invalid, 'Check the indentation, colons, quotes and brackets here and just above.']
  }
}

class Resolver {
  private readonly anchors = new Map<string, Node | 'unfinished'>()
  private aliased = 0

  constructor(
    private readonly report: Report,
    private readonly positionOf: (offset: number) => Position,
  ) {}

  resolve(source: ParsedNode | null, near: Position, depth: number): Node {
    if (source === null) return { kind: 'scalar', at: near, size: 1, value: null, text: '' }
    const at = this.positionOf(source.range[0])
    if (depth > MAX_NESTING)
      this.stop(at, `Values are nested more than ${MAX_NESTING} deep.`, 'Flatten them.')
    if (isAlias(source)) return this.alias(source.source, at)
    if (source.anchor !== undefined) this.anchors.set(source.anchor, 'unfinished')
    let node: Node
    if (isScalar(source)) {
      node = { kind: 'scalar', at, size: 1, value: source.value, text: source.source }
    } else if (isMap(source)) {
      node = this.map(source.items, at, depth)
    } else {
      const items = source.items.map((item) => this.resolve(item, at, depth + 1))
      node = { kind: 'list', at, size: items.reduce((sum, item) => sum + item.size, 1), items }
    }
    // An anchor of the same name inside this value is the later one, so it stays.
    if (source.anchor !== undefined && this.anchors.get(source.anchor) === 'unfinished') {
      this.anchors.set(source.anchor, node)
    }
    return node
  }

  private alias(name: string, at: Position): Node {
    const target = this.anchors.get(name)
    if (target === undefined) {
      this.stop(at, `No anchor is named ${quote(name)}.`, 'Define it with & above this line.')
    }
    if (target === 'unfinished') {
      this.stop(at, `The alias ${quote(name)} is inside its own anchor.`, 'Remove the cycle.')
    }
    this.aliased += target.size
    if (this.aliased > MAX_VALUES) {
      this.stop(at, `Aliases expand to more than ${MAX_VALUES} values.`, 'Use fewer aliases of aliases.')
    }
    return { ...target, at }
  }

  private map(pairs: { key: ParsedNode; value: ParsedNode | null }[], at: Position, depth: number): MapNode {
    const entries = new Map<string, Entry>()
    const own = new Map<string, Position>()
    let size = 1
    for (const pair of pairs) {
      const key = this.resolve(pair.key, at, depth + 1)
      const node = this.resolve(pair.value, key.at, depth + 1)
      size += node.size
      if (key.kind !== 'scalar') {
        this.report.error(key.at, `A ${key.kind} stands where a name belongs.`, 'Write `name: value`.')
      } else if (key.text === '<<') {
        this.merge(node, entries)
      } else if (own.has(key.text)) {
        const message = `${quote(key.text)} appears twice, first on line ${own.get(key.text)?.line}.`
        this.report.error(key.at, message, 'Remove or rename one of them.')
      } else {
        own.set(key.text, key.at)
        entries.set(key.text, { name: key.text, at: key.at, node })
      }
    }
    return { kind: 'map', at, size, entries }
  }

  /** A map's own fields win over merged ones, and an earlier merged map wins over a later one. */
  private merge(node: Node, into: Map<string, Entry>): void {
    for (const source of node.kind === 'list' ? node.items : [node]) {
      if (source.kind !== 'map') {
        this.report.error(source.at, 'Only a map can be merged.', 'Give `<<` an alias of a map.')
        continue
      }
      for (const [name, entry] of source.entries) if (!into.has(name)) into.set(name, entry)
    }
  }

  private stop(at: Position, message: string, remedy: string): never {
    throw fileError(this.report.file, message, remedy, at)
  }
}
