/** A value, or `undefined` to remove the key. */
export type Changes = ReadonlyMap<string, Uint8Array | undefined>

/** Files that hold an ordered map. A commit is atomic and durable, and the caller runs one at a time. */
export interface Medium {
  /** The file or folder, for error messages. */
  readonly location: string
  locationOf?(key: string): string
  get(key: string): Uint8Array | undefined
  /** In order, `to` excluded. */
  keys(from: string, to: string): Iterable<string>
  /** Blocks until the disk has the changes. Gives false, having done nothing, if that would take long. */
  commitHere?(changes: Changes): boolean
  commitInBackground(changes: Changes): Promise<void>
  close(): Promise<void>
}
