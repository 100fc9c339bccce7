/** A client of release 0.1.0 reads values only in the plain form, so a node converts what it sends to one. */
import { decode, encode, inPlainForm } from '../codec/index.js'
import type { Failure } from '../partitions/index.js'
import { type Answer, answerCodec } from '../response-models/index.js'
import type { Message, Reply } from './messages.js'

const plainFailure = (failure: Failure): Failure => ({ ...failure, detail: inPlainForm(failure.detail) })

function plainAnswer(answer: Answer): Answer {
  if (answer.kind === 'value') return { ...answer, value: inPlainForm(answer.value) }
  if (answer.kind === 'failure') return { ...answer, failure: plainFailure(answer.failure) }
  if (answer.kind === 'overloaded') return answer
  return {
    ...answer,
    failures: answer.failures.map((each) => ({ ...each, failure: plainFailure(each.failure) })),
  }
}

/** An empty reply declines a read. */
const plainReply = (reply: Reply): Reply =>
  reply.answer.length === 0
    ? reply
    : { ...reply, answer: encode(answerCodec, plainAnswer(decode(answerCodec, reply.answer))) }

export function withPlainValues(message: Message): Message {
  switch (message.kind) {
    case 'answers':
    case 'read-answers':
      return { ...message, replies: message.replies.map(plainReply) }
    case 'parts':
      return { ...message, parts: message.parts.map((part) => ({ ...part, reply: plainReply(part.reply) })) }
    case 'peeked':
      return { ...message, reply: plainReply(message.reply) }
    case 'changes':
      return {
        ...message,
        changes: message.changes.map((each) => ({ ...each, value: each.value && inPlainForm(each.value) })),
      }
    default:
      return message
  }
}
