/** Reads the lanes' trees: one key, or a range merged across lanes. */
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

  /** Starts just before the first key at or after `from`. */
  constructor(
    root: Buffer,
    from: string,
    private readonly load: Load,
  ) {
    this.leaf = this.enter(load(root, 0), from)
    const index = search(this.leaf, from)
    this.index = (index < 0 ? ~index : index) - 1
  }

  value(): Uint8Array {
    return valueAt(this.leaf, this.index, this.load)
  }

  /** False at the end of the lane. */
  advance(): boolean {
    if (++this.index >= countOf(this.leaf)) {
      let step = this.path.at(-1)
      while (step && ++step.index >= countOf(step.branch)) {
        this.path.pop()
        step = this.path.at(-1)
      }
      if (!step) return false
      this.leaf = this.enter(this.load(step.branch, payloadAt(step.branch, step.index)), '')
      this.index = 0
    }
    this.key = keyAt(this.leaf, this.index)
    return true
  }

  private enter(node: Buffer, key: string): Buffer {
    while (levelOf(node) > 0) {
      const index = childFor(node, key)
      this.path.push({ branch: node, index })
      node = this.load(node, payloadAt(node, index))
    }
    return node
  }
}

/** A place in a range of keys, across all lanes. */
export class RangeCursor {
  /** In falling order of key, so that the next entry is the last cursor's. */
  private readonly cursors: LaneCursor[] = []

  constructor(
    lanes: LaneRoots,
    loads: readonly Load[],
    from: string,
    private readonly to: string,
  ) {
    lanes.forEach((root, lane) => {
      const overlaps = lane === SYSTEM_LANE ? from < FIRST_DATA_KEY : to > FIRST_DATA_KEY
      if (overlaps && from < to && !isEmptyRoot(root)) this.place(new LaneCursor(root, from, loads[lane]!))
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
    if (!cursor.advance() || cursor.key >= this.to) return
    const { cursors } = this
    let at = cursors.push(cursor) - 1
    for (; at > 0 && cursors[at - 1]!.key < cursor.key; at--) cursors[at] = cursors[at - 1]!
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
    *scan(from, to) {
      const cursor = new RangeCursor(lanes, loads, from, to)
      for (; cursor.key !== undefined; cursor.advance()) yield [cursor.key, cursor.value()]
    },
  }
}
