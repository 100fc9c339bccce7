/**
 * Commands that span groups, by ByzCast (Coelho, Ceolin, Bessani, Dotti and Pedone). A command enters
 * at the lowest common ancestor of its destinations, and each group orders it and relays it down.
 *
 * Two things are added to the paper. Each edge of the tree is a certified, gap-free channel in both
 * directions (`channel.ts`), and commands are settled before they are answered (`settler.ts`).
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
