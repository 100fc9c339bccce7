import type { CallOptions } from '../client/types.js'

/** An observer that serves stale reads and proofs for one group. */
export interface ObserverAddress {
  readonly group: string
  /** `host:port`, or a multiaddr. */
  readonly address: string
  /** Its public key. */
  readonly key: string
}

/** Where a cluster is, and who calls it. */
export interface ConnectOptions extends CallOptions {
  /** The path of a cluster file that lists every replica, such as the one `byzgrove up` writes. */
  readonly cluster: string | URL
  /** The path of the client's key file, or the file's content. */
  readonly key: string | URL | Uint8Array
  /**
   * If no replica answers in this time, connecting fails with `unreachable`. The default is 10,000, after up to 30,000
   * for looking up names.
   */
  readonly connectTimeoutMs?: number
  /** Where `stale` reads and `prove` go, in place of the replicas. */
  readonly observers?: readonly ObserverAddress[]
}
