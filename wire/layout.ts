import { type Checkpoint, isStable } from '../bft/index.js'
import { Tree } from '../byzcast/index.js'
import { tryDecode } from '../codec/index.js'
import type { Cluster, GroupDescription } from '../config/cluster.js'
import { Committee, type Keyring, type PublicKey } from '../crypto/index.js'
import { Partitioner } from '../partitions/index.js'
import { summaryCodec, type Term } from './membership.js'

/** What never changes in a cluster's life. */
export class Layout {
  readonly tree: Tree
  readonly partitioner: Partitioner

  constructor(readonly cluster: Cluster) {
    this.tree = new Tree(cluster.groups)
    const partitions = cluster.groups.filter(({ auxiliary }) => !auxiliary)
    this.partitioner = new Partitioner(cluster.partitioning, partitions)
  }

  /** The members of a group as the cluster file gives them. */
  termOf(group: string): Term {
    return termOf(this.cluster.groups.find(({ name }) => name === group)!)
  }

  lineupOf(group: string, term = this.termOf(group)): Lineup {
    return new Lineup(this, group, term)
  }
}

function termOf({ epoch = 0, since = 0, f, replicas }: GroupDescription): Term {
  return {
    epoch,
    since,
    f,
    replicas: replicas.map(({ id, key }) => ({ id, key, address: '', zone: undefined })),
  }
}

/** One group in one epoch, as some party knows it. */
export class Lineup {
  readonly committee: Committee
  readonly keys: readonly PublicKey[]
  /** The place of the primary in view 0. Groups start with different ones, in case they share hosts. */
  readonly firstPrimary: number

  constructor(
    private readonly layout: Layout,
    readonly group: string,
    readonly term: Term,
  ) {
    const { name: cluster, incarnation } = layout.cluster
    this.keys = term.replicas.map(({ key }) => key)
    this.committee = new Committee({
      cluster,
      incarnation,
      group,
      epoch: term.epoch,
      f: term.f,
      members: this.keys,
    })
    this.firstPrimary = layout.tree.names.indexOf(group) % this.keys.length
  }

  get epoch(): number {
    return this.term.epoch
  }

  /** The lineup that follows this one, if `checkpoint` is this one's certificate of handover. */
  handedOverBy(checkpoint: Checkpoint, keyring: Keyring): Lineup | undefined {
    const next = tryDecode(summaryCodec, checkpoint.summary)?.next
    if (!next || !isStable(this.committee, keyring, checkpoint)) return undefined
    return new Lineup(this.layout, this.group, next)
  }
}
