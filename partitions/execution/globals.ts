/**
 * Wraps the globals that differ between replicas. A wrapper fails the application code that calls it,
 * and otherwise passes the call on. This catches mistakes; it is not a sandbox.
 */
import { running } from './running.js'

const HAZARDS = {
  'forbidden-clock': 'reads a clock that differs between replicas. Use context().now in the body.',
  'forbidden-random': 'differs between replicas. Use context().random() in the body.',
  'forbidden-timer': 'would run code outside the command. Do the work before returning.',
  'forbidden-io': 'can answer each replica differently. Call it in the client, and pass the result in.',
} as const

export type Hazard = keyof typeof HAZARDS

type Callable = (this: unknown, ...args: unknown[]) => unknown

function trip(hazard: Hazard, label: string): void {
  running.scope?.fail(hazard, `${running.scope.what} called ${label}, which ${HAZARDS[hazard]}`)
}

function replace(owner: object, name: string, wrap: (original: Callable) => Callable): void {
  const original = Reflect.get(owner, name) as unknown
  if (typeof original !== 'function') return
  let wrapper = running.wrappers.get(original)
  if (!wrapper) {
    wrapper = wrap(original as Callable)
    // Statics, and the marks that `promisify` and fake timers look for, must show through.
    Object.setPrototypeOf(wrapper, Object.getPrototypeOf(original) as object)
    for (const key of Reflect.ownKeys(original)) {
      const property = Reflect.getOwnPropertyDescriptor(original, key)!
      Reflect.defineProperty(wrapper, key, property)
    }
    running.wrappers.set(original, wrapper).set(wrapper, wrapper)
  }
  if (wrapper !== original) Reflect.set(owner, name, wrapper)
}

/** Makes `owner[name]` fail any application code that calls it. Repeating this changes nothing. */
export function forbid(owner: object, name: string, hazard: Hazard, label: string): void {
  replace(owner, name, (original) => {
    return function (this: unknown, ...args: unknown[]): unknown {
      if (running.scope !== undefined) trip(hazard, label)
      return original.apply(this, args)
    }
  })
}

function guardDate(): void {
  replace(globalThis, 'Date', (original) => {
    function GuardedDate(...args: unknown[]): unknown {
      const target = new.target as unknown as Callable | undefined
      if (!target || args.length === 0) trip('forbidden-clock', target ? 'new Date()' : 'Date()')
      return target
        ? Reflect.construct(original, args, target === GuardedDate ? original : target)
        : original()
    }
    const prototype = original.prototype as { constructor: unknown }
    if (prototype.constructor === original) prototype.constructor = GuardedDate
    return GuardedDate
  })
  forbid(Date, 'now', 'forbidden-clock', 'Date.now()')
}

let guarded: { date: unknown; now: unknown; random: unknown; timer: unknown } | undefined

/** Cheap enough to call before every run, which it must be: fake timers and mocks swap globals. */
export function guardGlobals(): void {
  const world = globalThis
  if (
    guarded?.date === Date &&
    guarded.now === Date.now &&
    guarded.random === Math.random &&
    guarded.timer === world.setTimeout
  ) {
    return
  }
  guardDate()
  forbid(performance, 'now', 'forbidden-clock', 'performance.now()')
  forbid(Math, 'random', 'forbidden-random', 'Math.random()')
  for (const name of ['getRandomValues', 'randomUUID']) {
    forbid(Object.getPrototypeOf(crypto) as object, name, 'forbidden-random', `crypto.${name}()`)
  }
  for (const name of ['setTimeout', 'setInterval', 'setImmediate', 'queueMicrotask']) {
    forbid(world, name, 'forbidden-timer', `${name}()`)
  }
  forbid(world, 'fetch', 'forbidden-io', 'fetch()')
  guarded = { date: Date, now: Date.now, random: Math.random, timer: world.setTimeout }
}

// On import, so that an application which keeps `Date.now` in a constant keeps the wrapper.
guardGlobals()
