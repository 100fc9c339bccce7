/** The votes that a slot holds: casting them, keeping them, and checking only those that are needed. */
import type { Tally, Threshold } from '../crypto/index.js'
import {
  type Phase,
  provesFault,
  purposeSigned,
  purposesOf,
  sameBallot,
  voteStatement,
} from './certificates.js'
import type { Core, HeldVote, Slot } from './core.js'
import type { Ballot, Certificate, Vote } from './messages.js'

export class Votes {
  constructor(
    private readonly core: Core,
    private readonly onEquivocation: (signer: number) => void,
  ) {}

  cast(phase: Phase, slot: Slot, { view, position, digest }: Ballot): Vote {
    const { committee, keyring } = this.core.host
    const purpose = phase === 'prepare' && slot.isFirm ? 'firm-prepare' : phase
    const signature = keyring.sign(voteStatement(committee, purpose, { view, position, digest }))
    const vote = { view, position, digest, signature }
    slot.votes[phase].add(this.core.place, { vote, signed: purpose })
    return vote
  }

  /** Keeps a member's first vote in its highest view, and says whether this is that vote. */
  hold(phase: Phase, slot: Slot, signer: number, vote: Vote): boolean {
    const held = slot.votes[phase].get(signer)?.vote
    if (!held || held.view < vote.view) slot.votes[phase].add(signer, { vote, signed: undefined })
    else if (!sameBallot(held, vote)) {
      this.accuse(phase, signer, held, vote)
      return false
    }
    return true
  }

  check(phase: Phase, slot: Slot, signer: number): boolean {
    const { committee, keyring, decidesInTwoSteps } = this.core.host
    const held = slot.votes[phase].get(signer)!
    held.signed ??= purposeSigned(committee, keyring, purposesOf(phase, decidesInTwoSteps), signer, held.vote)
    if (!held.signed) slot.votes[phase].delete(signer)
    return held.signed !== undefined
  }

  /** The ballot with the sound votes of a quorum, if the slot holds so many. */
  ofQuorum(phase: Phase, slot: Slot, ballot: Ballot): Certificate | undefined {
    return certify(slot.votes[phase], ballot, 'quorum', (signer) => this.check(phase, slot, signer))
  }

  /** The ballot with the firm prepares of all members, if the slot holds those. */
  ofAll(slot: Slot, ballot: Ballot): Certificate | undefined {
    const { prepare } = slot.votes
    const isFirm = (signer: number): boolean =>
      this.check('prepare', slot, signer) && prepare.get(signer)!.signed === 'firm-prepare'
    return certify(prepare, ballot, 'size', isFirm)
  }

  accuse(phase: Phase, signer: number, first: Vote, second: Vote): void {
    const { host } = this.core
    const evidence = { signer, commit: phase === 'commit', first, second }
    if (!provesFault(host.committee, host.keyring, evidence, host.decidesInTwoSteps)) return
    host.onEvidence(evidence)
    if (first.view === this.core.view) this.onEquivocation(signer)
  }
}

const checkedFirst = (a: HeldVote, b: HeldVote): number => Number(!a.signed) - Number(!b.signed)

function certify(
  votes: Tally<HeldVote>,
  ballot: Ballot,
  threshold: Threshold,
  isSound: (signer: number) => boolean,
): Certificate | undefined {
  if (!votes.reaches(threshold)) return undefined
  const signatures = votes
    .where((held) => sameBallot(held.vote, ballot))
    .fewest(threshold, checkedFirst, isSound)
    ?.map(([signer, { vote }]) => ({ signer, signature: vote.signature }))
  const { view, position, digest } = ballot
  return signatures && { view, position, digest, signatures }
}
