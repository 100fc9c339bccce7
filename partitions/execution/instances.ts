/** Gives each run a fresh instance of the application's class, and notices if the run changed it. */
import { isTable } from '../authoring/table.js'

/** How many values inside a field are compared. A change beyond them is lost without an error. */
const MAX_WATCHED_VALUES = 256

/** What a container holds. Getters and instances of classes are left alone, as they may cache. */
function contentsOf(value: unknown): Iterable<unknown> | undefined {
  if (typeof value !== 'object' || value === null || isTable(value)) return undefined
  if (value instanceof Map) return flatten(value)
  if (Array.isArray(value) || value instanceof Set || value instanceof Uint8Array) return value
  if (value instanceof Date) return [value.getTime()]
  const prototype: unknown = Object.getPrototypeOf(value)
  if (prototype !== Object.prototype && prototype !== null) return undefined
  return flatten(Object.keys(value).map((key) => [key, Reflect.getOwnPropertyDescriptor(value, key)!.value]))
}

function* flatten(pairs: Iterable<readonly [unknown, unknown]>): Iterable<unknown> {
  for (const pair of pairs) yield* pair
}

/** The root and what it holds, breadth first, without entering `skipped`. */
function reachableFrom(root: unknown, skipped?: ReadonlySet<unknown>): unknown[] {
  const found = [root]
  for (let place = 0; place < found.length; place++) {
    if (skipped?.has(found[place])) continue
    for (const value of contentsOf(found[place]) ?? []) {
      if (found.push(value) >= MAX_WATCHED_VALUES) return found
    }
  }
  return found
}

function firstDifference(a: readonly unknown[], b: readonly unknown[]): number {
  for (let i = 0; i < a.length; i++) if (i >= b.length || !Object.is(a[i], b[i])) return i
  return a.length < b.length ? a.length : -1
}

export interface FieldSnapshot {
  readonly values: readonly unknown[]
  readonly contents: readonly unknown[][] | undefined
}

export class Instances {
  private readonly names: readonly string[]
  /** Fields that hold a container of their own. */
  private readonly containers: readonly string[]
  /** Objects that all instances share. What happens to them depends on earlier runs on this thread. */
  private readonly shared: ReadonlySet<unknown>

  constructor(private readonly type: new () => object) {
    const [first, second] = [this.create(), this.create()]
    const reachable = (instance: object): unknown[] =>
      Object.values(instance).flatMap((field) => reachableFrom(field))
    const inFirst = new Set(reachable(first))
    this.shared = new Set(reachable(second).filter((value) => inFirst.has(value)))
    this.names = Object.keys(first)
    this.containers = this.names.filter((name) => {
      const field: unknown = Reflect.get(first, name)
      return contentsOf(field) !== undefined && !this.shared.has(field)
    })
  }

  create(): object {
    return new this.type()
  }

  snapshot(instance: object): FieldSnapshot {
    const contents =
      this.containers.length === 0
        ? undefined
        : this.containers.map((name) => reachableFrom(Reflect.get(instance, name), this.shared))
    return { values: Object.values(instance), contents }
  }

  /** The name of a field that differs from the snapshot. */
  changedField(instance: object, before: FieldSnapshot): string | undefined {
    const after = this.snapshot(instance)
    const place = firstDifference(before.values, after.values)
    if (place >= 0) return this.names[place] ?? Object.keys(instance)[place] ?? String(place)
    if (!before.contents) return undefined
    return this.containers.find((_, i) => firstDifference(before.contents![i]!, after.contents![i]!) >= 0)
  }
}
