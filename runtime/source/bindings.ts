/** What the names at the top level of an application's modules stand for, as far as their syntax shows. */
import { readFileSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import type { Node, Program, Statement } from '@babel/types'
import { childrenOf, dialectOf, isFunction, parseSource } from './syntax.js'

/** An expression or a declaration, with the module that it is written in. */
export interface Value {
  readonly module: Module
  readonly node: Node
}

interface Import {
  readonly from: string
  /** `*` for the whole module. */
  readonly name: string
}

export interface Module {
  readonly path: string
  readonly program: Program
  /** Each name with what it is first given. One that is given nothing, or is destructured, has itself. */
  readonly declared: Map<string, Node>
  readonly imported: Map<string, Import>
  /** Each export's local name or expression, or else where it comes from. */
  readonly exported: Map<string, Node | Import>
  readonly exportsAllOf: string[]
}

export function unwrapped(node: Node): Node {
  const isWrapper = /^(Parenthesized|TS(As|Satisfies|NonNull|Instantiation))Expression$|^TSTypeAssertion$/
  while (isWrapper.test(node.type)) node = (node as { expression: Node }).expression
  return node
}

/** The name of an identifier, or of a key that is not computed. */
export function nameOf(node: Node): string | undefined {
  if (node.type === 'PrivateName') return `#${node.id.name}`
  return node.type === 'Identifier' ? node.name : node.type === 'StringLiteral' ? node.value : undefined
}

/** What a pattern binds or assigns to. */
export function targetsIn(pattern: Node): Node[] {
  const node = unwrapped(pattern)
  if (node.type === 'ObjectPattern' || node.type === 'ArrayPattern')
    return childrenOf(node).flatMap(targetsIn)
  if (node.type === 'ObjectProperty') return targetsIn(node.value)
  if (node.type === 'AssignmentPattern') return targetsIn(node.left)
  if (node.type === 'TSParameterProperty') return targetsIn(node.parameter)
  return node.type === 'RestElement' ? targetsIn(node.argument) : [node]
}

/** The names that a statement declares, each with its value. */
export function declaredBy(node: Node): [string, Node][] {
  if (node.type === 'FunctionDeclaration' || node.type === 'ClassDeclaration')
    return node.id ? [[node.id.name, node]] : []
  if (node.type !== 'VariableDeclaration') return []
  return node.declarations.flatMap(({ id, init }) =>
    targetsIn(id).flatMap((target): [string, Node][] =>
      target.type === 'Identifier' ? [[target.name, (target === id && init) || target]] : [],
    ),
  )
}

/** The names that a node declares for the code within it. */
export function localsOf(node: Node): string[] {
  const hoistedIn = (within: Node): Node[] =>
    childrenOf(within).flatMap((child) => {
      if (child.type === 'VariableDeclaration') return child.kind === 'var' ? [child] : []
      return /Statement$|^SwitchCase$|^CatchClause$/.test(child.type) ? hoistedIn(child) : []
    })
  const statements = node.type === 'SwitchStatement' ? node.cases.flatMap(childrenOf) : childrenOf(node)
  const patterns: (Node | null | undefined)[] = node.type === 'CatchClause' ? [node.param] : []
  if (isFunction(node))
    patterns.push(...node.params, node.type === 'FunctionExpression' ? node.id : undefined)
  const declared = [...statements, ...(isFunction(node) ? hoistedIn(node) : [])].flatMap(declaredBy)
  const bound = patterns.flatMap((pattern) => (pattern ? targetsIn(pattern) : []))
  return [...declared.map(([name]) => name), ...bound.flatMap((each) => nameOf(each) ?? [])]
}

function readStatement(module: Module, statement: Statement): void {
  const { declared, imported, exported } = module
  const inner = 'declaration' in statement ? statement.declaration : undefined
  for (const [name, node] of declaredBy(inner ?? statement)) {
    declared.set(name, node)
    if (statement.type === 'ExportNamedDeclaration') exported.set(name, node)
  }
  if (statement.type === 'ExportDefaultDeclaration') exported.set('default', statement.declaration)
  else if (statement.type === 'ExportAllDeclaration') module.exportsAllOf.push(statement.source.value)
  else if (statement.type === 'ImportDeclaration') {
    for (const each of statement.specifiers) {
      const whole = each.type === 'ImportNamespaceSpecifier' ? '*' : 'default'
      const name = each.type === 'ImportSpecifier' ? nameOf(each.imported)! : whole
      imported.set(each.local.name, { from: statement.source.value, name })
    }
  } else if (statement.type === 'ExportNamedDeclaration') {
    const from = statement.source?.value
    for (const each of statement.specifiers) {
      if (each.type !== 'ExportSpecifier') continue
      exported.set(nameOf(each.exported)!, from ? { from, name: nameOf(each.local)! } : each.local)
    }
  }
}

const withoutExtension = (path: string): string => path.replace(/\.[cm]?[jt]sx?$/, '')

/** The member of an object literal, or the static member of a class, that has this name. */
function memberOf(owner: Node, name: string): Node | undefined {
  const isClass = owner.type === 'ClassDeclaration' || owner.type === 'ClassExpression'
  const statics = isClass ? owner.body.body.filter((each) => 'static' in each && each.static) : []
  const members: Node[] = owner.type === 'ObjectExpression' ? owner.properties : statics
  const found = members.findLast(
    (each) => 'key' in each && !('computed' in each && each.computed) && nameOf(each.key) === name,
  )
  return found && 'value' in found && found.value ? (found.value as Node) : found
}

export class Modules {
  private constructor(private readonly byPath: ReadonlyMap<string, Module>) {}

  /** A file that the parser cannot read is left out. */
  static async read(paths: readonly string[]): Promise<Modules> {
    const byPath = new Map<string, Module>()
    for (const path of paths) {
      const file = await parseSource(readFileSync(path, 'utf8'), dialectOf(path)!).catch(() => undefined)
      if (!file) continue
      const { program } = file
      const module: Module = {
        path,
        program,
        declared: new Map(),
        imported: new Map(),
        exported: new Map(),
        exportsAllOf: [],
      }
      for (const statement of program.body) readStatement(module, statement)
      byPath.set(withoutExtension(path), module)
    }
    return new Modules(byPath)
  }

  get all(): Module[] {
    return [...this.byPath.values()]
  }

  /** What a top-level name or a chain of members from one stands for, if that can be seen. Any other node is itself. */
  resolve({ module, node: written }: Value, seen = new Set<object>()): Value | undefined {
    const node = unwrapped(written)
    if (seen.has(node)) return undefined
    seen.add(node)
    if (node.type === 'Identifier') {
      const [declared, imported] = [module.declared.get(node.name), module.imported.get(node.name)]
      if (declared) return this.resolve({ module, node: declared }, seen)
      return imported && this.follow(module, imported, seen)
    }
    if (!isMember(node)) return { module, node }
    const owner = this.resolve({ module, node: node.object }, seen)
    return owner && this.member(owner, keyOf(node), seen)
  }

  member({ module, node }: Value, name: string | undefined, seen = new Set<object>()): Value | undefined {
    if (name === undefined) return undefined
    if (node.type === 'Program') return this.exportOf(module, name, seen)
    const member = memberOf(node, name)
    return member && this.resolve({ module, node: member }, seen)
  }

  private follow(importer: Module, { from, name }: Import, seen: Set<object>): Value | undefined {
    const path = withoutExtension(resolve(dirname(importer.path), from))
    const module = /^[./]/.test(from)
      ? (this.byPath.get(path) ?? this.byPath.get(join(path, 'index')))
      : undefined
    return module && (name === '*' ? { module, node: module.program } : this.exportOf(module, name, seen))
  }

  private exportOf(module: Module, name: string, seen: Set<object>): Value | undefined {
    const found = module.exported.get(name)
    if (found && 'type' in found) return this.resolve({ module, node: found }, seen)
    if (seen.has(found ?? module)) return undefined
    seen.add(found ?? module)
    const imports = found ? [found] : module.exportsAllOf.map((from) => ({ from, name }))
    return imports.map((each) => this.follow(module, each, seen)).find(Boolean)
  }
}

export type Member = Extract<Node, { type: 'MemberExpression' | 'OptionalMemberExpression' }>

export const isMember = (node: Node): node is Member =>
  node.type.endsWith('MemberExpression') && 'computed' in node

export const keyOf = ({ computed, property }: Member): string | undefined =>
  computed && property.type !== 'StringLiteral' ? undefined : nameOf(property)
