/**
 * The one way to ask about the shape of the tree or the placement of keys. Whoever holds a view reads through
 * it each time, and keeps neither part nor an answer, so that there is one place for either to change.
 */
import type { Partitioner } from '../partitions/index.js'
import type { Tree } from './tree.js'

export interface LayoutView {
  readonly tree: Tree
  readonly partitioner: Partitioner
}
