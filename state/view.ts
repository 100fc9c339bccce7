/** Keys are binary strings: one byte per character, ordered by `<`. */
export interface StateView {
  /** The bytes are shared with the store: never change them, and copy them to keep them for long. */
  get(key: string): Uint8Array | undefined
  /** The entries from `from` up to but excluding `to`, in key order or else its reverse. */
  scan(from: string, to: string, reverse?: boolean): Iterable<readonly [string, Uint8Array]>
}

export interface WritableState extends StateView {
  /** `undefined` deletes the key. The caller must not change the bytes afterwards. */
  set(key: string, value: Uint8Array | undefined): void
}
