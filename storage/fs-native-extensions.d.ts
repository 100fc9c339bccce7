// Version 1.5 ships no types. It is pinned because 1.6.0 crashes Node 20 when it is loaded.
declare module 'fs-native-extensions' {
  /** Takes an exclusive lock on the whole file, or returns false when another holds one. */
  export function tryLock(descriptor: number): boolean
}
