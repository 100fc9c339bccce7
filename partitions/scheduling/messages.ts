/**
 * What passes between a scheduler and its workers. Messages are bytes because a structured clone of a
 * value would copy the whole buffer that the value is a view of.
 */
import {
  binary,
  bool,
  bytes,
  type Codec,
  type Infer,
  list,
  optional,
  struct,
  text,
  uint,
  union,
} from '../../codec/index.js'
import { extensionCodec } from '../execution/extension.js'
import type { Entry, Invocation, Outcome } from '../execution/invocation.js'
import { failureCodec } from '../failure.js'
import { claimsCodec } from '../routing/claims.js'

/** Both ends are this process, and each bounds what it sends. */
const ANY = Number.MAX_SAFE_INTEGER
const key = binary(ANY)
const name = text(ANY)
const view = bytes(ANY)

const float: Codec<number> = {
  write: (writer, value) => writer.float(value),
  read: (reader) => reader.float(),
}

/** For bytes that outlive the message, and must not keep all of it alive. */
const copied: Codec<Uint8Array> = {
  write: (writer, value) => writer.bytes(value),
  read: (reader) => Buffer.from(reader.bytes(ANY)),
}

function pair<V>(value: Codec<V>): Codec<readonly [string, V]> {
  return {
    write(writer, entry) {
      key.write(writer, entry[0])
      value.write(writer, entry[1])
    },
    read: (reader) => [key.read(reader), value.read(reader)],
  }
}

export type Change = readonly [string, Uint8Array | undefined]

const changes: Codec<readonly Change[]> = list(pair(optional(copied)), ANY)
const entries: Codec<readonly Entry[]> = list(pair(view), ANY)

const invocation = struct({
  version: uint,
  name,
  args: view,
  claims: claimsCodec,
  now: float,
  seed: key,
  caller: struct({ key: name, name: optional(name), roles: list(name, ANY) }),
  partition: name,
  depth: optional(uint),
  maxSteps: optional(float),
  valueForm: optional(name),
  hasDataModel: optional(bool),
  extension: optional(extensionCodec),
}) as Codec<Invocation>

const hint = optional(name)

const outcome: Codec<Outcome> = {
  write(writer, value) {
    bool.write(writer, value.ok)
    bool.write(writer, value.usedContext)
    changes.write(writer, [...value.writes])
    if (value.ok) copied.write(writer, value.result)
    else {
      failureCodec.write(writer, value.failure)
      hint.write(writer, value.failure.hint)
    }
  },
  read(reader) {
    const ok = bool.read(reader)
    const usedContext = bool.read(reader)
    const writes = new Map(changes.read(reader))
    if (ok) return { ok, result: copied.read(reader), writes, usedContext }
    const { code, message, detail } = failureCodec.read(reader)
    const failure = { code, message, detail: Buffer.from(detail) }
    const text = hint.read(reader)
    return { ok, failure: text === undefined ? failure : { ...failure, hint: text }, writes, usedContext }
  },
}

/** What has happened to a worker's mirror since the last message: first `reset`, then `changes`. */
const update = struct({ reset: bool, changes })

const assignment = struct({
  invocation,
  /** The values of single keys, so that the worker need not ask. */
  shipped: changes,
  /** For a cross-partition body, all that it can see. */
  values: optional(entries),
})

export const toWorkerCodec = union({
  batch: { update, assignments: list(assignment, ANY) },
  /** Everything from `from` up to `to`, which is the first or last part of what was asked for. If `keep`, changes to it will follow. */
  page: { update, entries, from: key, to: key, keep: bool },
})

export const fromWorkerCodec = union({
  ready: {},
  /** One for each assignment of the oldest unanswered batch. */
  results: { results: list(struct({ outcome, elapsedMs: float }), ANY) },
  fetch: { from: key, to: key, limit: uint, reverse: bool },
  fault: { reason: name },
})

export type MirrorUpdate = Infer<typeof update>
export type Assignment = Infer<typeof assignment>
export type ToWorker = Infer<typeof toWorkerCodec>
export type FromWorker = Infer<typeof fromWorkerCodec>
export type PageMessage = Extract<ToWorker, { kind: 'page' }>
export type FetchMessage = Extract<FromWorker, { kind: 'fetch' }>
