import { messageOf } from '../base/index.js'
import { decodeValue, encodeValue, type ValueForm } from '../codec/index.js'
import { guarded, isRefusal, LIMITS } from '../partitions/index.js'
import type { Outside } from '../replica/index.js'
import { type Answer, refusal } from '../response-models/index.js'

const UNUSABLE = refusal(
  'result-unavailable',
  `An effect must return a value of at most ${LIMITS.resultBytes} bytes.`,
)

function answerOf(value: unknown, form: ValueForm): Answer {
  try {
    const encoded = encodeValue(value, 'result', form)
    return encoded.length <= LIMITS.resultBytes ? { kind: 'value', value: encoded } : UNUSABLE
  } catch {
    return UNUSABLE
  }
}

/** Runs an effect's own code, on the main thread. */
export const performEffect: Outside = ({ effect, input, key, undoes, valueForm }, done) => {
  const controller = new AbortController()
  const explain = (thrown: unknown): Answer | string => {
    if (!isRefusal(thrown)) return messageOf(thrown)
    const attempt = guarded(
      effect.name,
      () => {
        throw thrown
      },
      { valueForm },
    )
    return attempt.ok ? UNUSABLE : { kind: 'failure', failure: attempt.failure }
  }
  void Promise.resolve()
    .then(() => effect.perform(decodeValue(input) as never, { key, undoes, signal: controller.signal }))
    .then((value) => answerOf(value, valueForm), explain)
    .then(done)
  return () => controller.abort()
}
