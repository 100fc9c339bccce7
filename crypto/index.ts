/** Keys, signatures, digests and the counting of votes. */
export * from './checksum.js'
export * from './committee.js'
export * from './digest.js'
export * from './keys.js'
export * from './tally.js'
