import { equalBytes } from '../codec/index.js'
import { checkpointStatement, isStable } from './certificates.js'
import type { Core } from './core.js'
import { CHECKPOINT_VOTES } from './limits.js'
import type { Checkpoint, MessageOf } from './messages.js'

type Summarised = Pick<Checkpoint, 'position' | 'summary'>

const isSame = (a: Summarised, b: Summarised): boolean =>
  a.position === b.position && equalBytes(a.summary, b.summary)

/** Gathers votes on checkpoints. A quorum of equal ones moves the watermarks. */
export class Checkpoints {
  /** Each member's latest votes, oldest first. */
  private readonly votes = new Map<number, MessageOf<'checkpoint'>[]>()

  constructor(
    private readonly core: Core,
    private readonly onAdopted: () => void,
  ) {}

  /** The vote waits for the journal: a signer must be able to replay its way back to this state. */
  vote(position: number, summary: Uint8Array): void {
    const { core } = this
    const { committee, keyring, journal } = core.host
    if (position <= core.low) return
    const signature = keyring.sign(checkpointStatement(committee, position, summary))
    const vote = { kind: 'checkpoint', position, summary, signature } as const
    journal.afterSync(() => {
      core.host.send(core.others, vote)
      this.count(core.place, vote)
    })
  }

  onVote(from: number, vote: MessageOf<'checkpoint'>): void {
    const { committee, keyring } = this.core.host
    if (vote.position <= this.core.low) return
    // A member that has fetched state, or that obeys a ruling, may sign again for a position.
    if (this.votes.get(from)?.some((held) => isSame(held, vote))) return
    const statement = checkpointStatement(committee, vote.position, vote.summary)
    if (committee.signedBy(keyring, from, statement, vote.signature)) this.count(from, vote)
  }

  /** Votes far beyond a member's own log are from when it was faulty, and would crowd out those that it casts now. */
  onStatus(from: number, { decided, stable }: MessageOf<'status'>): void {
    const reach = Math.max(decided, stable) + this.core.window
    const votes = this.votes.get(from)
    if (votes?.some(({ position }) => position > reach))
      this.votes.set(
        from,
        votes.filter(({ position }) => position <= reach),
      )
  }

  /** Takes a certificate from a peer, and says whether it is sound. */
  offer(checkpoint: Checkpoint): boolean {
    const { committee, keyring } = this.core.host
    if (checkpoint.position <= this.core.low) return true
    if (!isStable(committee, keyring, checkpoint)) return false
    this.adopt(checkpoint)
    return true
  }

  adopt(checkpoint: Checkpoint): void {
    const { core } = this
    if (checkpoint.position <= core.low) return
    core.stable = checkpoint
    core.host.journal.append({ kind: 'stable', checkpoint })
    core.host.onStable(checkpoint)
    this.onAdopted()
  }

  /** The members that have signed another state at this position. */
  dissentersFrom(own: Summarised): number[] {
    return this.core.others.filter((member) =>
      this.votes.get(member)?.some((held) => held.position === own.position && !isSame(held, own)),
    )
  }

  /** Sends a peer what it lacks to reach this replica's latest checkpoint. */
  inform(peer: number, status: MessageOf<'status'>): void {
    const { host, stable, low, place } = this.core
    if (stable && status.stable < low) host.send([peer], { kind: 'stable', checkpoint: stable })
    const latest = this.votes.get(place)?.at(-1)
    if (latest && latest.position > Math.max(low, status.stable)) host.send([peer], latest)
  }

  private count(from: number, vote: MessageOf<'checkpoint'>): void {
    const { position, summary } = vote
    const kept = (this.votes.get(from) ?? []).filter((held) => held.position !== position)
    this.votes.set(from, [...kept, vote].sort((a, b) => a.position - b.position).slice(-CHECKPOINT_VOTES))
    const signatures = [...this.votes].flatMap(([signer, votes]) =>
      votes.filter((held) => isSame(held, vote)).map(({ signature }) => ({ signer, signature })),
    )
    if (this.core.host.committee.tallyOf(signatures).reaches('quorum')) {
      this.adopt({ position, summary, signatures })
    }
  }
}
