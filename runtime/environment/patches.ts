/** Changes to built-in objects that can be taken back. */

export interface Patch {
  readonly owner: object
  readonly key: PropertyKey
  readonly descriptor: PropertyDescriptor
}

export const isSameProperty = (a: PropertyDescriptor | undefined, b: PropertyDescriptor): boolean =>
  a !== undefined && Object.is(a.value, b.value) && a.get === b.get

/** Returns what undoes them. That leaves alone a property which someone else has replaced since. */
export function applyPatches(patches: readonly Patch[]): () => void {
  const replaced = patches.map(({ owner, key }) => Reflect.getOwnPropertyDescriptor(owner, key))
  for (const { owner, key, descriptor } of patches) Object.defineProperty(owner, key, descriptor)
  return () => {
    // The last goes first, since the engine then keeps most objects in their fast form.
    for (const [at, { owner, key, descriptor }] of [...patches.entries()].reverse()) {
      if (!isSameProperty(Reflect.getOwnPropertyDescriptor(owner, key), descriptor)) continue
      const before = replaced[at]
      if (before) Object.defineProperty(owner, key, before)
      else Reflect.deleteProperty(owner, key)
    }
  }
}
