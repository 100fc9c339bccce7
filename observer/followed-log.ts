import type { Address } from '../base/index.js'
import { type Batch, batchOf, type Checkpoint, type Decision, provesDecision } from '../bft/index.js'
import { equalBytes } from '../codec/index.js'
import { type Committee, digestOf, type Keyring } from '../crypto/index.js'
import type { OrderedLog } from '../replica/index.js'

/** What is wrong with a batch that is offered for a position, if anything. */
export function faultOf(
  { certificate, body }: Decision,
  position: number,
  committee: Committee,
  keyring: Keyring,
): string | undefined {
  if (certificate.position !== position) return `its certificate is for position ${certificate.position}`
  if (!equalBytes(digestOf(body), certificate.digest)) return 'its content is not what was certified'
  return provesDecision(committee, keyring, certificate) ? undefined : 'a quorum did not sign it'
}

/** One epoch's batches that have been checked, and are yet to be applied. */
export class FollowedLog implements OrderedLog {
  readonly isVoter = true
  readonly isChangingView = false
  readonly stable: Checkpoint | undefined = undefined
  private readonly decisions = new Map<number, Decision>()
  bytes = 0

  /** For each source, the position up to which it has shown all the voids that it knows of. */
  readonly voidsShown = new Map<Address, number>()
  needsNoWitnessUpTo = 0

  constructor(
    public decided: number,
    /** How many sources must have shown a batch's voids before it is applied. A faulty one can leave them out. */
    private readonly witnesses: () => number,
  ) {}

  has(position: number): boolean {
    return this.decisions.has(position)
  }

  add(decision: Decision): void {
    this.decisions.set(++this.decided, decision)
    this.bytes += decision.body.length + 1024
  }

  /** Removes a batch as it is applied. */
  take(position: number): Decision {
    const decision = this.decisions.get(position)!
    this.decisions.delete(position)
    this.bytes -= decision.body.length + 1024
    return decision
  }

  restartAt(position: number): void {
    this.decisions.clear()
    this.bytes = 0
    this.decided = position
  }

  batchAt(position: number): Batch | undefined {
    const decision = this.decisions.get(position)
    if (!decision) return undefined
    const shown = [...this.voidsShown.values()].filter((upTo) => upTo >= position)
    const isWitnessed = position <= this.needsNoWitnessUpTo || shown.length >= this.witnesses()
    return isWitnessed ? batchOf(decision) : undefined
  }

  /** It casts no votes, and keeps nothing that would need truncating. */
  checkpoint(): void {}
  truncate(): void {}
}
