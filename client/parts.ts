/** Answers under a direct model, where each destination speaks for itself. */
import { decodeValue } from '../codec/index.js'
import { type Committee, Tally } from '../crypto/index.js'
import type { Answer } from '../response-models/index.js'
import type { MessageOf } from '../wire/index.js'
import { agreedAnswer, type Call, type Replies } from './call.js'

/** Counts one member's part. Returns the whole list once that completes the call. */
export function takePart(
  call: Call,
  committee: Committee,
  member: number,
  { of, reply }: MessageOf<'parts'>['parts'][number],
): unknown[] | undefined {
  const { group } = committee
  const { destinations, onParts, readOnly } = call.request
  if (!onParts || of !== destinations.length || !destinations.includes(group)) return undefined
  const parts = (call.parts ??= new Map<string, Replies | Answer>())
  const replies = parts.get(group) ?? committee.tally<Uint8Array>()
  if (!(replies instanceof Tally)) return undefined
  parts.set(group, replies)
  const part = agreedAnswer(replies, 'weakQuorum', member, reply.answer)
  if (!part) return undefined
  parts.set(group, part)
  if (part.kind === 'value') onParts(listIn(part.value))
  // The entry group may yet abandon a read, and then its parts need not be of one moment.
  if (readOnly) return undefined
  const all = destinations.map((name) => parts.get(name))
  const values = all.flatMap((each) =>
    each && !(each instanceof Tally) && each.kind === 'value' ? [each.value] : [],
  )
  return values.length === all.length ? values.flatMap(listIn) : undefined
}

/** Those of the entry group's parts that did not already come direct. */
export function unseenParts(call: Call, all: unknown): unknown[] {
  return asList(all).filter((part) => {
    const seen = call.parts?.get((part as { partition?: string } | undefined)?.partition ?? '')
    return seen === undefined || seen instanceof Tally
  })
}

const asList = (value: unknown): unknown[] => (Array.isArray(value) ? (value as unknown[]) : [value])
const listIn = (encoded: Uint8Array): unknown[] => asList(decodeValue(encoded))
