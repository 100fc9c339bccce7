/** Counts the work that a replica's rounds cost. Unlike times, these counts do not depend on the host's speed. */
import type { Store } from '../base/index.js'
import type { ConsensusMessage } from '../bft/index.js'
import type { Keyring } from '../crypto/index.js'
import { noticingSyncs } from '../replica/index.js'
import type { Message } from '../wire/index.js'

/** Totals since the process started. A report carries them among the host's figures. */
export interface Work {
  journalSyncs: number
  signaturesMade: number
  signaturesChecked: number
  /** One for each recipient, whether a replica or a client. */
  messagesSent: number
  /** Those of the messages that carry a vote on a batch. */
  votesSent: number
}

/** A proposal is the primary's first vote. */
const VOTES: ReadonlySet<ConsensusMessage['kind']> = new Set(['propose', 'prepare', 'commit'] as const)

export class WorkMeter {
  readonly totals: Work = {
    journalSyncs: 0,
    signaturesMade: 0,
    signaturesChecked: 0,
    messagesSent: 0,
    votesSent: 0,
  }

  keyring(keyring: Keyring): Keyring {
    const { totals } = this
    return {
      publicKey: keyring.publicKey,
      sign(message) {
        totals.signaturesMade++
        return keyring.sign(message)
      },
      verify(signer, message, signature) {
        totals.signaturesChecked++
        return keyring.verify(signer, message, signature)
      },
    }
  }

  journal(store: Store): Store {
    return noticingSyncs(store, () => this.totals.journalSyncs++)
  }

  /** A message goes to the network, which sees only its bytes. */
  onSent(): void {
    this.totals.messagesSent++
  }

  onSending(message: Message, recipients: number): void {
    if (message.kind === 'consensus' && VOTES.has(message.message.kind)) this.totals.votesSent += recipients
  }
}
