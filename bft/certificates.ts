/** Checks that need only a committee, so that observers, auditors and clients can make them too. */
import { equalBytes, type Infer, struct, bool, uint } from '../codec/index.js'
import { type Committee, digestOf, type Keyring, type Threshold } from '../crypto/index.js'
import { type Ballot, type Certificate, type Checkpoint, type Vote, voteCodec } from './messages.js'

export type Phase = 'prepare' | 'commit'

/**
 * A *firm* prepare is one that its signer will name in a change of view, so those of all members are a decision. It signs
 * other bytes than a plain one, and whoever checks a decision need not know the rules of its epoch.
 */
export type VotePurpose = Phase | 'firm-prepare'

/** What a vote in this phase may have signed, the likelier first. */
export const purposesOf = (phase: Phase, decidesInTwoSteps: boolean): readonly VotePurpose[] =>
  phase === 'prepare' && decidesInTwoSteps ? ['firm-prepare', 'prepare'] : [phase]

export const voteStatement = (committee: Committee, purpose: VotePurpose, ballot: Ballot): Uint8Array =>
  committee.statement(purpose, ballot.view, ballot.position, ballot.digest)

export const checkpointStatement = (
  committee: Committee,
  position: number,
  summary: Uint8Array,
): Uint8Array => committee.statement('checkpoint', 0, position, digestOf(summary))

/** Which of the purposes a member has signed a vote for, if any. */
export const purposeSigned = (
  committee: Committee,
  keyring: Keyring,
  purposes: readonly VotePurpose[],
  signer: number,
  vote: Vote,
): VotePurpose | undefined =>
  purposes.find((purpose) =>
    committee.signedBy(keyring, signer, voteStatement(committee, purpose, vote), vote.signature),
  )

export function isCertified(
  committee: Committee,
  keyring: Keyring,
  purposes: readonly VotePurpose[],
  { signatures, ...ballot }: Certificate,
  threshold: Threshold = 'quorum',
): boolean {
  return (
    committee.areEnough(signatures, threshold) &&
    signatures.every(({ signer, signature }) =>
      purposeSigned(committee, keyring, purposes, signer, { ...ballot, signature }),
    )
  )
}

export const provesDecision = (committee: Committee, keyring: Keyring, certificate: Certificate): boolean =>
  isCertified(committee, keyring, ['firm-prepare'], certificate, 'size') ||
  isCertified(committee, keyring, ['commit'], certificate)

export function isStable(committee: Committee, keyring: Keyring, checkpoint: Checkpoint): boolean {
  const statement = checkpointStatement(committee, checkpoint.position, checkpoint.summary)
  return committee.certifies(keyring, 'quorum', statement, checkpoint.signatures)
}

export const sameBallot = (a: Ballot, b: Ballot): boolean =>
  a.view === b.view && a.position === b.position && equalBytes(a.digest, b.digest)

/** Two votes by one member for different batches at one view and position. */
export const evidenceCodec = struct({ signer: uint, commit: bool, first: voteCodec, second: voteCodec })
export type Evidence = Infer<typeof evidenceCodec>

/** Whoever does not know the rules of the epoch takes either kind of prepare. */
export function provesFault(
  committee: Committee,
  keyring: Keyring,
  evidence: Evidence,
  decidesInTwoSteps = true,
): boolean {
  const { signer, first, second } = evidence
  if (first.view !== second.view || first.position !== second.position) return false
  if (equalBytes(first.digest, second.digest)) return false
  const purposes = purposesOf(evidence.commit ? 'commit' : 'prepare', decidesInTwoSteps)
  return [first, second].every((vote) => purposeSigned(committee, keyring, purposes, signer, vote))
}
