import { expect, test } from 'vitest'
import { declareFirstBoot, mayVote } from '../../bft/index.js'
import { Metadata } from '../../replica/ordering/metadata.js'
import { SimulatedDisk } from '../../sim/world/disk.js'
import { Random } from '../../sim/world/random.js'

test.each([
  ['torn by a crash leaves', (record) => record.subarray(0, record.length - 5), true],
  [
    'damaged takes away',
    (record) => record.map((byte, at) => (at === record.length - 5 ? ~byte : byte)),
    false,
  ],
])("a handover's record that is %s the right to vote", (_what, spoil, isVoter) => {
  const disk = new SimulatedDisk('log', new Random(1), (task) => task())
  declareFirstBoot(disk)
  const checkpoint = { position: 8, summary: new Uint8Array(40), signatures: [] }
  new Metadata(disk).keepHandover(
    { membership: { epoch: 1, f: 0, replicas: [], since: 8 }, checkpoint },
    () => {},
  )
  const [key] = disk.keys('handover/', 'handover/~', 1)
  disk.put(key, spoil(disk.get(key)))
  expect([new Metadata(disk).latestHandover(), mayVote(disk)]).toEqual([undefined, isVoter])
})
