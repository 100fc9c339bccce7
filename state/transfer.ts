/**
 * Brings every record of a certified checkpoint onto this disk, walking down from the lane roots.
 *
 * Each reference is met in the cheapest way that is sure:
 *
 * 1. Its subtree was completed for an earlier target. A group's checkpoints form one line, in which
 *    an id always names the same record.
 * 2. The saved checkpoint holds the same reference, and is trusted. Nothing below it is read.
 * 3. The record is on disk and matches. Its children are still visited, because a crash or an
 *    unfinished transfer can leave a node without them.
 * 4. It is fetched, and checked against the digest in its parent.
 */
import { type Background, type Job, KEY_WORK, Meter, RECORD_WORK } from './background.js'
import { StateDamagedError } from './damage.js'
import { Downloads } from './downloads.js'
import { EMPTY_LANES, isEmptyRoot, type LaneRoots, nextIdOf } from './lanes.js'
import {
  countOf,
  idAt,
  keyAt,
  levelOf,
  NODE_BYTES,
  payloadAt,
  PIECE_BYTES,
  REFERENCE_BYTES,
  referencesOf,
  search,
} from './node.js'
import { IdSet, type RecordStore } from './records.js'
import { descend } from './tree.js'

export interface TransferTarget {
  readonly position: number
  readonly lanes: LaneRoots
  readonly peers: readonly string[]
  readonly distrust: boolean
  readonly send: (peer: string, request: Uint8Array) => void
  /** Every record is written, though not yet synced. */
  readonly onComplete: () => void
}

/** A reference to be met. */
interface Link {
  readonly lane: number
  readonly reference: Buffer
  /** Where it was found. Absent for a root. */
  readonly entry?: { readonly node: Buffer; readonly index: number }
  /** Present for a piece of a value. */
  readonly pieceBytes?: number
}

/** A node whose subtree is not complete yet, or the vector of roots. */
interface Frame {
  readonly links: Iterator<Link, void>
  /** Links that are not complete, plus one until all have been visited. */
  open: number
  readonly onComplete: () => void
}

export class Transfer {
  private readonly downloads: Downloads
  private target: TransferTarget | undefined
  private complete = EMPTY_LANES.map(() => new IdSet())
  /** Newest first out, so the walk goes deep and few nodes are held at once. */
  private frames: Frame[] = []
  private walking = false
  /** Ticks since a record was last found or fetched. */
  idleTicks = 0

  constructor(
    private readonly records: RecordStore,
    private readonly background: Background,
    private trusted: LaneRoots | undefined,
  ) {
    this.downloads = new Downloads(records)
  }

  aim(target: TransferTarget): void {
    if (this.trusted && (target.distrust || this.records.damaged)) {
      this.trusted = undefined
      this.complete = EMPTY_LANES.map(() => new IdSet())
    }
    this.target = target
    this.idleTicks = 0
    this.background.reset()
    this.walking = false
    this.downloads.retarget(target.position, target.peers, target.send)
    const roots = target.lanes.flatMap((root, lane) =>
      isEmptyRoot(root) ? [] : { lane, reference: root.subarray(0, REFERENCE_BYTES) },
    )
    const onComplete = (): void => {
      this.downloads.stop()
      target.onComplete()
    }
    this.frames = [{ links: roots.values(), open: 1, onComplete }]
    this.resume()
  }

  /** Gives the number of bytes that were needed and stored. */
  receive(peer: string, response: Uint8Array): number {
    const storedBytes = this.downloads.receive(peer, response)
    if (storedBytes > 0) this.idleTicks = 0
    this.resume()
    return storedBytes
  }

  tick(): void {
    if (!this.records.congested) this.idleTicks++
    this.downloads.tick()
    this.resume()
  }

  stop(): void {
    this.background.reset()
    this.downloads.stop()
  }

  private resume(): void {
    if (this.walking || this.frames.length === 0 || this.downloads.full) return
    this.walking = true
    this.background.add(this.walk())
  }

  private *walk(): Job {
    const meter = new Meter()
    this.idleTicks = 0
    for (let frame = this.frames.at(-1); frame && !this.downloads.full; frame = this.frames.at(-1)) {
      const next = frame.links.next()
      if (next.done) {
        this.frames.pop()
        this.close(frame)
      } else {
        try {
          this.visit(next.value, frame, meter)
        } catch (error) {
          if (!(error instanceof StateDamagedError)) throw error
          // The saved checkpoint turns out to be damaged, so what was taken from it is in doubt too.
          return this.aim({ ...this.target!, distrust: true })
        }
      }
      if (meter.due(KEY_WORK)) {
        this.idleTicks = 0
        this.downloads.dispatch()
        yield
      }
    }
    this.walking = false
    this.downloads.dispatch()
  }

  private visit(link: Link, parent: Frame, meter: Meter): void {
    const { lane, reference, pieceBytes } = link
    const id = idAt(reference, 0)
    if (this.complete[lane]!.has(id)) return
    meter.add(4 * KEY_WORK)
    if (this.isSaved(link)) return

    parent.open++
    const onComplete = (): void => {
      this.complete[lane]!.add(id)
      this.close(parent)
    }
    const onRecord = (record: Buffer): void => {
      if (pieceBytes !== undefined) onComplete()
      else this.frames.push({ links: linksOf(lane, record), open: 1, onComplete })
    }
    const local = this.records.find(lane, reference, 0)
    meter.add(RECORD_WORK + (local?.length ?? 0))
    if (local) onRecord(local)
    else this.downloads.want(lane, reference, pieceBytes ?? NODE_BYTES, onRecord)
  }

  private close(frame: Frame): void {
    if (--frame.open === 0) frame.onComplete()
  }

  /** Whether the trusted tree has this reference under the same key. */
  private isSaved({ lane, reference, entry }: Link): boolean {
    const root = this.trusted?.[lane]
    if (!root || isEmptyRoot(root) || idAt(reference, 0) >= nextIdOf(root)) return false
    const isAt = (holder: Buffer, at: number): boolean =>
      reference.compare(holder, at, at + REFERENCE_BYTES) === 0
    if (isAt(root, 0)) return true
    if (!entry) return false
    const key = keyAt(entry.node, entry.index)
    const node = descend(root, key, levelOf(entry.node), this.records.cached[lane]!)
    const index = search(node, key)
    return index >= 0 && referencesOf(node, index).some((at) => isAt(node, at))
  }
}

function* linksOf(lane: number, node: Buffer): Generator<Link, void> {
  for (let index = 0; index < countOf(node); index++) {
    for (const [piece, at] of referencesOf(node, index).entries()) {
      const link = { lane, reference: node.subarray(at, at + REFERENCE_BYTES), entry: { node, index } }
      if (levelOf(node) > 0) yield link
      else {
        const valueBytes = node.readUInt32BE(payloadAt(node, index))
        yield { ...link, pieceBytes: Math.min(PIECE_BYTES, valueBytes - piece * PIECE_BYTES) }
      }
    }
  }
}
