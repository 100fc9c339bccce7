import { type LayoutView, Tree } from '../byzcast/index.js'
import type { Cluster, GroupDescription } from '../config/cluster.js'
import { DEFAULT_LIMITS, type Limits, partitionsOf } from '../config/index.js'
import { Committee, type Membership } from '../crypto/index.js'
import { Partitioner } from '../partitions/index.js'

/** The tree and the placement of keys, with the members that the cluster file starts each group with. */
export class Layout implements LayoutView {
  readonly tree: Tree
  readonly partitioner: Partitioner
  readonly limits: Limits

  constructor(readonly cluster: Cluster) {
    this.tree = new Tree(cluster.groups)
    this.partitioner = new Partitioner(cluster.partitioning, partitionsOf(cluster))
    this.limits = cluster.limits ?? DEFAULT_LIMITS
  }

  /** The members of a group as the cluster file gives them. */
  membershipOf(group: string): Membership {
    return membershipOf(this.cluster.groups.find(({ name }) => name === group)!)
  }

  committeeOf(group: string, membership = this.membershipOf(group)): Committee {
    const { name: cluster, incarnation } = this.cluster
    return new Committee({ cluster, incarnation, group }, membership)
  }

  /** The place of a group's primary in view 0. Groups start with different ones, in case they share hosts. */
  firstPrimaryOf({ group, size }: Committee): number {
    return this.tree.names.indexOf(group) % size
  }
}

function membershipOf({ epoch = 0, since = 0, f, replicas }: GroupDescription): Membership {
  return {
    epoch,
    since,
    f,
    replicas: replicas.map(({ id, key }) => ({ id, key, address: '', zone: undefined })),
  }
}
