import type { Address } from '../../base/index.js'
import {
  attestationStatement,
  checkpointStatement,
  type ConsensusMessage,
  justificationStatement,
  purposesOf,
  voteStatement,
} from '../../bft/index.js'
import { ackStatement, parcelHeaderCodec, parcelStatement } from '../../byzcast/index.js'
import { tryDecodeStart } from '../../codec/index.js'
import { type Committee, digestOf } from '../../crypto/index.js'
import { verdictStatement } from '../../machine/index.js'
import { encodeMessage, type Message } from '../../wire/index.js'
import type { Random, ReplicaHost, World } from '../world/index.js'

/** One way to misbehave. The replica underneath runs the real code, and this stands in its mail. */
export interface Role {
  /** Says whether the replica gets this message. */
  incoming?(from: Address, message: Message): boolean
  /** What is sent in its place, if anything. */
  outgoing?(to: Address, message: Message): Message | undefined
  tick?(): void
}

/** What every role has to work with. */
export class Traitor {
  constructor(
    readonly world: World,
    readonly host: ReplicaHost,
    readonly random: Random,
    /** When the clients' steady load ends. */
    private readonly loadEndsAtMs = Infinity,
  ) {}

  /** A flood stops with the load, so that the run can check that the group then empties its queues. */
  get isUnderLoad(): boolean {
    return this.world.timeline.nowMs < this.loadEndsAtMs
  }

  get committee(): Committee {
    return this.host.replica!.epochs.committee
  }

  get hasTwoSteps(): boolean {
    return this.host.replica!.epochs.consensus?.decidesInTwoSteps === true
  }

  /** Splits the other parties in two, the same way for every traitor. */
  favours(address: Address, salt = 0): boolean {
    return parseInt(address[salt % 64]!, 16) % 2 === 0
  }

  /** Signs afresh whatever the message now says, and sends it. */
  send(to: Address, message: Message): void {
    if (!this.host.replica) return
    let encoded: Uint8Array
    try {
      encoded = encodeMessage(this.signed(to, message))
    } catch {
      // A role may make up a message that does not fit the format. It is dropped.
      return
    }
    this.host.transmit(to, encoded)
  }

  private signed(to: Address, message: Message): Message {
    const { committee, host, world } = this
    if (message.kind === 'consensus') {
      const statement = this.statementOf(message.message)
      if (!statement) return message
      return {
        ...message,
        message: { ...message.message, signature: host.keyring.sign(statement) } as ConsensusMessage,
      }
    }
    if (message.kind === 'parcel') {
      const number = tryDecodeStart(parcelHeaderCodec, message.parcel)?.number ?? 0
      return {
        ...message,
        signature: host.keyring.sign(parcelStatement(committee, number, digestOf(message.parcel))),
      }
    }
    if (message.kind === 'verdict') {
      return {
        ...message,
        signature: host.keyring.sign(verdictStatement(committee, message.task, digestOf(message.answer))),
      }
    }
    if (message.kind !== 'ack') return message
    const group = world.hosts.find(({ address }) => address === to)?.group ?? ''
    return { ...message, signature: host.keyring.sign(ackStatement(committee, group, message.upTo)) }
  }

  private statementOf(message: ConsensusMessage): Uint8Array | undefined {
    const { committee } = this
    switch (message.kind) {
      case 'propose':
        return voteStatement(committee, purposesOf('prepare', this.hasTwoSteps)[0]!, {
          ...message,
          digest: digestOf(message.body),
        })
      case 'prepare':
      case 'commit':
        return voteStatement(committee, purposesOf(message.kind, this.hasTwoSteps)[0]!, message)
      case 'checkpoint':
        return checkpointStatement(committee, message.position, message.summary)
      case 'view-change':
        return attestationStatement(committee, message.view, message.attestation)
      case 'new-view':
        return justificationStatement(committee, message.view, message.justification)
      default:
        return undefined
    }
  }
}

/** A role that rewrites only consensus messages. */
export const inConsensus = (
  rewrite: (to: Address, message: ConsensusMessage) => ConsensusMessage | undefined,
): Role => ({
  outgoing(to, sent) {
    if (sent.kind !== 'consensus') return sent
    const message = rewrite(to, sent.message)
    return message && { ...sent, message }
  },
})
