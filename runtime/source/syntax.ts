/** Parses an application's files as they were written, with their types and decorators. */
import { extname } from 'node:path'
import type { ParserOptions, ParserPlugin } from '@babel/parser'
import type { File, Node } from '@babel/types'

export type Dialect = 'js' | 'jsx' | 'ts' | 'tsx'

/** As esbuild reads each kind of file. */
const DIALECTS: Readonly<Record<string, Dialect>> = {
  '': 'js',
  '.js': 'js',
  '.mjs': 'js',
  '.cjs': 'js',
  '.jsx': 'jsx',
  '.ts': 'ts',
  '.mts': 'ts',
  '.cts': 'ts',
  '.tsx': 'tsx',
}

/** Absent for a file that holds no code, such as JSON. */
export const dialectOf = (path: string): Dialect | undefined => DIALECTS[extname(path)]

/** Judging a program is left to esbuild, so the parser takes all that it can. */
const LENIENT: ParserOptions = {
  errorRecovery: true,
  allowReturnOutsideFunction: true,
  allowUndeclaredExports: true,
  attachComment: false,
  createParenthesizedExpressions: true,
}
const PROPOSALS: ParserPlugin[] = [
  'decoratorAutoAccessors',
  'deferredImportEvaluation',
  'deprecatedImportAssert',
  'sourcePhaseImports',
]

/** Throws the parser's error, unless the text is a module or a script with either kind of decorators. */
export async function parseSource(text: string, dialect: Dialect): Promise<File> {
  const { parse } = await import('./parser.js')
  const language: ParserPlugin[] = [...PROPOSALS]
  if (dialect.startsWith('ts')) language.push('typescript')
  if (dialect.endsWith('x')) language.push('jsx')
  let firstError: unknown
  for (const sourceType of ['module', 'script'] as const) {
    for (const decorators of ['decorators', 'decorators-legacy'] as const) {
      try {
        return parse(text, { ...LENIENT, sourceType, plugins: [...language, decorators] })
      } catch (error) {
        firstError ??= error
      }
    }
  }
  throw firstError
}

const isNode = (value: unknown): value is Node => typeof (value as Partial<Node> | null)?.type === 'string'

export const childrenOf = (node: Node): Node[] => Object.values(node).flat().filter(isNode)

/** A node and all within it, each before its children. */
export function nodesIn(root: Node): Set<Node> {
  const nodes = new Set([root])
  for (const node of nodes) for (const child of childrenOf(node)) nodes.add(child)
  return nodes
}

const FUNCTIONS = [
  'FunctionDeclaration',
  'FunctionExpression',
  'ArrowFunctionExpression',
  'ObjectMethod',
  'ClassMethod',
  'ClassPrivateMethod',
] as const
export type FunctionNode = Extract<Node, { type: (typeof FUNCTIONS)[number] }>

/** Overloads, abstract methods and declarations have no body, and are not among these. */
export const isFunction = (node: Node): node is FunctionNode =>
  (FUNCTIONS as readonly string[]).includes(node.type)
