/**
 * Commands that span groups, by ByzCast (Coelho, Ceolin, Bessani, Dotti and Pedone). Everything here is a
 * function of one group's log, so the rules below speak of a group as if it were one correct process.
 *
 * Order (`tree.ts`): a command *enters* at the lowest common ancestor of its destinations. Each group that
 * orders it sends `relay` to every child that leads to a destination, in the order of its own log. So any two
 * groups that order the same two commands order them alike.
 *
 * Channels (`channel.ts`): each edge of the tree carries *items* (`items.ts`) both ways. What a batch sends
 * is sealed into numbered *parcels*. The neighbour takes a parcel through its own log, if it is the next in
 * number and f + 1 have signed it, of the senders that the neighbour's directory names. The sender keeps it
 * until it is acknowledged.
 *
 * Settling (`settler.ts`). Order alone is not linearizable: one partition could run a write to two, and a client
 * read the new value there and then the old one from the slower partition. So an answer waits:
 *
 * 1. At each destination, a command *depends* on the earlier unsettled commands whose claims conflict with its
 *    own. It is linked to the latest of them, through which it reaches the rest.
 * 2. A destination runs its *share* once each of those has run, and each that holds its keys is settled or may be
 *    passed (rule 10).
 * 3. A command is *complete* in a group when it has run there and every child has reported it.
 * 4. A group sends its parent `report` once the command is complete, and so is each dependency that entered
 *    in this group, and theirs in turn. The report carries the subtree's share, and names the dependencies
 *    that came from the parent, direct or through those. The parent adds those that are neither settled nor
 *    abandoned to the command's own. A long list goes ahead in `depends`.
 * 5. The entry group *settles* a command that is complete and depends on nothing unsettled. It concludes the
 *    command, answers, and sends `settle` down the same edges. A destination queues any writes that this
 *    brings before it frees the keys.
 * 6. Under a direct response model, a destination sends the client its *part* of a multicast as soon as the
 *    command has run there and depends on nothing there, which may be before it is settled.
 * 7. The entry group may `abandon`, and refuse, a command that went to children, writes nothing and has waited
 *    too long, unless its tasks would be lost unheard. From then on it neither runs nor has dependencies or
 *    dependents. It is still reported, with no share, so that the entry group knows when its room is free.
 *    So it may an atomic command that claims more than it declares, and then what depended on that is deferred (rule 8).
 *    Its wait starts again when an earlier command settles, or a group that it needs is busy (`read-deadlines.ts`).
 * 8. Links have a budget, in proportion to the commands that a group holds (`dependencies.ts`). A command that cannot
 *    afford those of rule 1 is *deferred*: it gets none, and runs only once no earlier command that conflicts with it
 *    is unsettled. One that cannot afford to follow them for rule 4 is deferred too. A deferred command is reported
 *    only once it depends on nothing. It could not have settled sooner than those, and all are earlier than it.
 * 9. An atomic command's shares may have gaps, where a range is large. Its entry group then settles it only once the
 *    machine has drained, and the run has read into none. Otherwise it sends `fetch`, and rules 2 to 5 apply again.
 * 10. An atomic command may *pass* an earlier one that has the same entry group and has collected its share
 *    (`passing.ts`). It still depends on it, so it is concluded later. The entry group *keeps* the writes of a command
 *    while an open one claims the same keys, and numbers those settlements. A share that passed anything says which of
 *    them its partition had applied, and the entry group lays the later ones over it. If that cannot give the true rows,
 *    it sends `fetch`: the rows were too many, a passed command was abandoned, or too much was kept.
 * 11. A local command behind a holder from above would stop the next from passing. So it is *parked* outside the order
 *    until that holder has gone, and is then given its place and its time, with the next *lot* (`parking.ts`). Ordering a
 *    barrier or a trial first orders all that is parked.
 *
 * Kinds (`kinds/`) say what a share is and what settling does:
 *
 * - `local`: one destination. If it depends on nothing it runs and is answered at once, with no settling.
 * - `multicast`: the body runs at each destination and holds nothing. The shares are its results.
 * - `atomic`: the shares are the values of its keys, which are held until it is settled. The body runs once at
 *   the entry group, and `settle` carries the writes.
 * - `barrier`: no body. It reads every key and, if it spans partitions, holds them. A destination is told when
 *   its turn comes, and any other group when it orders it.
 * - `trial`: no body. It reads every key. Once its turn has come, each group on its way waits to be given its share.
 * - `snapshot`: no body. It reads every key as a multicast would, and from its turn on a partition keeps the old values.
 *   A command that reads those has no conflicts.
 *
 * Only the entry group may refuse a command, so partitions never disagree on whether one runs. It does so if
 * one that needs settling finds no room (`admission.ts`).
 *
 * These rules run ahead of execution: results are passed on as `Pending` values, and read in `pipeline.ts`.
 *
 * The channel upward and the settling are additions to the paper.
 */
export * from './channel.js'
export { linkBudgetFor } from './dependencies.js'
export { decodeEntries, encodeEntries, type StoredEntry } from './entries.js'
export * from './executor.js'
export * from './items.js'
export * from './kinds/index.js'
export * from './layout-view.js'
export * from './limits.js'
export { parkingCodec } from './parking.js'
export { passingCodec } from './passing.js'
export { type Pending, ready } from './pending.js'
export * from './pipeline.js'
export * from './settler.js'
export * from './settler-host.js'
export { unsettledCodec, type UnsettledRecord } from './unsettled.js'
export * from './tree.js'
