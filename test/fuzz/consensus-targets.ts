/** Targets that go past decoding, into the journal and the protocol. */
import assert from 'node:assert/strict'
import {
  Consensus,
  consensusMessageCodec,
  declareFirstBoot,
  Journal,
  ORDERING_LIMITS,
} from '../../bft/index.js'
import { encode, Reader, unlessMalformed } from '../../codec/index.js'
import { sealRecord } from '../../crypto/index.js'
import { SimulatedDisk } from '../../sim/world/disk.js'
import { simulatedKeyring } from '../../sim/world/keyring.js'
import { Random } from '../../sim/world/random.js'
import { committeeOf } from '../crypto/committees.js'
import { sampleOf, several } from './samples.js'

const keyrings = [0, 1, 2, 3].map((place) => simulatedKeyring(`replica ${place}`))
const members = keyrings.map(({ publicKey }) => publicKey)
const committee = committeeOf(members, 1)
const FIRST_FRAME = 'frame/00000000000000/00000000000000'
const SEAL_BYTES = 37
const verbatim = { write: (writer, bytes) => writer.raw(bytes) }

/** Replica 1, to which every signature by the first primary is good, and no other's. */
function startBackup({ isVoter }) {
  const tasks = []
  const defer = (task) => tasks.push(task)
  const disk = new SimulatedDisk('disk', new Random(0), defer)
  if (isVoter) declareFirstBoot(disk)
  const ignore = () => {}
  const consensus = new Consensus({
    committee,
    defer,
    start: 0,
    applied: 0,
    firstPrimary: 0,
    limits: ORDERING_LIMITS,
    checkpointInterval: 8,
    viewTimeoutTicks: 2,
    onDecided: ignore,
    onStable: ignore,
    onEvent: ignore,
    now: () => 0,
    nonce: new Uint8Array(16),
    keyring: { ...keyrings[1], verify: (signer) => signer === members[0] },
    journal: new Journal(disk, 0, defer),
    send: (_, message) => encode(consensusMessageCodec, message),
    onEvidence: ({ signer }) => assert.equal(signer, 0),
  })
  const tick = () => {
    consensus.tick()
    while (tasks.length > 0) tasks.shift()()
  }
  return { consensus, disk, tick }
}

const faultyPrimary = (options) => ({
  sample: (random) => Buffer.concat(several(random, () => sampleOf(consensusMessageCodec, random))),
  check(bytes) {
    const { consensus, tick } = startBackup(options)
    const reader = new Reader(bytes)
    while (reader.remaining > 0) {
      const message = unlessMalformed(() => consensusMessageCodec.read(reader))
      if (!message) return false
      consensus.receive(0, message)
      tick()
      const { view, decided, stable, isVoter } = consensus
      assert.deepEqual(
        { view, decided, stable, isVoter },
        { view: 0, decided: 0, stable: undefined, ...options },
      )
    }
    return true
  },
})

export const consensusTargets = {
  'signed-messages': faultyPrimary({ isVoter: true }),
  'signed-messages-in-recovery': faultyPrimary({ isVoter: false }),

  /** The checksum is made to match, so that the bytes reach the decoder behind it. */
  'journal-frame': {
    sample(random) {
      const { consensus, disk, tick } = startBackup({ isVoter: true })
      for (const position of several(random, () => random.between(1, 9))) {
        const [body, signature] = [Uint8Array.of(0, 1, 1, position), random.bytes(64)]
        consensus.receive(0, { kind: 'propose', view: 0, position, body, signature })
      }
      tick()
      return disk.get(FIRST_FRAME).subarray(SEAL_BYTES)
    },
    check(bytes) {
      const disk = new SimulatedDisk('disk', new Random(0), () => {})
      declareFirstBoot(disk)
      disk.put(FIRST_FRAME, sealRecord(verbatim, bytes))
      const journal = new Journal(disk, 0, () => {})
      journal.open()
      assert.equal(journal.isVoter, journal.damage === undefined)
      return journal.isVoter
    },
  },
}
