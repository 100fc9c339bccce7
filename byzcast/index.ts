/**
 * Commands that span groups, by ByzCast (Coelho, Ceolin, Bessani, Dotti and Pedone). Everything here is a
 * function of one group's log, so the rules below speak of a group as if it were one correct process.
 *
 * Order (`tree.ts`): a command *enters* at the lowest common ancestor of its destinations. Each group that
 * orders it sends `relay` to every child that leads to a destination, in the order of its own log. So any two
 * groups that order the same two commands order them alike.
 *
 * Channels (`channel.ts`): each edge of the tree carries *items* (`items.ts`) both ways. What a batch sends
 * is sealed into numbered *parcels*. The neighbour takes a parcel through its own log, with the signatures of
 * f + 1 senders, and only if it is the next in number. The sender keeps it until it is acknowledged.
 *
 * Settling (`settler.ts`). Order alone is not linearizable: one partition could run a write to two, and a client
 * read the new value there and then the old one from the slower partition. So an answer waits:
 *
 * 1. A command *depends* on the earlier unsettled commands whose claims conflict with its own in a group.
 * 2. A destination runs its *share* once each of those has run, and each that holds its keys is settled.
 * 3. A command is *complete* in a group when it has run there and every child has reported it.
 * 4. A group sends its parent `report` once the command is complete, and so is each dependency that entered
 *    in this group, and theirs in turn. The report carries the subtree's share, and names the dependencies
 *    that came from the parent, direct or through those. The parent adds them to the command's own. A long
 *    list goes ahead in `depends`.
 * 5. The entry group *settles* a command that is complete and depends on nothing unsettled. It concludes the
 *    command, answers, and sends `settle` down the same edges.
 * 6. The entry group may `abandon` a read that has waited too long. Nothing depends on it from then on. It is
 *    still reported, so that the entry group knows when its room is free.
 *
 * Kinds (`kinds/`) say what a share is and what settling does:
 *
 * - `local`: one destination. If it depends on nothing it runs and is answered at once, with no settling.
 * - `multicast`: the body runs at each destination and holds nothing. The shares are its results.
 * - `atomic`: the shares are the values of its keys, which are held until it is settled. The body runs once at
 *   the entry group, and `settle` carries the writes.
 * - `barrier`: no body. It holds every key against writers, and each group is told when its turn comes.
 *
 * Only the entry group may refuse a command (`admission.ts`), so partitions never disagree on whether one runs.
 * These rules run ahead of execution: results are passed on as `Pending` values, and read in `pipeline.ts`.
 *
 * The channel upward and the settling are additions to the paper.
 */
export * from './channel.js'
export { decodeEntries, encodeEntries, type StoredEntry } from './entries.js'
export * from './executor.js'
export * from './items.js'
export * from './kinds/index.js'
export * from './layout-view.js'
export * from './limits.js'
export { type Pending, ready } from './pending.js'
export * from './pipeline.js'
export * from './settler.js'
export { unsettledCodec, type UnsettledRecord } from './unsettled.js'
export * from './tree.js'
