import { expect, test } from 'vitest'
import { toHex } from '../../codec/index.js'
import { createKeyring, lastingStatement, MAX_REPLICAS } from '../../crypto/index.js'
import { committeeOf } from './committees.js'

const keyrings = Array.from({ length: MAX_REPLICAS }, (_, at) => createKeyring(new Uint8Array(32).fill(at)))
const keys = keyrings.map(({ publicKey }) => publicKey)
const SCOPE = { cluster: 'c', incarnation: 'i', group: 'g' }
const SUBJECT = Uint8Array.of(0xab)
const sized = (n, f, change = {}) => committeeOf(keys.slice(0, n), f, { ...SCOPE, epoch: 1, ...change })

test('a quorum is the smallest set of which any two share a correct member (failure 3)', () => {
  for (let n = 1; n <= MAX_REPLICAS; n++) {
    for (let f = 0; 3 * f < n; f++) {
      const { quorum, weakQuorum } = sized(n, f)
      expect(2 * quorum - n).toBeGreaterThan(f)
      expect(2 * (quorum - 1) - n).toBeLessThanOrEqual(f)
      expect(quorum).toBeLessThanOrEqual(n - f)
      expect(weakQuorum).toBe(f + 1)
    }
  }
})

test('a committee needs 3f + 1 distinct members', () => {
  expect(() => sized(3, 1)).toThrow(/3f\+1 distinct/)
  expect(() => committeeOf([...keys.slice(0, 3), keys[0]], 1)).toThrow(/3f\+1 distinct/)
})

test.each([
  ['quorum', [0, 1, 2], true],
  ['quorum', [3, 1, 0, 2], true],
  ['quorum', [0, 1], false],
  ['quorum', [0, 1, 1], false],
  ['quorum', [0, 1, 2, 2], false],
  ['quorum', [0, 1, 4], false],
  ['quorum', [0, 1, 2, 4], false],
  ['weakQuorum', [0, 3], true],
  ['weakQuorum', [3], false],
  ['weakQuorum', [3, 3], false],
  ['weakQuorum', [], false],
])('of four members, a %s by %j certifies: %s (failure 2)', (need, signers, expected) => {
  const signatures = signers.map((signer) => ({ signer, signature: keyrings[signer].sign(SUBJECT) }))
  expect(sized(4, 1).certifies(keyrings[0], need, SUBJECT, signatures)).toBe(expected)
})

test("one member's signature does not count for another", () => {
  const signatures = [0, 1, 2].map((signer) => ({ signer, signature: keyrings[0].sign(SUBJECT) }))
  expect(sized(4, 1).certifies(keyrings[0], 'quorum', SUBJECT, signatures)).toBe(false)
})

test('every part of a statement changes its bytes (failure 1)', () => {
  const scopes = [
    {},
    { cluster: 'x' },
    { incarnation: 'x' },
    { group: 'x' },
    { cluster: 'ci', incarnation: '' },
  ]
  const committee = sized(4, 1)
  const statements = [
    ...[...scopes, { epoch: 2 }].map((change) => sized(4, 1, change).statement('commit', 2, 3, SUBJECT)),
    committee.statement('prepare', 2, 3, SUBJECT),
    committee.statement('commit', 3, 3, SUBJECT),
    committee.statement('commit', 2, 2, SUBJECT),
    committee.statement('commit', 3, 2, SUBJECT),
    committee.statement('commit', 2, 3, Uint8Array.of(0)),
    ...scopes.map((change) => lastingStatement({ ...SCOPE, ...change }, 'commit', SUBJECT)),
    lastingStatement(SCOPE, 'request', SUBJECT),
    lastingStatement(SCOPE, 'commit', Uint8Array.of(0)),
  ]
  expect(new Set(statements.map(toHex)).size).toBe(statements.length)
})

test('the signed bytes are pinned, since stored certificates rest on them', () => {
  const textOf = (bytes) => Buffer.from(bytes).toString('latin1')
  expect(textOf(sized(4, 1).statement('commit', 2, 300, SUBJECT))).toBe(
    '\x0abyzgrove/1\x01c\x01i\x01g\x01\x06commit\x02\xac\x02\x01\xab',
  )
  expect(textOf(lastingStatement(SCOPE, 'request', SUBJECT))).toBe(
    '\x12byzgrove/1/lasting\x01c\x01i\x01g\x07request\x01\xab',
  )
})
