/** Reads that one node answers: those it proves, and those that are only its word. */
import { ByzgroveError } from '../base/index.js'
import { isStable } from '../bft/index.js'
import { decodeValue, encodeValue, NO_BYTES, tryDecode } from '../codec/index.js'
import type { PublicKey } from '../crypto/index.js'
import { encodeKey, type Key, type Operation, storedKey, type TableDescription } from '../partitions/index.js'
import { type Answer, answerCodec, reduceModel } from '../response-models/index.js'
import { verifyProof } from '../state/index.js'
import { type CallMessage, type MessageOf, RESERVED, summaryCodec } from '../wire/index.js'
import { errorOf } from './call.js'
import type { Connection } from './connection.js'
import { inquire } from './questions.js'
import { askGroup } from './reserved.js'
import { routeCall } from './route.js'
import { nextTry } from './tries.js'
import type { CallOptions, ProofOptions, Proven, Stale } from './types.js'

/** How long one node is waited for before the next is tried. */
const TURN_TICKS = 4
const MOST_TRIES = 64

/** A group's observers if the client knows any, and otherwise its replicas. `via` picks one by id or key. */
function nodesOf(connection: Connection, group: string, via?: string): readonly PublicKey[] {
  const observers = connection.observers.flatMap((each) => (each.group === group ? [each.key] : []))
  const { replicas } = connection.committeeOf(group).membership
  if (via === undefined) return observers.length > 0 ? observers : replicas.map(({ key }) => key)
  const key =
    replicas.find(({ id, key }) => id === via || key === via)?.key ?? observers.find((each) => each === via)
  if (key === undefined)
    throw new ByzgroveError('bad-option', `${via} is neither a replica nor an observer of ${group}.`)
  return [key]
}

export async function prove<Value>(
  connection: Connection,
  table: TableDescription,
  key: Key,
  options: CallOptions & ProofOptions,
): Promise<Proven<Value>> {
  const encoded = encodeKey(key)
  const partition = connection.layout.partitioner.ownerOfKey(table.class ?? encoded)
  const stored = storedKey(table.name, encoded)
  const nodes = new Set(nodesOf(connection, partition, options.via))
  const least = options.stale
    ? 0
    : ((await askGroup(connection, partition, RESERVED.checkpoint, NO_BYTES, options)) as number)
  const what = `A proof from ${partition}`
  return inquire(connection, options, {
    what,
    ask(number, ticks) {
      const node = [...nodes][Math.floor(ticks / TURN_TICKS) % nodes.size]!
      connection.send([node], { kind: 'ask-proof', number, key: stored })
    },
    hear(from, answer) {
      const strike = (code: string, problem: string): undefined => {
        if (nodes.delete(from) && nodes.size === 0) throw new ByzgroveError(code, `${what} ${problem}.`)
      }
      if (answer.kind === 'declined' && answer.code === 'not-authorized')
        return strike(answer.code, 'needs the role observer')
      if (answer.kind === 'declined' && options.stale)
        return strike('no-checkpoint', 'needs a checkpoint, and there is none yet')
      const committee = connection.committeeOf(partition)
      if (answer.kind !== 'proof' || answer.checkpoint.position < least || answer.epoch !== committee.epoch)
        return undefined
      const { checkpoint, proof } = answer
      const roots =
        isStable(committee, connection.keyring, checkpoint) &&
        tryDecode(summaryCodec, checkpoint.summary)?.roots
      const proven = roots && verifyProof(roots, stored, proof)
      if (!proven) return strike('bad-proof', 'does not check out')
      const value = proven.value && (decodeValue(proven.value) as Value)
      return { value, exists: proven.value !== undefined, partition, position: checkpoint.position }
    },
  })
}

export async function readStale(
  connection: Connection,
  operation: Operation,
  values: unknown[],
  options: CallOptions,
): Promise<Stale<unknown>> {
  const { name } = operation
  const model = reduceModel.name
  let route = routeCall(connection, operation, model, encodeValue(values, 'args', connection.valueForm))
  // One node's word that a read has missed proves nothing, and so could be repeated without end.
  for (let tries = 0; tries < MOST_TRIES && route.readOnly && route.destinations.length === 1; tries++) {
    const { answer, message } = await peek(
      connection,
      route.entry,
      { name, args: route.args, model },
      options,
    )
    if (answer.kind === 'value')
      return { stale: true, value: decodeValue(answer.value), position: message.position, time: message.time }
    const next =
      answer.kind === 'failure' && nextTry(connection, { operation, model, args: route.args }, answer.failure)
    if (!next || next.kind === 'later') throw errorOf(answer, { hint: message.reply.hint, request: route })
    route = next.route
  }
  throw new ByzgroveError(
    'not-a-read',
    `${name} does more than read one partition, so no single node can answer it.`,
  )
}

function peek(
  connection: Connection,
  group: string,
  call: CallMessage,
  options: CallOptions,
): Promise<{ answer: Answer; message: MessageOf<'peeked'> }> {
  const nodes = nodesOf(connection, group)
  return inquire(connection, options, {
    what: call.name,
    ask(number, ticks) {
      if (ticks % TURN_TICKS > 0) return
      const node = nodes[(number + ticks / TURN_TICKS) % nodes.length]!
      connection.send([node], { kind: 'peek', number, call })
    },
    hear(from, message) {
      if (message.kind !== 'peeked' || !nodes.includes(from)) return undefined
      const answer = tryDecode(answerCodec, message.reply.answer)
      return answer && { answer, message }
    },
  })
}
