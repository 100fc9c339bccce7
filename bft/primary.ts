import type { Committee } from '../crypto/index.js'

/**
 * Who leads a view. Members take turns in the order of their places, so any f + 1 views in a row have a
 * correct primary. The turns start at `first`, so that groups which share hosts do not all lead from one.
 */
export const primaryOf = (view: number, { size }: Committee, first: number): number =>
  ((view % size) + first) % size
