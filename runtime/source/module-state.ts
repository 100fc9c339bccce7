/**
 * Finds state that an application keeps outside its tables: variables, static fields and collections of its modules
 * that its commands change. Each thread has its own copy, which a restart resets, so replicas come to differ.
 *
 * It starts from the code that is handed to Byzgrove, and follows the names that this uses. So it passes over effects,
 * and what runs only while a module loads. Whatever syntax alone cannot tell, it leaves unreported.
 */
import type { Class, Node } from '@babel/types'
import {
  isMember,
  keyOf,
  localsOf,
  type Module,
  Modules,
  nameOf,
  targetsIn,
  unwrapped,
  type Value,
} from './bindings.js'
import { childrenOf, isFunction } from './syntax.js'

export interface StateChange {
  readonly path: string
  readonly line: number
  /** As it is written there, such as `counter` or `Bank.cache`. */
  readonly name: string
}

const DEFINERS = ['defineApplication', 'defineCommand', 'defineMulticast']
const DECORATORS = ['application', 'command', 'multicast', 'migration', 'rowMigration']
const OF_COLLECTIONS = ['set', 'add', 'delete', 'clear']
const OF_ARRAYS = [
  'push',
  'pop',
  'shift',
  'unshift',
  'splice',
  'sort',
  'reverse',
  'fill',
  'copyWithin',
  'set',
]

/** Where some code is, and which names there are not the module's. */
interface Place {
  readonly module: Module
  readonly locals: ReadonlySet<string>
  /** What `this` is, if that is a class or an object of the module. */
  readonly self?: Node
}

const isClass = (node: Node): node is Class =>
  node.type === 'ClassDeclaration' || node.type === 'ClassExpression'
const isCall = (node: Node): node is Extract<Node, { type: 'CallExpression' | 'OptionalCallExpression' }> =>
  node.type === 'CallExpression' || node.type === 'OptionalCallExpression'

/** The name that a function was exported under, whatever this module calls it. */
function exportedName(module: Module, node: Node): string {
  if (isMember(node)) return keyOf(node) ?? ''
  return node.type === 'Identifier' ? (module.imported.get(node.name)?.name ?? node.name) : ''
}

/** The methods that change a value, if it is plainly a collection, an array, an object or a class. */
function mutatorsOf(node: Node): readonly string[] | undefined {
  if (node.type === 'ObjectExpression' || isClass(node)) return []
  if (node.type === 'ArrayExpression') return OF_ARRAYS
  const callee = node.type === 'NewExpression' || isCall(node) ? textOf(node.callee) : ''
  if (/^(Weak)?(Map|Set)$/.test(callee)) return OF_COLLECTIONS
  if (/^(\w+(8|16|32|64)(Clamped)?)?Array(\.(from|of))?$/.test(callee)) return OF_ARRAYS
  return /^Object\.(create|fromEntries)$/.test(callee) ? [] : undefined
}

function textOf(written: Node): string {
  const node = unwrapped(written)
  if (isMember(node)) return `${textOf(node.object)}.${keyOf(node) ?? '…'}`
  return node.type === 'ThisExpression' ? 'this' : (nameOf(node) ?? '')
}

/** What a node assigns to, updates or deletes. */
function assignedBy(node: Node): Node[] {
  if (
    node.type === 'AssignmentExpression' ||
    node.type === 'ForOfStatement' ||
    node.type === 'ForInStatement'
  )
    return targetsIn(node.left)
  const isChange =
    node.type === 'UpdateExpression' || (node.type === 'UnaryExpression' && node.operator === 'delete')
  return isChange ? [unwrapped(node.argument)] : []
}

/** The parts of a node that may run or name a variable. That leaves out types, labels and plain keys. */
function codeIn(node: Node): Node[] {
  const named = 'computed' in node && node.computed ? [] : ['key', 'property']
  const skipped = [...named, 'label', 'typeAnnotation', 'returnType', 'typeParameters'].map(
    (field): unknown => Reflect.get(node, field),
  )
  return childrenOf(node).filter((child) => !skipped.includes(child))
}

class Search {
  /** The first change to each piece of state. */
  readonly changes = new Map<Node, StateChange>()
  private readonly reached = new Map<Node, Place>()

  constructor(private readonly modules: Modules) {
    for (const module of modules.all) this.findRoots(module.program, { module, locals: new Set() })
    for (const [node, place] of this.reached) this.inspect(node, place)
  }

  private findRoots(node: Node, outer: Place): void {
    const place = node.type === 'Program' ? outer : within(node, outer)
    const isOneOf = (names: string[], callee: Node): boolean =>
      names.includes(exportedName(place.module, callee))
    const isMarked = (marked: Node): boolean =>
      'decorators' in marked &&
      !!marked.decorators?.some(({ expression }) =>
        isOneOf(DECORATORS, isCall(expression) ? expression.callee : expression),
      )
    if (isClass(node) && [node, ...node.body.body].some(isMarked)) this.reach(node, place)
    if (isCall(node) && isOneOf([...DEFINERS, ...DECORATORS], node.callee))
      for (const argument of node.arguments) this.reach(argument, place)
    for (const child of childrenOf(node)) this.findRoots(child, place)
  }

  /** Marks the functions that a value is or holds. What a call gives is not known, and the call ran at load. */
  private reach(written: Node, place: Place, seen = new Set<Node>()): void {
    const node = unwrapped(written)
    if (seen.has(node)) return
    seen.add(node)
    if (isFunction(node)) {
      if (!this.reached.has(node)) this.reached.set(node, place)
    } else if (isClass(node)) {
      const ofInstance = { ...place, self: undefined }
      for (const member of node.body.body)
        if ('static' in member && !member.static) this.reached.set(member, ofInstance)
      if (node.superClass) this.reach(node.superClass, place, seen)
    } else if (node.type === 'ObjectExpression' || node.type === 'ArrayExpression') {
      for (const child of childrenOf(node)) this.reach(child, place, seen)
    } else if (node.type === 'ObjectProperty') {
      if (nameOf(node.key) !== 'effects') this.reach(node.value, place, seen)
    } else if (node.type === 'SpreadElement') this.reach(node.argument, place, seen)
    else if (node.type === 'Identifier' || isMember(node)) {
      const value = this.valueOf(node, place)
      const self =
        isMember(node) && value?.node.type.endsWith('Method')
          ? this.valueOf(node.object, place)?.node
          : undefined
      if (value) this.reach(value.node, { module: value.module, locals: new Set(), self }, seen)
    }
  }

  /** What a name or a chain of members stands for at a place, unless it starts from something local. */
  private valueOf(written: Node, place: Place): Value | undefined {
    const { module, locals, self } = place
    const node = unwrapped(written)
    if (node.type === 'ThisExpression') return self && { module, node: self }
    if (node.type === 'Identifier')
      return locals.has(node.name) ? undefined : this.modules.resolve({ module, node })
    if (!isMember(node)) return undefined
    const owner = this.valueOf(node.object, place)
    return owner && this.modules.member(owner, keyOf(node))
  }

  private inspect(node: Node, outer: Place): void {
    const place = within(node, outer)
    if (isCall(node) && exportedName(place.module, node.callee) === 'effect') return
    for (const target of assignedBy(node)) this.noteAssignment(target, place)
    if (isCall(node) && isMember(node.callee)) {
      const { object } = node.callee
      const value = this.valueOf(object, place)
      if (value && mutatorsOf(value.node)?.includes(keyOf(node.callee) ?? ''))
        this.note(value.node, object, place)
      if (textOf(node.callee) === 'Object.assign' && node.arguments[0])
        this.noteWriteInto(node.arguments[0], place)
    }
    if (node.type === 'Identifier' || isMember(node)) this.reach(node, place)
    for (const child of codeIn(node)) {
      // Using one member of an object or a class does not run the others.
      const isOwner = isMember(node) && child === node.object && keyOf(node) !== undefined
      if (!isOwner || !this.valueOf(child, place)) this.inspect(child, enter(child, place))
    }
  }

  private noteAssignment(target: Node, place: Place): void {
    if (isMember(target)) return this.noteWriteInto(target.object, place, target)
    const isFree = target.type === 'Identifier' && !place.locals.has(target.name)
    const declared = isFree && place.module.declared.get(target.name)
    if (declared) this.note(declared, target, place)
  }

  /** A property of `written` is set. That changes the nearest container along its chain that is known. */
  private noteWriteInto(written: Node, place: Place, property = written): void {
    const node = unwrapped(written)
    const value = this.valueOf(node, place)
    if (!value) return isMember(node) ? this.noteWriteInto(node.object, place, node) : undefined
    const field = isClass(value.node) && isMember(property) && this.valueOf(property, place)
    if (mutatorsOf(value.node))
      this.note(field ? field.node : value.node, isClass(value.node) ? property : node, place)
  }

  private note(state: Node, written: Node, { module }: Place): void {
    if (!this.changes.has(state))
      this.changes.set(state, { path: module.path, line: written.loc!.start.line, name: textOf(written) })
  }
}

function within(node: Node, place: Place): Place {
  const names = localsOf(node)
  return names.length > 0 ? { ...place, locals: new Set([...place.locals, ...names]) } : place
}

/** Only an arrow keeps the `this` of the code around it. */
const enter = (node: Node, place: Place): Place =>
  isClass(node) || (isFunction(node) && node.type !== 'ArrowFunctionExpression')
    ? { ...place, self: undefined }
    : place

/** `paths` are an application's own source files. The changes are in the order of those, and then of their lines. */
export async function findModuleState(paths: readonly string[]): Promise<StateChange[]> {
  const { changes } = new Search(await Modules.read(paths))
  return [...changes.values()].sort(
    (a, b) => paths.indexOf(a.path) - paths.indexOf(b.path) || a.line - b.line,
  )
}
