import { decodeMessage } from '../../wire/index.js'
import type { ReplicaHost, World } from '../world/index.js'
import type { Ledger } from './ledger.js'
import { Violation } from './violation.js'

/** About what a steady load needs, so that whatever repair adds is too much. */
const BYTES_PER_MS = 150
/** It gets each batch from the primary, and may then fetch it from all its peers at once. */
const MAX_COPIES = 4

/** Gives a backup a link that loses nothing but barely keeps up, and checks that repair does not pile on to that. */
export class SlowLink {
  private bodies = 0
  private readonly undo: (() => void)[]

  constructor(
    { network }: World,
    private readonly ledger: Ledger,
    private readonly host: ReplicaHost,
  ) {
    const count = (_from: unknown, to: unknown, bytes: Uint8Array): boolean => {
      const sent = to === host ? decodeMessage(bytes) : undefined
      if (sent?.kind === 'consensus' && 'body' in sent.message) this.bodies++
      return false
    }
    this.undo = [network.throttle(host, BYTES_PER_MS), network.block(count)]
  }

  end(): void {
    const { id, group } = this.host
    const batches = this.ledger.logs.get(group)!.length
    for (const undo of this.undo) undo()
    if (this.bodies > MAX_COPIES * batches)
      throw new Violation(
        'repair',
        `${id} was sent ${this.bodies} bodies of ${batches} batches over a slow link`,
      )
  }
}
