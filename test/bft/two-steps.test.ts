/** Deciding on the prepares of all. Each weakening of `models/agreement.pml` has its script here. */
import { describe, expect, test } from 'vitest'
import { MAX_MESSAGE_BYTES } from '../../base/index.js'
import {
  attestationStatement,
  consensusMessageCodec,
  longestTwoStepWindow,
  MAX_SUMMARY_BYTES,
  provesDecision,
  provesFault,
} from '../../bft/index.js'
import { encode } from '../../codec/index.js'
import { digestOf, thresholdsOf } from '../../crypto/index.js'
import { names, range, simulateGroup } from './group.js'

/** Its members take the log's time to be the present, as they would after any batch. */
function twoSteps(options = {}) {
  const group = simulateGroup({ twoSteps: true, interval: 64, ...options })
  for (const { consensus } of group.members) consensus.agreement.decidedTime = group.nowMs
  return group
}

const eventsOf = (group, event) =>
  group.members.flatMap(({ events }) => events).filter((each) => each === event)

/** A group that has seen a unanimous batch, and so holds its commits back. */
function hopeful(options = {}) {
  const group = twoSteps(options)
  group.submit('first')
  group.packets = []
  return group
}

/** A faulty member's word, sent to the primary of `view`. */
function attest(group, signer, view, accepted, prepared = []) {
  const to = view % group.members.length
  const ballots = accepted.map(([view, body, position = 1]) => ({ view, position, digest: digestOf(body) }))
  const attestation = { accepted: ballots, stable: 0, prepared: [] }
  const signature = group.members[signer].keyring.sign(
    attestationStatement(group.committee, view, attestation),
  )
  group.inject(signer, to, {
    kind: 'view-change',
    view,
    attestation,
    signature,
    stable: undefined,
    prepared,
  })
}

/** Has these members leave for a view, with the faulty one's wish to make a quorum. */
function leaveFor(group, view, among) {
  for (const from of range(4)) group.inject(from, among, group.status({ wish: view }))
}

/** The faulty member prepares and commits whatever the primary of `view` has prepared at position 1. */
function goAlong(group, faulty, view, to) {
  const { digest } = group
    .sent({ kind: ['prepare', 'propose'], view, position: 1 })
    .find((vote) => vote.digest)
  const body = group.bodies.find((each) => Buffer.from(digestOf(each)).equals(digest))
  for (const phase of ['prepare', 'commit'])
    group.inject(faulty, to, group.vote(faulty, phase, body, { view }))
}

describe('the normal case', () => {
  test('a unanimous batch takes each member one sync, one signature and one vote', () => {
    const group = hopeful()
    const counts = group.members.map(({ disk, keyring }) => {
      const count = { syncs: 0, signatures: 0 }
      const [sync, sign] = [disk.sync.bind(disk), keyring.sign.bind(keyring)]
      disk.sync = (done) => (count.syncs++, sync(done))
      keyring.sign = (statement) => (count.signatures++, sign(statement))
      return count
    })
    group.submit(names(10))
    group.expectLogs(['first', ...names(10)])
    expect(counts).toEqual(range(4).map(() => ({ syncs: 10, signatures: 10 })))
    expect(group.packets.map(({ kind }) => kind).sort()).toEqual([
      ...Array(90).fill('prepare'),
      ...Array(30).fill('propose'),
    ])
  })

  test('when a backup dies, one batch waits for a moment and the rest do not wait', () => {
    const group = hopeful()
    group.members[3].crash()
    group.submit('x')
    expect(group.logs()[0]).toEqual(['first'])
    group.run(1)
    group.submit(names(5))
    group.expectLogs(['first', 'x', ...names(5)])
  })

  test('a member whose prepares come late is not waited for again', () => {
    const group = hopeful()
    group.delay({ kind: 'prepare', from: 3 }, 1)
    group.drop({ kind: 'commit', from: 3 })
    group.submit('x')
    group.run(1)
    group.submit('y')
    group.expectLogs(['first', 'x', 'y'])
  })

  test('a member that misses a prepare is helped by those that had it', () => {
    const group = hopeful()
    group.drop({ kind: 'prepare', from: 3, to: 0 })
    group.drop({ kind: ['decided', 'status'] })
    group.submit('x')
    group.run(1)
    group.drop({ kind: 'commit', position: 3 })
    group.submit('y')
    group.expectLogs(['first', 'x', 'y'])
    expect(group.sent({ kind: 'commit', from: [1, 2, 3] })).toEqual([])
    for (let repeat = 0; repeat < 3; repeat++) group.inject(0, 1, group.sent({ kind: 'commit' })[0].message)
    expect(group.sent({ kind: 'decision', from: 1 })).toHaveLength(2)
  })

  test('prepares from all but one decide nothing, whether they come singly or as a certificate', () => {
    const group = twoSteps()
    const body = group.body(['x'])
    group.members[0].crash()
    group.drop({ kind: 'commit' })
    group.inject(0, [1, 2], group.proposal(0, body))
    for (const signers of [
      [0, 1, 2],
      [0, 1, 2, 2],
    ]) {
      const certificate = group.certificate(signers, 'prepare', body)
      group.inject(0, 1, { kind: 'decision', certificate })
      group.inject(0, 3, { kind: 'decided', certificate, body })
    }
    group.inject(3, 1, { ...group.vote(0, 'prepare', body) })
    group.expectLogs([])
  })

  test('a member counts its own prepare only once it is on disk', () => {
    const group = twoSteps()
    group.members[3].stallDisk()
    group.drop({ kind: 'commit' })
    group.submit('x')
    expect(group.members[3].consensus.decided).toBe(0)
    group.members[3].resumeDisk()
    group.settle()
    group.expectLogs(['x'])
  })

  test('what a member has accepted may have been decided, until a view does not carry it', () => {
    const group = twoSteps()
    group.drop({ kind: 'propose', to: [1, 2] })
    group.submit('x', { to: [0] })
    group.members[3].restart()
    expect(group.members[3].consensus.highestBacked).toBe(1)
    group.members[0].crash()
    group.forceViewChange()
    expect(group.members[3].consensus.highestBacked).toBe(0)
  })

  test('a batch decided in two steps outlasts a loss of power everywhere', () => {
    const group = hopeful()
    group.submit('x')
    for (const member of group.members) member.crash()
    for (const member of group.members.slice(1)) member.start()
    group.submit('y')
    group.runUntil(() => group.logs().every((log) => log.length === 3), 60)
    group.expectLogs(['first', 'x', 'y'])
  })

  test.each([11_000, -11_000])(
    'a batch that moves the time by %i ms takes three steps, and so does the first of a life',
    (leapMs) => {
      const group = simulateGroup({ twoSteps: true })
      group.submit(['a', 'b', 'c'])
      group.nowMs += leapMs
      group.submit(['d', 'e', 'f'])
      const committed = new Set(group.sent({ kind: 'commit' }).map(({ position }) => position))
      // The batch after each is unanimous, but nobody has yet had reason to hold a commit back.
      expect([[...committed], eventsOf(group, 'decided-unanimously').length]).toEqual([[1, 2, 4, 5], 16])
    },
  )

  test('one plain prepare among firm ones makes a certificate, and no decision', () => {
    const group = twoSteps()
    group.members[3].restart()
    group.drop({ kind: 'commit' })
    group.drop({ kind: 'prepare', from: 2, to: 1 })
    group.submit('x')
    group.expectLogs([])
    group.heal()
    group.members[0].crash()
    group.forceViewChange()
    group.expectLogs(['x'])
    expect(eventsOf(group, 'view-carried-prepared')).toHaveLength(3)
  })

  test('two prepares for one position are evidence', () => {
    const group = twoSteps()
    for (const entry of ['x', 'y']) group.inject(0, 1, group.proposal(0, group.body([entry])))
    const { evidence, keyring } = group.members[1]
    expect(provesFault(group.committee, keyring, evidence[0])).toBe(true)
  })
})

describe('where only three steps decide', () => {
  test('the prepares of all prove nothing', () => {
    const group = simulateGroup()
    const certificate = group.certificate([0, 1, 2, 3], 'prepare', group.body(['x']))
    expect(provesDecision(group.committee, group.members[0].keyring, certificate)).toBe(false)
    group.drop({ kind: 'commit' })
    group.submit('x')
    group.expectLogs([])
  })

  test('firm prepares are junk, and so no evidence', () => {
    const group = simulateGroup()
    for (const entry of ['x', 'y'])
      group.inject(0, 1, { ...group.vote(0, 'firm-prepare', group.body([entry])), kind: 'prepare' })
    expect(group.members[1].evidence).toEqual([])
  })

  test('an attestation with accepted ballots is junk, as it is to release 0.1.0', () => {
    const group = simulateGroup()
    group.members[0].crash()
    group.drop({ kind: 'view-change', from: 3 })
    group.forceViewChange()
    attest(group, 0, 1, [])
    expect(group.sent({ kind: 'new-view' })).toEqual([])
  })
})

describe('a change of view', () => {
  /** The faulty member takes no part but by script. */
  function withFaulty(faulty) {
    const group = twoSteps({ timeoutTicks: 20 })
    group.members[faulty].crash()
    const [x, y] = (group.bodies = [group.body(['x']), group.body(['y'])])
    group.drop({ kind: ['decided', 'decision', 'status'] })
    const firstOf = (places) => places.map((place) => group.members[place].log[0])
    return { group, x, y, firstOf }
  }

  test('carries a batch that one member decided, though no other was prepared', () => {
    const { group, x, firstOf } = withFaulty(0)
    group.drop({ kind: 'prepare', view: 0, to: [1, 2] })
    group.inject(0, [1, 2, 3], group.proposal(0, x))
    group.isolate(3)
    leaveFor(group, 1, [1, 2])
    attest(group, 0, 1, [])
    expect(eventsOf(group, 'view-carried-accepted')).toHaveLength(2)
    goAlong(group, 0, 1, [1, 2])
    expect(firstOf([1, 2, 3])).toEqual(['x', 'x', 'x'])
  })

  test('prefers a certificate to what f + 1 accepted in its view', () => {
    const { group, x, y, firstOf } = withFaulty(0)
    group.drop({ kind: 'commit', view: 0, to: [1, 2] })
    group.inject(0, [2, 3], group.proposal(0, x))
    group.inject(0, 1, group.proposal(0, y))
    group.inject(0, 3, group.vote(0, 'commit', x))
    group.isolate(3)
    leaveFor(group, 1, [1, 2])
    attest(group, 0, 1, [[0, y]])
    group.run(4)
    goAlong(group, 0, 1, [1, 2])
    group.run(4)
    expect(firstOf([1, 2, 3])).toEqual(['x', 'x', 'x'])
  })

  test('takes the view that f + 1 reach, and not that of one liar', () => {
    const { group, x, y, firstOf } = withFaulty(0)
    group.drop({ kind: 'commit', view: 0, to: [1, 2] })
    group.inject(0, [2, 3], group.proposal(0, x))
    group.inject(0, 1, group.proposal(0, y))
    group.inject(0, 3, group.vote(0, 'commit', x))
    group.isolate(3)
    leaveFor(group, 2, [1, 2])
    attest(group, 0, 2, [[1, y]])
    group.run(4)
    goAlong(group, 0, 2, [1, 2])
    group.run(4)
    expect(firstOf([1, 2, 3])).toEqual(['x', 'x', 'x'])
  })

  test.each([
    ['alone', (y) => [[1, y]]],
    [
      'twice',
      (y) => [
        [1, y],
        [1, y],
      ],
    ],
  ])('does not go by what one liar names %s', (_how, lies) => {
    const { group, x, y, firstOf } = withFaulty(0)
    group.drop({ kind: 'commit', view: 0, to: [1, 2] })
    group.inject(0, [1, 2, 3], group.proposal(0, x))
    group.isolate(3)
    leaveFor(group, 2, [1, 2])
    attest(group, 0, 2, lies(y))
    group.run(1)
    attest(group, 0, 2, [])
    expect(group.sent({ kind: 'new-view' }).length).toBeGreaterThan(0)
    expect(eventsOf(group, 'view-carried-accepted')).toEqual([])
    expect(firstOf([3])).toEqual(['x'])
  })

  test('carries a batch that f + 1 last accepted in different views', () => {
    const { group, x, firstOf } = withFaulty(0)
    group.drop({ kind: 'prepare', to: [1, 2], view: [0, 1] })
    group.inject(0, [1, 2, 3], group.proposal(0, x))
    group.isolate(3)
    group.drop({ kind: 'new-view', view: 1 })
    leaveFor(group, 1, [1, 2])
    attest(group, 0, 1, [])
    group.run(1)
    leaveFor(group, 2, [1, 2])
    attest(group, 0, 2, [])
    const [{ justification }] = group.sent({ kind: 'new-view', view: 2 })
    expect(
      justification.attestations
        .flatMap(({ attestation }) => attestation.accepted.map(({ view }) => view))
        .sort(),
    ).toEqual([0, 1])
    expect(eventsOf(group, 'view-carried-accepted')).toHaveLength(3)
    goAlong(group, 0, 2, [1, 2])
    expect(firstOf([1, 2, 3])).toEqual(['x', 'x', 'x'])
  })

  test.each([
    ['says nothing', () => []],
    ['names it in that view', (body) => [[0, body]]],
  ])('prefers what f + 1 accepted to a certificate from an earlier view, if a liar %s', (_what, lies) => {
    const { group, x, firstOf } = withFaulty(0)
    // Only member 2 is prepared for x in view 0, and view 1 begins without it.
    group.drop({ kind: 'prepare', view: 0, to: [1, 3] })
    group.inject(0, [2, 3], group.proposal(0, x))
    group.drop({ kind: 'view-change', view: 1, from: 2 })
    leaveFor(group, 1, [1, 2, 3])
    attest(group, 0, 1, [])
    // All accept y there, and only member 3 learns of it.
    group.drop({ kind: 'prepare', view: 1, to: [1, 2] })
    group.submit('y', { to: [1] })
    const [{ body }] = group.sent({ kind: 'propose', view: 1 })
    group.bodies.push(body)
    group.inject(0, 3, group.vote(0, 'prepare', body, { view: 1 }))
    group.drop({ kind: 'prepare', view: 1 })
    group.isolate(3)
    expect(firstOf([1, 2, 3])).toEqual([undefined, undefined, 'y'])
    group.run(1)
    leaveFor(group, 2, [1, 2])
    attest(group, 0, 2, lies(body))
    const [{ justification }] = group.sent({ kind: 'new-view', view: 2 })
    expect(justification.prepared.map(({ view }) => view)).toEqual([0])
    goAlong(group, 0, 2, [1, 2])
    group.run(4)
    expect(firstOf([1, 2, 3])).toEqual(['y', 'y', 'y'])
  })

  test('votes for a batch that has no certificate only once it has the body', () => {
    const { group, x, firstOf } = withFaulty(0)
    group.inject(0, 2, group.proposal(0, x))
    group.drop({ kind: 'view-change', from: 3 })
    group.delay({ kind: 'body' }, 6)
    leaveFor(group, 1, [1, 2, 3])
    attest(group, 0, 1, [[0, x]])
    group.run(3)
    expect(new Set(group.sent({ kind: 'prepare', view: 1 }).map(({ from }) => from))).toEqual(new Set([2]))
    group.run(8)
    expect(firstOf([1, 2, 3])).toEqual(['x', 'x', 'x'])
  })

  test('finds a body though no correct member that attests to it has it', () => {
    const group = twoSteps({ timeoutTicks: 1000 })
    const x = group.body(['x'])
    group.members[0].crash()
    // After a restart their prepares are plain, and only the faulty primary collects them.
    for (const place of [2, 3]) group.members[place].restart()
    group.drop({ kind: ['prepare', 'status', 'new-view'] })
    group.drop({ kind: 'view-change', from: 3 })
    group.inject(0, [2, 3], group.proposal(0, x))
    leaveFor(group, 1, [1, 2, 3])
    attest(group, 0, 1, [], [group.certificate([0, 2, 3], 'prepare', x)])
    group.run(1)
    leaveFor(group, 2, [1, 2, 3])
    attest(group, 0, 2, [[1, x]])
    group.heal()
    group.runUntil(() => group.logs().every((log) => log.includes('x')), 40)
    expect(eventsOf(group, 'view-carried-accepted')).toHaveLength(3)
  })

  const YEAR_MS = 365 * 86_400_000

  test.each([
    ['a wrong clock and a liar', [0]],
    ['two wrong clocks', [0, 2]],
  ])('carries no far time on the word of %s', (_whom, wrong) => {
    const group = twoSteps({ timeoutTicks: 20 })
    for (const place of wrong) group.members[place].skewMs = YEAR_MS
    group.members[3].crash()
    group.submit('x')
    const [{ body }] = group.sent({ kind: 'propose' })
    if (wrong.length === 1) group.drop({ kind: 'view-change', from: 2 })
    for (const member of group.members) member.skewMs = 0
    leaveFor(group, 1, [0, 1, 2])
    if (wrong.length === 1) attest(group, 3, 1, [[0, body]])
    group.run(5)
    group.expectLogs(['x'])
    expect(group.members[1].batches[0].time).toBeLessThanOrEqual(group.nowMs)
  })

  test.each([
    [1, [2]],
    [2, [2, 3, 4]],
    [5, [2, 3, 4, 5, 6, 7]],
  ])('is not undone by many batches that a deposed primary showed to few, at f = %i', (f, shownTo) => {
    const group = twoSteps({ f, timeoutTicks: 20 })
    const faulty = [0, ...range(f - 1).map((at) => 3 * f - at)]
    for (const place of faulty) group.members[place].crash()
    const ballots = range(32).map((at) => [0, group.body([`junk${at}`]), at + 1])
    for (const [, body, position] of ballots) group.inject(0, shownTo, group.proposal(0, body, { position }))
    for (const place of faulty) attest(group, place, 1, ballots)
    group.submit('x')
    group.runUntil(() => group.logs().every((log) => log.includes('x')), 60)
    expect(group.views()[0]).toBe(1)
  })

  test("takes only a quorum's signatures from a certificate, and no padded attestation", () => {
    const { group, x } = withFaulty(0)
    group.isolate(3)
    leaveFor(group, 1, [1, 2])
    const offer = (padding) => {
      const attestation = { accepted: [], stable: 0, prepared: [...padding, { position: 1, view: 0 }] }
      const signature = group.members[0].keyring.sign(attestationStatement(group.committee, 1, attestation))
      const prepared = [group.certificate([0, 1, 2, 3], 'prepare', x)]
      group.inject(0, 1, {
        kind: 'view-change',
        view: 1,
        attestation,
        signature,
        stable: undefined,
        prepared,
      })
      group.run(1)
      return group.sent({ kind: 'new-view' })[0]?.justification.prepared[0].signatures.length
    }
    expect([offer([{ position: 0, view: 0 }]), offer([])]).toEqual([undefined, 3])
  })

  test.each([4, 5, 7, 10, 31, 64])('of %i members fits one message at the longest window', (size) => {
    const { quorum } = thresholdsOf(size, Math.floor((size - 1) / 3))
    const [signature, digest, view] = [new Uint8Array(64), new Uint8Array(32), 2 ** 20]
    const signatures = range(quorum).map((signer) => ({ signer, signature }))
    const ballots = range(Math.min(16_384, longestTwoStepWindow(quorum))).map((at) => ({
      view,
      position: 2 ** 40 + at,
      digest,
    }))
    const attestation = { accepted: ballots, stable: 2 ** 40, prepared: ballots }
    const justification = {
      attestations: signatures.map((signed) => ({ ...signed, attestation })),
      stable: { position: 2 ** 40, summary: new Uint8Array(MAX_SUMMARY_BYTES), signatures },
      prepared: ballots.map((ballot) => ({ ...ballot, signatures })),
    }
    const { length } = encode(consensusMessageCodec, { kind: 'new-view', view, justification, signature })
    expect(length).toBeLessThan(MAX_MESSAGE_BYTES - 1024)
  })
})
