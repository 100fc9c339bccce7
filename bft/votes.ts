/** The votes that a slot holds: casting them, keeping them, and checking only those that are needed. */
import type { Signatures } from '../crypto/index.js'
import { type Phase, provesFault, purposeOf, sameBallot, voteStatement } from './certificates.js'
import type { Core, HeldVote, Slot } from './core.js'
import type { Ballot, Certificate, Vote } from './messages.js'

export class Votes {
  constructor(
    private readonly core: Core,
    private readonly onEquivocation: (signer: number) => void,
  ) {}

  cast(phase: Phase, slot: Slot, { view, position, digest }: Ballot): Vote {
    const signature = this.core.host.keyring.sign(this.statementOf(phase, { view, position, digest }))
    const vote = { view, position, digest, signature }
    slot.votes[phase].add(this.core.place, { vote, checked: true })
    return vote
  }

  /** Keeps a member's first vote in its highest view, and says whether this is that vote. */
  hold(phase: Phase, slot: Slot, signer: number, vote: Vote): boolean {
    const held = slot.votes[phase].get(signer)?.vote
    if (!held || held.view < vote.view) slot.votes[phase].add(signer, { vote, checked: false })
    else if (!sameBallot(held, vote)) {
      this.accuse(phase, signer, held, vote)
      return false
    }
    return true
  }

  check(phase: Phase, slot: Slot, signer: number): boolean {
    const { committee, keyring } = this.core.host
    const held = slot.votes[phase].get(signer)!
    if (!held.checked) {
      const statement = this.statementOf(phase, held.vote)
      held.checked = committee.signedBy(keyring, signer, statement, held.vote.signature)
      if (!held.checked) slot.votes[phase].delete(signer)
    }
    return held.checked
  }

  /** The ballot with the sound votes of a quorum, or of all members, if the slot holds so many. */
  certify(phase: Phase, slot: Slot, ballot: Ballot, threshold: 'quorum' | 'size'): Certificate | undefined {
    const votes = slot.votes[phase]
    if (!votes.reaches(threshold)) return undefined
    const checkedFirst = (a: HeldVote, b: HeldVote): number => Number(b.checked) - Number(a.checked)
    const signatures: Signatures | undefined = votes
      .where((held) => sameBallot(held.vote, ballot))
      .fewest(threshold, checkedFirst, (signer) => this.check(phase, slot, signer))
      ?.map(([signer, { vote }]) => ({ signer, signature: vote.signature }))
    const { view, position, digest } = ballot
    return signatures && { view, position, digest, signatures }
  }

  accuse(phase: Phase, signer: number, first: Vote, second: Vote): void {
    const { host } = this.core
    const evidence = { signer, commit: phase === 'commit', first, second }
    if (!provesFault(host.committee, host.keyring, evidence)) return
    host.onEvidence(evidence)
    if (first.view === this.core.view) this.onEquivocation(signer)
  }

  private statementOf(phase: Phase, ballot: Ballot): Uint8Array {
    const { committee, decidesInTwoSteps } = this.core.host
    return voteStatement(committee, purposeOf(phase, decidesInTwoSteps), ballot)
  }
}
