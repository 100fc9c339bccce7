/**
 * The `Network` port for replicas and clients, over libp2p with TCP, noise and yamux.
 *
 * libp2p dials, listens, proves each party's Ed25519 key and opens two streams, normal and bulk. After
 * the greeting a `Link` reads and writes those streams on the socket itself, in the same noise records
 * and yamux frames, so that a turn's messages cost one record and one system call.
 */
export { type ClientNetwork, startClientNetwork } from './client-network.js'
export { type Fingerprint, SPEAKS, SUPERSEDED } from './hello.js'
export type { PeerAddress, TwinListener } from './peer.js'
export { type NetworkStats, type ReplicaNetwork, startReplicaNetwork } from './replica-network.js'
