/** Keys, signatures, digests and the arithmetic of certificates. */
export * from './checksum.js'
export * from './committee.js'
export * from './digest.js'
export * from './keys.js'
