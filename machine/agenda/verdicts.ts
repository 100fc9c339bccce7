/** How replicas' signed accounts of an effect become the group's. */
import { equalBytes, tryDecode } from '../../codec/index.js'
import { type Committee, digestOf, type Keyring } from '../../crypto/index.js'
import { type Answer, answerCodec, refusal } from '../../response-models/index.js'
import type { EntryOf } from '../../wire/index.js'

export type Verdict = EntryOf<'effect'>['verdicts'][number]

export const verdictStatement = (committee: Committee, task: number, digest: Uint8Array): Uint8Array =>
  committee.statement('effect', 0, task, digest)

export const agreeingWith = (verdicts: readonly Verdict[], digest: Uint8Array): Verdict[] =>
  verdicts.filter((verdict) => equalBytes(verdict.digest, digest))

/** Whether no result could reach f + 1, even if everyone yet to speak agreed with the largest party. */
export function isHopeless(committee: Committee, verdicts: readonly Verdict[]): boolean {
  const largest = Math.max(0, ...verdicts.map(({ digest }) => agreeingWith(verdicts, digest).length))
  return !committee.hasWitness({ size: largest + committee.size - verdicts.length })
}

/** The outcome that a log entry proves, if it proves one. */
export function outcomeOf(
  committee: Committee,
  keyring: Keyring,
  entry: EntryOf<'effect'>,
): Answer | undefined {
  const { epoch, task, answer, verdicts } = entry
  if (epoch !== committee.membership.epoch) return undefined
  if (new Set(verdicts.map(({ signer }) => signer)).size < verdicts.length) return undefined
  const isDecisive = answer
    ? committee.hasWitness({ size: agreeingWith(verdicts, digestOf(answer)).length })
    : isHopeless(committee, verdicts)
  const isSigned = ({ signer, digest, signature }: Verdict): boolean =>
    committee.signedBy(keyring, signer, verdictStatement(committee, task, digest), signature)
  if (!isDecisive || !verdicts.every(isSigned)) return undefined
  return answer
    ? tryDecode(answerCodec, answer)
    : refusal('effect-disagreement', 'The replicas got different results.')
}
