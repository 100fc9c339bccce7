/** Reads the lanes' trees: one key, or a range merged across lanes. */
import { comesFirst } from '../base/index.js'
import { FIRST_DATA_KEY, isEmptyRoot, laneOf, type LaneRoots, SYSTEM_LANE } from './lanes.js'
import {
  childFor,
  countOf,
  endOf,
  hasPieces,
  keyAt,
  levelOf,
  type Load,
  payloadAt,
  referencesOf,
  search,
} from './node.js'
import type { StateView } from './view.js'

function valueAt(leaf: Buffer, index: number, load: Load): Uint8Array {
  if (!hasPieces(leaf, index)) return leaf.subarray(payloadAt(leaf, index), endOf(leaf, index))
  const pieces = referencesOf(leaf, index).map((at) => load(leaf, at))
  return pieces.length === 1 ? pieces[0]! : Buffer.concat(pieces)
}

/** The node on the way to `key` that is at `level`, or the root if the tree is not that tall. */
export function descend(root: Buffer, key: string, level: number, load: Load): Buffer {
  let node = load(root, 0)
  while (levelOf(node) > level) node = load(node, payloadAt(node, childFor(node, key)))
  return node
}

/** `loadPiece` differs from `load` only for a caller that checks the form of nodes. */
export function lookup(root: Buffer, key: string, load: Load, loadPiece = load): Uint8Array | undefined {
  if (isEmptyRoot(root)) return undefined
  const leaf = descend(root, key, 0, load)
  const index = search(leaf, key)
  return index < 0 ? undefined : valueAt(leaf, index, loadPiece)
}

/** A place in one lane's tree. */
class LaneCursor {
  key = ''
  private readonly path: { branch: Buffer; index: number }[] = []
  private leaf: Buffer
  private index: number

  /** Its first move is to the first key at or after `start`, or with a `step` of -1, to the last key before it. */
  constructor(
    root: Buffer,
    start: string,
    private readonly step: 1 | -1,
    private readonly load: Load,
  ) {
    this.leaf = this.enter(load(root, 0), (branch) => childFor(branch, start))
    const index = search(this.leaf, start)
    this.index = (index < 0 ? ~index : index) - (step > 0 ? 1 : 0)
  }

  value(): Uint8Array {
    return valueAt(this.leaf, this.index, this.load)
  }

  /** False at the end of the lane. */
  advance(): boolean {
    if (!isWithin(this.leaf, (this.index += this.step))) {
      let level = this.path.at(-1)
      while (level && !isWithin(level.branch, (level.index += this.step))) {
        this.path.pop()
        level = this.path.at(-1)
      }
      if (!level) return false
      const edgeOf = this.step > 0 ? firstIndexOf : lastIndexOf
      this.leaf = this.enter(this.load(level.branch, payloadAt(level.branch, level.index)), edgeOf)
      this.index = edgeOf(this.leaf)
    }
    this.key = keyAt(this.leaf, this.index)
    return true
  }

  private enter(node: Buffer, choose: (branch: Buffer) => number): Buffer {
    while (levelOf(node) > 0) {
      const index = choose(node)
      this.path.push({ branch: node, index })
      node = this.load(node, payloadAt(node, index))
    }
    return node
  }
}

const isWithin = (node: Buffer, index: number): boolean => index >= 0 && index < countOf(node)
const firstIndexOf = (): number => 0
const lastIndexOf = (node: Buffer): number => countOf(node) - 1

/** A place in a range of keys, across all lanes. */
export class RangeCursor {
  /** Sorted so that the next entry is the last cursor's. */
  private readonly cursors: LaneCursor[] = []

  constructor(
    lanes: LaneRoots,
    loads: readonly Load[],
    private readonly from: string,
    private readonly to: string,
    private readonly reverse = false,
  ) {
    lanes.forEach((root, lane) => {
      const overlaps = lane === SYSTEM_LANE ? from < FIRST_DATA_KEY : to > FIRST_DATA_KEY
      if (overlaps && from < to && !isEmptyRoot(root))
        this.place(new LaneCursor(root, reverse ? to : from, reverse ? -1 : 1, loads[lane]!))
    })
  }

  /** `undefined` at the end of the range. */
  get key(): string | undefined {
    const { cursors } = this
    return cursors.length > 0 ? cursors[cursors.length - 1]!.key : undefined
  }

  value(): Uint8Array {
    return this.cursors[this.cursors.length - 1]!.value()
  }

  advance(): void {
    this.place(this.cursors.pop()!)
  }

  private place(cursor: LaneCursor): void {
    const { cursors, reverse } = this
    if (!cursor.advance() || (reverse ? cursor.key < this.from : cursor.key >= this.to)) return
    let at = cursors.push(cursor) - 1
    for (; at > 0 && comesFirst(cursors[at - 1]!.key, cursor.key, reverse); at--)
      cursors[at] = cursors[at - 1]!
    cursors[at] = cursor
  }
}

/** The contents of one checkpoint. */
export function viewOf(lanes: LaneRoots, loads: readonly Load[]): StateView {
  return {
    get(key) {
      const lane = laneOf(key)
      return lookup(lanes[lane]!, key, loads[lane]!)
    },
    *scan(from, to, reverse) {
      const cursor = new RangeCursor(lanes, loads, from, to, reverse)
      for (; cursor.key !== undefined; cursor.advance()) yield [cursor.key, cursor.value()]
    },
  }
}
