/**
 * Adds a counter to a file's text. Whether a body runs out of steps is part of its outcome, so these rules are fixed
 * with the protocol level, and a change to them needs a new one:
 *
 * - One step at the start of each iteration of `for`, `for...in`, `for...of`, `while` and `do`.
 * - One step at the start of the body of each function that is written in the file, after its parameters are bound.
 *   Arrows, methods, constructors and accessors are functions. A generator takes its step when it first runs.
 * - Nothing else: not what a compiler adds for enums, decorators or a missing constructor, and nothing in `eval`.
 *
 * Text is only inserted, and never a line break, so each line keeps its number.
 */
import type { Node } from '@babel/types'
import { type Dialect, isFunction, nodesIn, parseSource } from './syntax.js'

export interface CountedText {
  readonly text: string
  /** The free variables by which it refers to the meter. {@link declareMeter} binds them. */
  readonly names: readonly string[]
}

const NAME = '__byzgroveSteps'

/** The thread's one meter. A replica supplies one whose `refill` throws when a run has no steps left. */
const METER = `globalThis[Symbol.for('byzgrove.steps.1')] ??= { left: 0, refill() { this.left = 1 << 24 } }`

/** What {@link declareMeter} refers to. A bundle must not give these names to variables of its own. */
export const METER_GLOBALS = ['globalThis', 'Symbol'] as const

/** One line, for the top of a bundle. It also marks the bundle as counted. */
export function declareMeter(names: Iterable<string>): string {
  const bindings = [...new Set([NAME, ...names])].sort().map((name, at) => `${name} = ${at ? NAME : METER}`)
  return `/* Steps are counted. */ const ${bindings.join(', ')};\n`
}

const DECLARATION = /^(\ufeff?(?:\/\/.*\r?\n)*)\/\* Steps are counted\. \*\/ (const .*)/

/**
 * If the text is a bundle that has been counted, frees its references to the meter again. A bundler would turn its
 * constant into a variable, which is slower to reach.
 */
export function alreadyCounted(text: string): CountedText | undefined {
  const [whole, comments, declaration] = DECLARATION.exec(text) ?? []
  if (whole === undefined) return undefined
  const names = declaration!.match(new RegExp(`${NAME}\\w*`, 'g')) ?? []
  return { text: comments + text.slice(whole.length), names }
}

const LOOPS = [
  'ForStatement',
  'ForInStatement',
  'ForOfStatement',
  'WhileStatement',
  'DoWhileStatement',
] as const
const isLoop = (node: Node): node is Extract<Node, { type: (typeof LOOPS)[number] }> =>
  (LOOPS as readonly string[]).includes(node.type)

type Insertion = readonly [offset: number, text: string]

function insertionsFor(node: Node, step: string): Insertion[] {
  if (!isLoop(node) && !isFunction(node)) return []
  const { body } = node
  if (body.type === 'BlockStatement') {
    // A directive such as 'use strict' counts only before the first statement, and may lack its semicolon.
    const directive = body.directives.at(-1)
    return [directive ? [directive.end!, `;${step}`] : [body.start! + 1, step]]
  }
  // An arrow gets a block, since parentheses could join it to a next line that starts with `(` or `[`.
  return [
    [body.start!, isLoop(node) ? `{${step}` : `{${step}return `],
    [body.end!, '}'],
  ]
}

/** Throws the parser's error if it cannot read the text. */
export async function countSteps(text: string, dialect: Dialect): Promise<CountedText> {
  const nodes = [...nodesIn((await parseSource(text, dialect)).program)]
  const taken = new Set(nodes.map((node) => node.type === 'Identifier' && node.name))
  let name = NAME
  while (taken.has(name)) name += '_'
  const step = `--${name}.left < 0 && ${name}.refill();`
  const insertions = nodes.flatMap((node) => insertionsFor(node, step)).sort(([a], [b]) => a - b)
  const pieces = insertions.map(
    ([offset, added], at) => text.slice(insertions[at - 1]?.[0] ?? 0, offset) + added,
  )
  return { text: pieces.join('') + text.slice(insertions.at(-1)?.[0] ?? 0), names: [name] }
}
