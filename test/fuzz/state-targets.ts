/** Targets for stored state. Digests are made to match, so that the bytes reach the decoders behind them. */
import assert from 'node:assert/strict'
import { ByzgroveError } from '../../base/index.js'
import { bytes, encode, list, Slab } from '../../codec/index.js'
import { digestOf } from '../../crypto/index.js'
import { SimulatedDisk } from '../../sim/world/disk.js'
import { Random } from '../../sim/world/random.js'
import { StateStore, verifyProof } from '../../state/index.js'
import { EMPTY_LANES, encodeRoots, makeRoot, ROOTS_LIMIT } from '../../state/lanes.js'
import { EntryRun, PIECE_BYTES, REFERENCE_BYTES } from '../../state/node.js'
import { requestCodec } from '../../state/transfer-messages.js'
import { several } from './samples.js'

const KEY = 'k3'
const proofCodec = list(bytes(PIECE_BYTES), 2)
const referenceTo = (record) => Buffer.concat([Uint8Array.of(0, 0, 0, 0, 0, 1), digestOf(record)])
const rootsOver = (node) => encodeRoots(EMPTY_LANES.map(() => makeRoot(referenceTo(node), 2)))

function nodeOf(level, entries) {
  const run = new EntryRun()
  for (const [key, hasPieces, payload] of entries) run.add(key, hasPieces, payload)
  return run.toNode(level, 0, run.count, new Slab())
}

const leaf = nodeOf(0, [[KEY, false, Buffer.from('value')]])
const branch = nodeOf(1, [[KEY, false, referenceTo(leaf)]])

function openStore(records = {}) {
  const disk = new SimulatedDisk('disk', new Random(0), () => {})
  for (const [key, record] of Object.entries(records)) disk.put(key, record)
  return new StateStore({ disk, defer: () => {}, firstLane: 0, onDamage: assert.fail })
}

export const stateTargets = {
  'state-node': {
    sample: (random) =>
      nodeOf(
        0,
        several(random, (_, index) =>
          index === 1
            ? ['k1', true, random.bytes(4 + REFERENCE_BYTES)]
            : [`k${index}`, false, random.bytes(3)],
        ),
      ),
    check: (node) => verifyProof(rootsOver(node), KEY, encode(proofCodec, [node])) !== undefined,
  },

  'state-proof': {
    sample: () => encode(proofCodec, [branch, leaf]),
    check(proof) {
      const shown = verifyProof(rootsOver(branch), KEY, proof)
      if (shown) assert.deepEqual(Buffer.from(proof), encode(proofCodec, [branch, leaf]))
      return shown !== undefined
    },
  },

  'state-serving': {
    sample: (random) =>
      encode(requestCodec, { position: 1, records: several(random, (_, lane) => ({ lane, id: 1 })) }),
    check: (request) => openStore({ 'n0:000000000001': leaf }).serve('peer', request) !== undefined,
  },

  'state-manifest': {
    sample: (random) => Buffer.from([1, 1, 8, ...random.bytes(ROOTS_LIMIT), 2, 0, 0]),
    check(body) {
      const record = Buffer.concat([body, digestOf(body)])
      try {
        const { saved, damage } = openStore({ 'manifest-0': record, 'manifest-1': record })
        assert.notEqual(saved === undefined, damage === undefined)
        return saved !== undefined
      } catch (error) {
        if (error instanceof ByzgroveError && error.code === 'data-format') return false
        throw error
      }
    },
  },
}
