/**
 * From YAML to a checked cluster description, and the key files that go with it.
 *
 * `readClusterFile` gives a `ClusterFile`, in which a group may only count its replicas.
 * `completeClusterFile` places those on loopback, and `toCluster` gives the `Cluster` that replicas
 * and clients run on.
 */
export { type Endpoint, isLoopback, parseEndpoint, toHostPort, toMultiaddr } from './address.js'
export * from './body-tuning.js'
export * from './cluster.js'
export * from './cluster-file.js'
export * from './complete.js'
export * from './draw.js'
export * from './fingerprint.js'
export * from './format.js'
export * from './key-file.js'
export { ConfigError } from './problems.js'
export * from './read.js'
export { clusterJsonSchema } from './schema.js'
export * from './tuning.js'
export { DEFAULT_LIMITS, type Limits } from './limits.js'
