import * as z from 'zod'
import { type Entry, isEmpty, type Node } from './document.js'
import { type Position, quote, type Report } from './problems.js'
import { takesExtensions } from './schema.js'

/** What a value is, in words that follow "is". */
function describeNode(node: Node): string {
  if (node.kind !== 'scalar') return `a ${node.kind}`
  if (isEmpty(node)) return 'empty'
  return typeof node.value === 'string' ? `the text ${quote(node.text)}` : quote(node.text).slice(1, -1)
}

export function mismatch(node: Node, what: string, expected: string, report: Report): undefined {
  return report.error(node.at, `${what} is ${describeNode(node)}.`, `It must be ${expected}.`)
}

/** Checks one value. Where text is wanted it is taken as typed, even if it looks like a number. */
export function readScalar<T>(node: Node, schema: z.ZodType<T>, what: string, report: Report): T | undefined {
  const wantsText = (schema instanceof z.ZodOptional ? schema.unwrap() : schema) instanceof z.ZodString
  const value = node.kind !== 'scalar' || isEmpty(node) ? null : wantsText ? node.text : node.value
  const result = schema.safeParse(value)
  if (!result.success) return mismatch(node, what, result.error.issues[0]?.message ?? 'valid', report)
  return Object.is(result.data, -0) ? (0 as T) : result.data
}

export function readList(node: Node, max: number, what: string, report: Report): readonly Node[] {
  if (node.kind !== 'list') return mismatch(node, what, 'a list, as in [a, b]', report) ?? []
  if (node.items.length > max) {
    report.error(node.at, `${what} has ${node.items.length} entries.`, `List at most ${max}.`)
  }
  return node.items.slice(0, max)
}

/** A map with fixed fields. Each is checked by itself, so that one mistake does not hide the next. */
export class Fields<Shape extends Record<string, z.ZodType>> {
  private readonly entries: ReadonlyMap<string, Entry>
  /** Fields that were probably meant, whose absence is therefore not a second mistake. */
  private readonly misspelt = new Set<string>()
  private readonly shape: Shape
  private readonly isMap: boolean

  constructor(
    node: Node,
    schema: { readonly shape: Shape },
    readonly at: Position,
    /** Names the map within a sentence, as in `group "east"`. */
    private readonly owner: string,
    private readonly report: Report,
  ) {
    this.shape = schema.shape
    const known = Object.keys(this.shape)
    this.entries = node.kind === 'map' ? node.entries : new Map()
    this.isMap = node.kind === 'map' || isEmpty(node)
    if (!this.isMap) {
      mismatch(node, `The value of ${owner}`, `a map with fields from: ${known.join(', ')}`, report)
      return
    }
    for (const { name, at } of this.entries.values()) {
      if (known.includes(name) || (name.startsWith('x-') && takesExtensions(schema))) continue
      const [beforeColon] = name.split(':')
      if (known.includes(beforeColon!)) {
        this.misspelt.add(beforeColon!)
        report.error(at, `Unknown field ${quote(name)} in ${owner}.`, 'Put a space after the colon.')
        continue
      }
      const meant = nearest(name, known)
      if (meant !== undefined) this.misspelt.add(meant)
      const remedy = meant
        ? `Did you mean \`${meant}\`?`
        : `Check its indentation, or use: ${known.join(', ')}.`
      report.error(at, `Unknown field ${quote(name)} in ${owner}.`, remedy)
    }
    for (const [name, field] of Object.entries(this.shape)) {
      if (field instanceof z.ZodOptional || this.mentions(name)) continue
      report.error(at, `There is no \`${name}\` in ${owner}.`, `Add it. ${field.description}`)
    }
  }

  /** Whether the author wrote the field, or tried to. */
  mentions(name: keyof Shape & string): boolean {
    return !this.isMap || this.entries.has(name) || this.misspelt.has(name)
  }

  node(name: keyof Shape & string): Node | undefined {
    return this.entries.get(name)?.node
  }

  /** Where the field's value is, or else the map itself. */
  positionOf(name: keyof Shape & string): Position {
    return this.node(name)?.at ?? this.at
  }

  /** Names the field at the start of a sentence. */
  subject(name: keyof Shape & string): string {
    return `\`${name}\` in ${this.owner}`
  }

  /** Gives `undefined` when the field is absent, and when it is wrong and has been reported. */
  value<Name extends keyof Shape & string>(name: Name): z.output<Shape[Name]> | undefined {
    const node = this.node(name)
    const schema = this.shape[name] as z.ZodType<z.output<Shape[Name]>>
    return node && readScalar(node, schema, this.subject(name), this.report)
  }
}

/** Values that must not repeat, each with where it was first seen. */
export class Claims {
  private readonly first = new Map<string, { owner: string; at: Position }>()

  constructor(
    private readonly noun: string,
    private readonly remedy: string,
    private readonly report: Report,
  ) {}

  /** Whether the value was still free. */
  claim(value: string, owner: string, at: Position): boolean {
    const earlier = this.first.get(value)
    if (earlier === undefined) {
      this.first.set(value, { owner, at })
      return true
    }
    const message = `The ${this.noun} of ${owner} is already used by ${earlier.owner} on line ${earlier.at.line}.`
    this.report.error(at, message, this.remedy)
    return false
  }
}

function nearest(typed: string, known: readonly string[]): string | undefined {
  const plain = typed.slice(0, 64).toLowerCase()
  let best: string | undefined
  let bestDistance = Infinity
  for (const name of known) {
    const candidate = name.toLowerCase()
    const distance = editDistance(plain, candidate)
    const shorter = Math.min(plain.length, candidate.length)
    const abbreviates = shorter >= 3 && (plain.startsWith(candidate) || candidate.startsWith(plain))
    if ((abbreviates || distance <= Math.floor(name.length / 3)) && distance < bestDistance) {
      best = name
      bestDistance = distance
    }
  }
  return best
}

/** Insertions, deletions, replacements and swaps of neighbours, each counting one. */
function editDistance(a: string, b: string): number {
  const rows: number[][] = []
  const cost = (i: number, j: number): number => rows[i]?.[j] ?? Infinity
  for (let i = 0; i <= a.length; i++) {
    const row = [i]
    rows.push(row)
    for (let j = 1; j <= b.length; j++) {
      const replace = cost(i - 1, j - 1) + (a[i - 1] === b[j - 1] ? 0 : 1)
      const swap = a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1] ? cost(i - 2, j - 2) + 1 : Infinity
      row.push(Math.min(cost(i - 1, j) + 1, cost(i, j - 1) + 1, replace, swap))
    }
  }
  return cost(a.length, b.length)
}
