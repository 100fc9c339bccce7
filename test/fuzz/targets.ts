/**
 * Every decoder that sees a peer's, a client's, a disk's or a user's bytes. The property tests and
 * `npm run fuzz` both work from this list.
 *
 * `check(bytes)` says whether the bytes were accepted, and throws on anything but a value or the
 * decoder's documented refusal. `sample(random)` gives bytes that it accepts.
 */
import assert from 'node:assert/strict'
import * as bft from '../../bft/index.js'
import * as byzcast from '../../byzcast/index.js'
import { formatJson } from '../../cli/json.js'
import {
  decode,
  decodeValue,
  encode,
  encodeValue,
  toHex,
  tryDecode,
  tryDecodeStart,
  unlessMalformed,
} from '../../codec/index.js'
import { ConfigError, formatKeyFile, parseClusterFile, parseKeyFile } from '../../config/index.js'
import { openRecord, sealRecord } from '../../crypto/index.js'
import { FrameReader, MESSAGE_PREFIX_BYTES } from '../../net/framing.js'
import { encodeKey } from '../../partitions/index.js'
import { allow, claimsCodec, normalizeClaims } from '../../partitions/routing/claims.js'
import { claimsWith, inEnvelope, openEnvelope } from '../../partitions/routing/envelope.js'
import { claimsOfGuess, guessCodec, isWellFormed, nextGuess } from '../../partitions/routing/guess.js'
import { CLUSTER_FILES } from './cluster-files.js'
import { consensusTargets } from './consensus-targets.js'
import { sampleOf, sampleValue, several } from './samples.js'
import { stateTargets } from './state-targets.js'
import * as hello from '../../net/hello.js'
import * as transfer from '../../state/transfer-messages.js'
import * as directory from '../../machine/directory.js'
import * as models from '../../response-models/index.js'
import * as wire from '../../wire/index.js'

const FRAME_LIMIT = 4096

const assertSame = (again, bytes) =>
  assert.equal(toHex(again), toHex(bytes), 'accepted bytes encode as they came')

/** A decoder that throws `MalformedError`, and accepts only what its encoder writes. */
const canonical = (read, write, sample) => ({
  sample,
  check(bytes) {
    const decoded = unlessMalformed(() => ({ value: read(bytes) }))
    if (decoded) assertSame(write(decoded.value), bytes)
    return decoded !== undefined
  },
})

/** Each codec that these modules export, so that a new message is covered without a line here. */
const codecs = Object.entries({ bft, byzcast, directory, hello, models, transfer, wire }).flatMap(
  ([module, exported]) =>
    Object.entries(exported)
      .filter(([name]) => name.endsWith('Codec'))
      .map(([name, codec]) => [
        `${module}-${name.slice(0, -'Codec'.length).replace(/[A-Z]/g, '-$&').toLowerCase()}`,
        canonical(
          (bytes) => decode(codec, bytes),
          (value) => encode(codec, value),
          (random) => sampleOf(codec, random),
        ),
      ]),
)

const userFile = (parse, sample) => ({
  sample: (random) => Buffer.from(sample(random)),
  check(bytes) {
    try {
      parse(bytes, 'file')
      return true
    } catch (error) {
      if (error instanceof ConfigError) return false
      throw error
    }
  },
})

function framed(frame) {
  const prefix = Buffer.alloc(MESSAGE_PREFIX_BYTES)
  prefix.writeUIntBE(frame.length, 0, MESSAGE_PREFIX_BYTES)
  return Buffer.concat([prefix, frame])
}

function readFrames(bytes, pieceBytes) {
  const frames = []
  const reader = new FrameReader(MESSAGE_PREFIX_BYTES, FRAME_LIMIT, (frame) => frames.push(framed(frame)))
  let open = true
  for (let at = 0; open && at < bytes.length; at += pieceBytes) {
    open = reader.push(bytes, at, Math.min(bytes.length, at + pieceBytes))
    assert(reader.heldBytes <= 4 * bytes.length, 'memory follows the bytes that have arrived')
  }
  return { open, read: Buffer.concat(frames) }
}

export const targets = {
  ...Object.fromEntries(codecs),
  ...consensusTargets,
  ...stateTargets,

  value: canonical(
    decodeValue,
    (value) => {
      JSON.parse(formatJson(value))
      return encodeValue(value, 'value', 'exact')
    },
    (random) => encodeValue(sampleValue(random)),
  ),

  /** Whatever a client has guessed, the guess that follows from it can be sent and is accepted. */
  envelope: {
    sample(random) {
      const claims = () =>
        several(random, () => {
          const from = encodeKey([random.pick(['a', 'b', 7]), random.below(300)])
          return { from, to: random.pick([undefined, `${from}\xff`]), write: random.chance(0.5) }
        })
      const guess = { tries: random.below(20), sure: claims(), likely: claims() }
      return inEnvelope({ guess, idempotencyKey: random.pick([undefined, 'once']) }, encodeValue([]))
    },
    check(bytes) {
      const { envelope } = openEnvelope(bytes)
      if (!envelope) return false
      encode(claimsCodec, claimsWith(envelope, [], 'caller'))
      if (!envelope.guess) return true
      const miss = { from: encodeKey(['a', 1]), to: undefined, write: true, isSure: true, wasMissed: true }
      const next = decode(guessCodec, encode(guessCodec, nextGuess(envelope.guess, [miss])))
      assert(isWellFormed(next) && allow(normalizeClaims(claimsOfGuess(next)), miss, true))
      return true
    },
  },

  parcel: canonical(
    (bytes) => [tryDecodeStart(byzcast.parcelHeaderCodec, bytes), ...byzcast.itemsOf(bytes)],
    ([header, ...items]) =>
      Buffer.concat([
        encode(byzcast.parcelHeaderCodec, header),
        ...items.map((item) => encode(byzcast.itemCodec, item)),
      ]),
    (random) =>
      Buffer.concat([
        sampleOf(byzcast.parcelHeaderCodec, random),
        ...several(random, () => sampleOf(byzcast.itemCodec, random)),
      ]),
  ),

  'stored-entries': canonical(byzcast.decodeEntries, byzcast.encodeEntries, (random) =>
    byzcast.encodeEntries(several(random, () => ['key', random.pick([undefined, random.bytes(4)])])),
  ),

  'sealed-record': {
    sample: (random) => sealRecord(bft.voteCodec, decode(bft.voteCodec, sampleOf(bft.voteCodec, random))),
    check(bytes) {
      const value = openRecord(bft.voteCodec, bytes)
      if (value) assertSame(sealRecord(bft.voteCodec, value), bytes)
      return value !== undefined
    },
  },

  framing: {
    sample: (random) => Buffer.concat(several(random, () => framed(random.bytes(random.below(20))))),
    check(bytes) {
      const whole = readFrames(bytes, bytes.length)
      assertSame(whole.read, bytes.subarray(0, whole.read.length))
      for (const pieceBytes of [1, 7]) assert.deepEqual(readFrames(bytes, pieceBytes), whole)
      return whole.open
    },
  },

  'hello-mismatch': {
    sample: (random) => sampleOf(hello.helloCodec, random),
    check(bytes) {
      const theirs = tryDecode(hello.helloCodec, bytes)
      const refusal = theirs && hello.findMismatch({ east: 'ours' }, theirs)
      if (refusal) assert.match(refusal.reason, /^east is \P{C}*$/u)
      return theirs !== undefined
    },
  },

  'cluster-file': userFile(parseClusterFile, (random) => random.pick(CLUSTER_FILES)),
  'key-file': userFile(parseKeyFile, (random) => formatKeyFile(random.bytes(32))),
}
