/** How replicas' signed accounts of an effect or a trial become the group's. */
import { equalBytes, tryDecode } from '../../codec/index.js'
import { type Committee, digestOf, type Keyring, type Tally } from '../../crypto/index.js'
import { type Answer, answerCodec, refusal } from '../../response-models/index.js'
import type { EntryOf } from '../../wire/index.js'

export type Verdict = EntryOf<'effect'>['verdicts'][number]

/** Verdicts name a task. A trial's is this plus its command's id, which no task of the agenda reaches. */
export const FIRST_TRIAL_TASK = 2 ** 52

export const verdictStatement = (committee: Committee, task: number, digest: Uint8Array): Uint8Array =>
  committee.statement('effect', 0, task, digest)

export const agreeingWith = (verdicts: Tally<Verdict>, digest: Uint8Array): Tally<Verdict> =>
  verdicts.where((verdict) => equalBytes(verdict.digest, digest))

/** One correct member's word is enough, except that a trial is passed only by as many as the group needs to go on. */
export function isAgreed(verdicts: Tally<Verdict>, task: number, answer: Uint8Array): boolean {
  const isPass = task >= FIRST_TRIAL_TASK && tryDecode(answerCodec, answer)?.kind === 'value'
  return agreeingWith(verdicts, digestOf(answer)).reaches(isPass ? 'quorum' : 'weakQuorum')
}

/** Whether no result can any longer be agreed, or for a trial, no pass. */
export const isHopeless = (verdicts: Tally<Verdict>, task: number): boolean =>
  verdicts.isDeadlocked(task >= FIRST_TRIAL_TASK ? 'quorum' : 'weakQuorum', (a, b) =>
    equalBytes(a.digest, b.digest),
  )

/** The outcome that a log entry proves, if it proves one. */
export function outcomeOf(
  committee: Committee,
  keyring: Keyring,
  entry: EntryOf<'effect'>,
): Answer | undefined {
  const { epoch, task, answer, verdicts } = entry
  if (epoch !== committee.epoch) return undefined
  const tally = committee.tallyOf(verdicts)
  if (tally.size < verdicts.length) return undefined
  const isDecisive = answer ? isAgreed(tally, task, answer) : isHopeless(tally, task)
  const isSigned = ({ signer, digest, signature }: Verdict): boolean =>
    committee.signedBy(keyring, signer, verdictStatement(committee, task, digest), signature)
  if (!isDecisive || !verdicts.every(isSigned)) return undefined
  return answer
    ? tryDecode(answerCodec, answer)
    : refusal('effect-disagreement', 'The replicas got different results.')
}
