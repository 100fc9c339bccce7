/** Checks that need only a committee, so that observers, auditors and clients can make them too. */
import { equalBytes, type Infer, struct, bool, uint } from '../codec/index.js'
import { type Committee, digestOf, type Keyring } from '../crypto/index.js'
import { type Ballot, type Certificate, type Checkpoint, voteCodec } from './messages.js'

export type Phase = 'prepare' | 'commit'

export const voteStatement = (committee: Committee, phase: Phase, ballot: Ballot): Uint8Array =>
  committee.statement(phase, ballot.view, ballot.position, ballot.digest)

export const checkpointStatement = (
  committee: Committee,
  position: number,
  summary: Uint8Array,
): Uint8Array => committee.statement('checkpoint', 0, position, digestOf(summary))

export function isCertified(
  committee: Committee,
  keyring: Keyring,
  phase: Phase,
  certificate: Certificate,
): boolean {
  const statement = voteStatement(committee, phase, certificate)
  return committee.certifies(keyring, 'quorum', statement, certificate.signatures)
}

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
  return [first, second].every((vote) => {
    const statement = voteStatement(committee, evidence.commit ? 'commit' : 'prepare', vote)
    return committee.signedBy(keyring, signer, statement, vote.signature)
  })
}
