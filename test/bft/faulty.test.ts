/** A member is made faulty by stopping it and signing with its key. */
import { describe, expect, test } from 'vitest'
import {
  attestationStatement,
  checkpointStatement,
  consensusMessageCodec,
  justificationStatement,
  LOOKAHEAD_BATCHES,
  provesFault,
} from '../../bft/index.js'
import { decode, encode } from '../../codec/index.js'
import { committeeOf } from '../crypto/committees.js'
import { range, simulateGroup } from './group.js'

const HUGE = Number.MAX_SAFE_INTEGER

function withFaulty(places, options) {
  const group = simulateGroup(options)
  for (const place of places) group.members[place].crash()
  return group
}

function attestationOf(group, signer, view, attestation = { stable: 0, prepared: [] }) {
  const signature = group.members[signer].keyring.sign(
    attestationStatement(group.committee, view, attestation),
  )
  return { signer, attestation, signature }
}

function newView(group, view, fields, signer = view % group.members.length) {
  const justification = { stable: undefined, prepared: [], ...fields }
  const signature = group.members[signer].keyring.sign(
    justificationStatement(group.committee, view, justification),
  )
  return { kind: 'new-view', view, justification, signature }
}

function checkpointOf(group, signers, position = 8, summary = Buffer.from('state')) {
  const statement = checkpointStatement(group.committee, position, summary)
  const signatures = signers.map((signer) => ({
    signer,
    signature: group.members[signer].keyring.sign(statement),
  }))
  return { position, summary, signatures }
}

describe('a signature is worthless when moved (failure 1)', () => {
  const elsewhere = (group, change) => ({
    committee: committeeOf(group.committee.keys, group.committee.membership.f, change),
  })

  test.each([
    ['phase', () => ({}), 'prepare'],
    ['view', () => ({ view: 1 })],
    ['position', () => ({ position: 2 })],
    ['group', (group) => elsewhere(group, { group: 'other' })],
    ['epoch', (group) => elsewhere(group, { epoch: 1 })],
    ['cluster', (group) => elsewhere(group, { cluster: 'other' })],
    ['incarnation', (group) => elsewhere(group, { incarnation: 'other' })],
  ])('from another %s', (_, where, phase = 'commit') => {
    const group = withFaulty([0, 1, 2])
    const body = group.body(['x'])
    const commit = (signer) => group.vote(signer, 'commit', body)
    group.inject(0, 3, group.proposal(0, body))
    for (const signer of [0, 1, 2]) {
      const { signature } = group.vote(signer, phase, body, where(group))
      group.inject(signer, 3, { ...commit(signer), signature })
    }
    group.expectLogs([])
    for (const signer of [0, 1, 2]) group.inject(signer, 3, commit(signer))
    group.expectLogs(['x'])
  })
})

describe('a repeated signer counts once (failure 2)', () => {
  const attempts = {
    'commit votes'(group, signers) {
      const body = group.body(['x'])
      group.inject(0, 3, group.proposal(0, body))
      for (const signer of signers) group.inject(signer, 3, group.vote(signer, 'commit', body))
      return group.members[3].log.length > 0
    },
    'a commit certificate'(group, signers) {
      const body = group.body(['x'])
      group.inject(0, 3, { kind: 'decided', certificate: group.certificate(signers, 'commit', body), body })
      return group.members[3].log.length > 0
    },
    'a prepare certificate'(group, signers) {
      const attestations = [0, 1, 2].map((signer) => attestationOf(group, signer, 1))
      const prepared = [group.certificate(signers, 'prepare', group.body(['x']))]
      group.inject(1, 3, newView(group, 1, { attestations, prepared }))
      return group.views()[0] === 1
    },
    'checkpoint votes'(group, signers) {
      const { signatures, ...vote } = checkpointOf(group, signers)
      for (const { signer, signature } of signatures) {
        group.inject(signer, 3, { kind: 'checkpoint', ...vote, signature })
      }
      return group.members[3].consensus.stable !== undefined
    },
    'a stable checkpoint'(group, signers) {
      group.inject(0, 3, { kind: 'stable', checkpoint: checkpointOf(group, signers) })
      return group.members[3].consensus.stable !== undefined
    },
    'the attestations of a new view'(group, signers) {
      group.inject(
        1,
        3,
        newView(group, 1, { attestations: signers.map((signer) => attestationOf(group, signer, 1)) }),
      )
      return group.views()[0] === 1
    },
  }

  test.each(Object.keys(attempts))('in %s', (name) => {
    expect(attempts[name](withFaulty([0, 1, 2]), [0, 1, 1])).toBe(false)
    expect(attempts[name](withFaulty([0, 1, 2]), [0, 1, 2])).toBe(true)
  })
})

test.each(range(10).map((index) => index + 4))(
  '%i replicas split in two do not fork, although the faulty ones back both sides (failure 3)',
  (n) => {
    const f = Math.floor((n - 1) / 3)
    const group = withFaulty(range(f), { f, n })
    const correct = range(n).slice(f)
    const sides = [correct.slice(0, correct.length >> 1), correct.slice(correct.length >> 1)]
    group.drop(({ from, to }) => sides[0].includes(from) !== sides[0].includes(to))
    for (const [index, side] of sides.entries()) {
      const body = group.body([`side ${index}`])
      group.inject(0, side, group.proposal(0, body))
      for (const phase of ['prepare', 'commit']) {
        for (const signer of range(f)) group.inject(signer, side, group.vote(signer, phase, body))
      }
    }
    expect(new Set(group.logs().flat()).size).toBeLessThan(2)
    group.heal()
    group.submit('after')
    group.runUntil(() => group.logs().every((log) => log.includes('after')), 200)
    group.expectLogs(group.logs()[0])
  },
)

describe('a primary that tells replicas different things (failure 5)', () => {
  test('two bodies at one position: it is convicted and replaced', () => {
    const group = withFaulty([0])
    group.delay({ kind: 'prepare' }, 1)
    group.inject(0, [1, 2], group.proposal(0, group.body(['x'])))
    group.inject(0, 3, group.proposal(0, group.body(['y'])))
    group.run(6)
    expect(group.views()).toEqual([1, 1, 1])
    group.expectLogs(['x'])
    for (const { evidence, keyring } of group.running) {
      expect(evidence[0].signer).toBe(0)
      expect(provesFault(group.committee, keyring, evidence[0])).toBe(true)
    }
  })

  test('two bodies to one replica: it votes for the first alone', () => {
    const group = withFaulty([0])
    group.inject(0, 1, group.proposal(0, group.body(['x'])))
    group.inject(0, 1, group.proposal(0, group.body(['y'])))
    expect(group.sent({ kind: 'prepare', to: 2 })).toHaveLength(1)
    expect(group.members[1].evidence).toHaveLength(1)
  })

  test('one body at different positions: nothing is decided until it is replaced', () => {
    const group = withFaulty([0])
    group.submit('x')
    for (const position of [1, 2, 3]) {
      group.inject(0, position, group.proposal(0, group.body(['x']), { position }))
    }
    group.expectLogs([])
    group.run(15)
    group.expectLogs(['x'])
  })

  test('a body that is not the one decided is refused', () => {
    const group = withFaulty([0, 1, 2])
    const [body, other] = [group.body(['x']), group.body(['y'])]
    group.inject(0, 3, {
      kind: 'decided',
      certificate: group.certificate([0, 1, 2], 'commit', body),
      body: other,
    })
    for (const signer of [0, 1, 2]) group.inject(signer, 3, group.vote(signer, 'commit', body))
    group.inject(0, 3, { kind: 'body', position: 1, body: other })
    group.inject(0, 3, group.proposal(0, other))
    group.expectLogs([])
    group.inject(1, 3, { kind: 'body', position: 1, body })
    group.expectLogs(['x'])
  })
})

describe('evidence', () => {
  test('two commits by a backup convict it, and the primary stays', () => {
    const group = withFaulty([3])
    for (const entry of ['x', 'y']) group.inject(3, [0, 1, 2], group.vote(3, 'commit', group.body([entry])))
    expect(group.members[1].evidence).toMatchObject([{ signer: 3, commit: true }])
    expect(group.views()).toEqual([0, 0, 0])
  })

  test('nothing but two signed votes for one view and position proves a fault', () => {
    const group = simulateGroup()
    const [x, y] = [group.body(['x']), group.body(['y'])]
    const first = group.vote(0, 'prepare', x)
    const proves = (second) =>
      provesFault(group.committee, group.members[1].keyring, { signer: 0, commit: false, first, second })
    expect(proves(group.vote(0, 'prepare', y))).toBe(true)
    expect(proves(first)).toBe(false)
    expect(proves(group.vote(0, 'prepare', y, { view: 4 }))).toBe(false)
    expect(proves(group.vote(0, 'prepare', y, { position: 2 }))).toBe(false)
    expect(proves(group.vote(0, 'commit', y))).toBe(false)
    expect(proves(group.vote(1, 'prepare', y))).toBe(false)
  })

  test("it is found when the primary's vote came ahead of its proposal", () => {
    const group = withFaulty([0])
    for (const place of [1, 2]) {
      const body = group.body([`for ${place}`])
      group.inject(0, place, group.vote(0, 'prepare', body))
      group.inject(0, place, group.proposal(0, body))
    }
    expect(group.members[2].evidence).toMatchObject([{ signer: 0 }])
  })

  test('an accomplice cannot hide it by disagreeing first', () => {
    const group = withFaulty([0, 6], { f: 2 })
    group.inject(0, 1, group.proposal(0, group.body(['x'])))
    group.inject(6, 1, group.vote(6, 'prepare', group.body(['decoy'])))
    group.inject(0, 2, group.proposal(0, group.body(['y'])))
    expect(group.members[2].evidence).toMatchObject([{ signer: 0 }])
  })
})

describe('a new view is refused', () => {
  const attested = { stable: 0, prepared: [{ position: 1, view: 1 }] }
  const sound = (group) => ({
    attestations: [
      attestationOf(group, 0, 2, attested),
      attestationOf(group, 1, 2),
      attestationOf(group, 2, 2),
    ],
    prepared: [group.certificate([0, 1, 2], 'prepare', group.body(['x']), { view: 1 })],
  })
  const prepared = (group, where) => group.certificate([0, 1, 2], 'prepare', group.body(['y']), where)
  const third = (group, attestation) => ({
    attestations: [...sound(group).attestations.slice(0, 2), attestation],
  })

  test.each([
    ['drops a claimed batch', () => ({ prepared: [] })],
    ['puts an older batch in its place', (group) => ({ prepared: [prepared(group, { view: 0 })] })],
    ['holds a batch from its own view', (group) => ({ prepared: [prepared(group, { view: 2 })] })],
    [
      'reaches past the window',
      (group) => ({ prepared: [...sound(group).prepared, prepared(group, { position: 33 })] }),
    ],
    [
      'skips ahead on an unproved checkpoint',
      (group) => ({ stable: checkpointOf(group, [2]), prepared: [] }),
    ],
    [
      'ignores a claimed checkpoint',
      (group) => third(group, attestationOf(group, 2, 2, { stable: 8, prepared: [] })),
    ],
    ['reuses an attestation from another view', (group) => third(group, attestationOf(group, 2, 1))],
    ['is not signed by its primary', () => ({}), 1],
  ])('if it %s', (_, flaw, signer = 2) => {
    const group = withFaulty([0, 1, 2])
    group.inject(2, 3, newView(group, 2, { ...sound(group), ...flaw(group) }, signer))
    expect(group.views()).toEqual([0])
    group.inject(1, 3, newView(group, 2, sound(group)))
    expect(group.views()).toEqual([2])
  })

  test('and its primary cannot propose over what it carried', () => {
    const group = withFaulty([0, 1, 2])
    const position = LOOKAHEAD_BATCHES
    const carried = [...sound(group).prepared, prepared(group, { position })]
    group.inject(2, 3, newView(group, 2, { ...sound(group), prepared: carried }))
    const votes = group.sent({ kind: 'prepare' }).length
    for (const at of [1, 2, position]) {
      group.inject(2, 3, group.proposal(2, group.body(['z']), { view: 2, position: at }))
    }
    expect(group.sent({ kind: 'prepare' })).toHaveLength(votes)
  })
})

test('a view change that attests what it cannot prove does not spoil the new view', () => {
  const group = withFaulty([0])
  const lie = attestationOf(group, 0, 1, { stable: 0, prepared: [{ position: 1, view: 0 }] })
  const forged = group.certificate([0], 'prepare', group.body(['forged']))
  group.inject(0, 1, { kind: 'view-change', view: 1, ...lie, stable: undefined, prepared: [forged] })
  group.forceViewChange()
  group.submit('x')
  group.expectLogs(['x'])
})

describe('one peer that names enormous views and positions (failure 20)', () => {
  test('moves nothing and opens no slot', () => {
    const group = withFaulty([0])
    const body = group.body(['x'])
    const { signatures, ...checkpoint } = checkpointOf(group, [0], HUGE)
    const messages = [
      group.status({ view: HUGE, wish: HUGE, decided: HUGE, stable: HUGE }),
      group.proposal(0, body, { position: HUGE }),
      group.proposal(0, body, { view: HUGE }),
      group.vote(0, 'prepare', body, { position: HUGE }),
      group.vote(0, 'commit', body, { position: HUGE }),
      { kind: 'checkpoint', ...checkpoint, signature: signatures[0].signature },
      { kind: 'stable', checkpoint: { ...checkpoint, signatures } },
      { kind: 'view-change', view: HUGE, ...attestationOf(group, 0, HUGE), prepared: [] },
      newView(group, HUGE - 3, { attestations: [attestationOf(group, 0, HUGE - 3)] }),
      { kind: 'decided', certificate: group.certificate([0], 'commit', body, { position: HUGE }), body },
      { kind: 'fetch', from: HUGE },
      { kind: 'body', position: HUGE, body },
    ]
    for (const message of messages) group.inject(0, [1, 2, 3], message)
    group.run(30)
    for (const { consensus } of group.running) {
      const { view, decided, stable, sizes } = consensus
      expect({ view, decided, stable, ...sizes }).toEqual({ view: 0, decided: 0, slots: 0, pool: 0 })
    }
  })

  test('cannot excuse a primary by claiming to be ahead', () => {
    const group = withFaulty([0])
    group.inject(0, [1, 2, 3], group.status({ decided: HUGE }))
    group.submit('x')
    group.run(15)
    group.expectLogs(['x'])
  })

  test('cannot make the group order empty batches towards a distant recovery', () => {
    const group = withFaulty([3])
    group.inject(3, [0, 1, 2], group.status({ recoveringTo: HUGE }))
    group.run(30)
    expect(group.members[0].consensus.decided).toBe(0)
  })

  test('gets few answers to a flood of requests', () => {
    const group = withFaulty([3])
    group.submit('x')
    group.packets = []
    for (let count = 0; count < 100; count++) {
      group.inject(3, 0, { kind: 'recover', nonce: new Uint8Array(16) })
      group.inject(3, 0, { kind: 'fetch', from: 1 })
      group.inject(3, 0, group.status())
    }
    expect(group.sent({ to: 3 }).length).toBeLessThan(16)
  })

  test('gets few entries ordered by a flood of forwards, and more in the next tick', () => {
    const group = withFaulty([3])
    const forward = (round) => {
      const entries = range(64).map((index) => Buffer.from(`junk ${round} ${index}`))
      group.inject(3, 0, { kind: 'forward', entries })
    }
    range(10).forEach(forward)
    expect(group.members[1].log).toHaveLength(128)
    group.run(1)
    forward(10)
    expect(group.members[1].log).toHaveLength(192)
  })

  test('cannot pin a large message in memory by forwarding one small entry in it', () => {
    const entries = [Buffer.from('small'), Buffer.alloc(1_000_000)]
    const decoded = decode(consensusMessageCodec, encode(consensusMessageCodec, { kind: 'forward', entries }))
    expect(decoded.entries[0].buffer.byteLength).toBeLessThan(100_000)
  })
})

describe('a proposal gets no vote (failure 21)', () => {
  test.each([
    ['if its body is not a batch', (group) => group.proposal(0, Buffer.from('junk'))],
    ['if its body has bytes left over', (group) => group.proposal(0, Buffer.from([...group.body([]), 0]))],
    ['if another member signed it', (group) => group.proposal(1, group.body(['x']))],
    ['if it comes from a backup', (group) => group.proposal(1, group.body(['x'])), 1],
    ['at position 0', (group) => group.proposal(0, group.body(['x']), { position: 0 })],
    [
      'beyond the lookahead',
      (group) => group.proposal(0, group.body(['x']), { position: LOOKAHEAD_BATCHES + 1 }),
    ],
  ])('%s', (_, make, from = 0) => {
    const group = withFaulty([0, 1], { interval: 64 })
    group.inject(from, 2, make(group))
    expect(group.sent({ kind: 'prepare' })).toEqual([])
  })
})
