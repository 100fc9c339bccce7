/** Checks that need only a committee, so that observers, auditors and clients can make them too. */
import { equalBytes, type Infer, struct, bool, uint } from '../codec/index.js'
import { type Committee, digestOf, type Keyring, type Threshold } from '../crypto/index.js'
import { type Ballot, type Certificate, type Checkpoint, voteCodec } from './messages.js'

export type Phase = 'prepare' | 'commit'

/**
 * Prepares from all members are a decision only where view changes honour them. So there they sign other bytes, and
 * whoever checks a certificate need not know the rules of its epoch.
 */
export type VotePurpose = Phase | 'two-step-prepare'

export const purposeOf = (phase: Phase, decidesInTwoSteps: boolean): VotePurpose =>
  phase === 'prepare' && decidesInTwoSteps ? 'two-step-prepare' : phase

export const voteStatement = (committee: Committee, purpose: VotePurpose, ballot: Ballot): Uint8Array =>
  committee.statement(purpose, ballot.view, ballot.position, ballot.digest)

export const checkpointStatement = (
  committee: Committee,
  position: number,
  summary: Uint8Array,
): Uint8Array => committee.statement('checkpoint', 0, position, digestOf(summary))

export function isCertified(
  committee: Committee,
  keyring: Keyring,
  purpose: VotePurpose,
  certificate: Certificate,
  threshold: Threshold = 'quorum',
): boolean {
  const statement = voteStatement(committee, purpose, certificate)
  return committee.certifies(keyring, threshold, statement, certificate.signatures)
}

export const provesDecision = (committee: Committee, keyring: Keyring, certificate: Certificate): boolean =>
  isCertified(committee, keyring, 'two-step-prepare', certificate, 'size') ||
  isCertified(committee, keyring, 'commit', certificate)

export function isStable(committee: Committee, keyring: Keyring, checkpoint: Checkpoint): boolean {
  const statement = checkpointStatement(committee, checkpoint.position, checkpoint.summary)
  return committee.certifies(keyring, 'quorum', statement, checkpoint.signatures)
}

export const sameBallot = (a: Ballot, b: Ballot): boolean =>
  a.view === b.view && a.position === b.position && equalBytes(a.digest, b.digest)

/** Two votes by one member for different batches at one view and position. */
export const evidenceCodec = struct({ signer: uint, commit: bool, first: voteCodec, second: voteCodec })
export type Evidence = Infer<typeof evidenceCodec>

export function provesFault(committee: Committee, keyring: Keyring, evidence: Evidence): boolean {
  const { signer, first, second } = evidence
  if (first.view !== second.view || first.position !== second.position) return false
  if (equalBytes(first.digest, second.digest)) return false
  const purposes: VotePurpose[] = evidence.commit ? ['commit'] : ['prepare', 'two-step-prepare']
  return purposes.some((purpose) =>
    [first, second].every((vote) =>
      committee.signedBy(keyring, signer, voteStatement(committee, purpose, vote), vote.signature),
    ),
  )
}
