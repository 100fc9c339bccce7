/** A member is faulty, is wiped and recovers, and then another fails. What the first claimed must not outlast it. */
import { expect, test } from 'vitest'
import {
  attestationStatement,
  CHECKPOINT_VOTES,
  checkpointStatement,
  LEAST_LONGEST_TIMEOUT_TICKS,
} from '../../bft/index.js'
import { names, range, simulateGroup } from './group.js'

const OTHERS = [0, 1, 2]

function cure(group): void {
  group.members[3].wipe()
  group.runUntil(() => group.members[3].consensus.isVoter, 1000)
}

test('failure 36: its wish does not join that of the next faulty member', () => {
  const group = simulateGroup()
  group.inject(3, OTHERS, group.status({ wish: 2 ** 50 }))
  cure(group)
  group.inject(2, [0, 1, 3], group.status({ wish: 2 ** 50 }))
  group.run(5)
  expect(group.views()).toEqual([0, 0, 0, 0])
})

test('failure 36: nor does it at a member that has not heard from it since', () => {
  const group = simulateGroup()
  group.drop({ from: 3, to: 0, kind: 'status' })
  group.inject(3, 0, group.status({ wish: 2 ** 50 }))
  cure(group)
  group.run(LEAST_LONGEST_TIMEOUT_TICKS + 1)
  group.inject(2, [0, 1, 3], group.status({ wish: 2 ** 50 }))
  group.run(5)
  expect(group.views()).toEqual([0, 0, 0, 0])
})

test('failure 36: its change to a far view does not shut out its changes to the next', () => {
  const group = simulateGroup()
  const [view, attestation] = [2 ** 50 + 1, { stable: 0, prepared: [] }]
  const signature = group.members[3].keyring.sign(attestationStatement(group.committee, view, attestation))
  group.inject(3, 1, { kind: 'view-change', view, attestation, signature, stable: undefined, prepared: [] })
  cure(group)
  group.members[0].crash()
  group.submit('a')
  group.runUntil(() => group.logs().every((log) => log.includes('a')), 200)
  expect(group.views()).toEqual([1, 1, 1])
})

test('failure 36: its votes for far checkpoints do not crowd out those that it casts later', () => {
  const group = simulateGroup()
  const summary = new Uint8Array(32)
  for (const position of range(CHECKPOINT_VOTES).map((at) => 2 ** 40 + at)) {
    const signature = group.members[3].keyring.sign(checkpointStatement(group.committee, position, summary))
    group.inject(3, OTHERS, { kind: 'checkpoint', position, summary, signature })
  }
  cure(group)
  group.members[2].crash()
  const before = group.members[0].consensus.stable.position
  group.submit(names(8))
  expect(group.members[0].consensus.stable.position).toBeGreaterThan(before)
})
