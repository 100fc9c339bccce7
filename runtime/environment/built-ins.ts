/**
 * Gives this thread those of Node 24's ECMAScript built-ins that its own Node lacks, from core-js. What a body can
 * call decides its outcome, so the list is fixed with the protocol level.
 *
 * Nothing that the engine has is replaced. That leaves out `JSON.rawJSON`, which needs another `JSON.stringify`.
 * core-js has no `Float16Array` or `Atomics.pause`.
 */
import { createRequire } from 'node:module'
import { isMainThread } from 'node:worker_threads'
import { applyPatches, isSameProperty, type Patch } from './patches.js'

// Loading changes the globals, so it must wait until it is wanted. scripts/bundle.js drops this line, to bundle them.
const require = createRequire(import.meta.url)

const iterators = Object.getPrototypeOf(Object.getPrototypeOf([].values())) as object
const [sets, buffers, views] = [Set.prototype, ArrayBuffer.prototype, DataView.prototype]

const POLYFILLS: readonly (readonly [owner: object, key: PropertyKey, load: () => unknown])[] = [
  [globalThis, 'Iterator', (): unknown => require('core-js/modules/es.iterator.constructor.js')],
  [globalThis, 'Iterator', (): unknown => require('core-js/modules/es.iterator.from.js')],
  [iterators, 'drop', (): unknown => require('core-js/modules/es.iterator.drop.js')],
  [iterators, 'every', (): unknown => require('core-js/modules/es.iterator.every.js')],
  [iterators, 'filter', (): unknown => require('core-js/modules/es.iterator.filter.js')],
  [iterators, 'find', (): unknown => require('core-js/modules/es.iterator.find.js')],
  [iterators, 'flatMap', (): unknown => require('core-js/modules/es.iterator.flat-map.js')],
  [iterators, 'forEach', (): unknown => require('core-js/modules/es.iterator.for-each.js')],
  [iterators, 'map', (): unknown => require('core-js/modules/es.iterator.map.js')],
  [iterators, 'reduce', (): unknown => require('core-js/modules/es.iterator.reduce.js')],
  [iterators, 'some', (): unknown => require('core-js/modules/es.iterator.some.js')],
  [iterators, 'take', (): unknown => require('core-js/modules/es.iterator.take.js')],
  [iterators, 'toArray', (): unknown => require('core-js/modules/es.iterator.to-array.js')],
  [iterators, Symbol.dispose, (): unknown => require('core-js/modules/es.iterator.dispose.js')],
  [sets, 'difference', (): unknown => require('core-js/modules/es.set.difference.v2.js')],
  [sets, 'intersection', (): unknown => require('core-js/modules/es.set.intersection.v2.js')],
  [sets, 'isDisjointFrom', (): unknown => require('core-js/modules/es.set.is-disjoint-from.v2.js')],
  [sets, 'isSubsetOf', (): unknown => require('core-js/modules/es.set.is-subset-of.v2.js')],
  [sets, 'isSupersetOf', (): unknown => require('core-js/modules/es.set.is-superset-of.v2.js')],
  [sets, 'symmetricDifference', (): unknown => require('core-js/modules/es.set.symmetric-difference.v2.js')],
  [sets, 'union', (): unknown => require('core-js/modules/es.set.union.v2.js')],
  [buffers, 'detached', (): unknown => require('core-js/modules/es.array-buffer.detached.js')],
  [buffers, 'transfer', (): unknown => require('core-js/modules/es.array-buffer.transfer.js')],
  [
    buffers,
    'transferToFixedLength',
    (): unknown => require('core-js/modules/es.array-buffer.transfer-to-fixed-length.js'),
  ],
  [views, 'getFloat16', (): unknown => require('core-js/modules/es.data-view.get-float16.js')],
  [views, 'setFloat16', (): unknown => require('core-js/modules/es.data-view.set-float16.js')],
  [Array, 'fromAsync', (): unknown => require('core-js/modules/es.array.from-async.js')],
  [Error, 'isError', (): unknown => require('core-js/modules/es.error.is-error.js')],
  [Map, 'groupBy', (): unknown => require('core-js/modules/es.map.group-by.js')],
  [Math, 'f16round', (): unknown => require('core-js/modules/es.math.f16round.js')],
  [Object, 'groupBy', (): unknown => require('core-js/modules/es.object.group-by.js')],
  [Promise, 'try', (): unknown => require('core-js/modules/es.promise.try.js')],
  [Promise, 'withResolvers', (): unknown => require('core-js/modules/es.promise.with-resolvers.js')],
  [RegExp, 'escape', (): unknown => require('core-js/modules/es.regexp.escape.js')],
  [
    globalThis,
    'SuppressedError',
    (): unknown => require('core-js/modules/es.suppressed-error.constructor.js'),
  ],
  [
    globalThis,
    'DisposableStack',
    (): unknown => require('core-js/modules/es.disposable-stack.constructor.js'),
  ],
  [
    globalThis,
    'AsyncDisposableStack',
    (): unknown => require('core-js/modules/es.async-disposable-stack.constructor.js'),
  ],
]

const CORE_JS_STORE = '__core-js_shared__'

/** Lets core-js install what is missing, notes what it has added, and puts everything back as it was. */
function collect(): Patch[] {
  const missing = POLYFILLS.filter(([owner, key]) => !Object.hasOwn(owner, key))
  const owners = [...new Set([Function.prototype, globalThis, ...missing.map(([owner]) => owner)])]
  const keysBefore = owners.map((owner) => new Set(Reflect.ownKeys(owner)))
  // Reading a global may load a part of Node, and none is replaced.
  const originals = owners.flatMap((owner) =>
    owner === globalThis ? [] : propertiesOf(owner, Reflect.ownKeys(owner)),
  )
  for (const [, , load] of missing) load()
  const added = owners.flatMap((owner, at) =>
    propertiesOf(
      owner,
      Reflect.ownKeys(owner).filter((key) => !keysBefore[at]!.has(key)),
    ),
  )
  for (const { owner, key } of added.toReversed()) Reflect.deleteProperty(owner, key)
  for (const { owner, key, descriptor } of originals) {
    if (!isSameProperty(Reflect.getOwnPropertyDescriptor(owner, key), descriptor))
      Object.defineProperty(owner, key, descriptor)
  }
  return added.filter(({ key }) => key !== CORE_JS_STORE)
}

const propertiesOf = (owner: object, keys: PropertyKey[]): Patch[] =>
  keys.map((key) => ({ owner, key, descriptor: Reflect.getOwnPropertyDescriptor(owner, key)! }))

/** The transport adds this one for itself unless it finds it, and would break if it then went away. */
const mustStay = ({ owner, key }: Patch): boolean =>
  isMainThread && owner === Promise && key === 'withResolvers'

let polyfills: Patch[] | undefined
let installed: { readonly count: number; remove(): void } | undefined

/** Installs or removes them, and says whether any came or went. */
export function setBuiltIns(areWanted: boolean): boolean {
  if (areWanted === (installed !== undefined)) return false
  if (installed) {
    const { count, remove } = installed
    remove()
    installed = undefined
    return count > 0
  }
  const missing = (polyfills ??= collect()).filter(({ owner, key }) => !Object.hasOwn(owner, key))
  const removable = missing.filter((patch) => !mustStay(patch))
  applyPatches(missing.filter(mustStay))
  installed = { count: removable.length, remove: applyPatches(removable) }
  return missing.length > 0
}

/**
 * Once a property has been deleted from `Math`, V8 looks the others up in a table, and a loop that calls `Math.imul`
 * runs several times slower. Enumerating an object that inherits from it gives it its fast form back.
 */
export function restoreFastForms(): void {
  for (const owner of [Math, RegExp]) for (const key in Object.create(owner)) void key
}
