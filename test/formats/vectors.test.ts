/** These bytes are format 1. If a test here fails, the change breaks peers or stored data. Vectors are only ever added. */
import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { formatJson } from '../../cli/json.js'
import { decode, encode, encodeValue, fromHex, toHex } from '../../codec/index.js'
import { createKeyring, lastingStatement } from '../../crypto/index.js'
import { encodeKey, Partitioner } from '../../partitions/index.js'
import { committeeOf } from '../crypto/committees.js'
import { CODECS } from './codecs.js'

const vectors = JSON.parse(readFileSync(`${import.meta.dirname}/../fixtures/format-1/vectors.json`, 'utf8'))

/** The names of fields and kinds are not in the bytes, but the vectors spell each value with those of format 1. */
const RENAMED = {
  consensus: { claim: 'attestation', claims: 'attestations', plan: 'justification' },
  message: { claim: 'attestation' },
  item: { errand: 'issued' },
  slot: { errand: 'issued' },
  directory: { term: 'membership', terms: 'memberships' },
}

const withTodaysNames = (family, json) =>
  json.replace(/"(\w+)"/g, (quoted, name) =>
    Object.hasOwn(RENAMED[family] ?? {}, name) ? `"${RENAMED[family][name]}"` : quoted,
  )

/** A field that a later level has inserted must read as absent from these bytes. */
const withoutAbsent = (json) => json.replaceAll(/"(extension|isBackground|task|asOf|accepted)":null,/g, '')

test.each(Object.keys(CODECS))('%s reads and writes as in format 1', (name) => {
  expect(vectors[name].length).toBeGreaterThan(0)
  for (const { hex, value } of vectors[name]) {
    const decoded = decode(CODECS[name], fromHex(hex))
    expect(withoutAbsent(formatJson(decoded))).toBe(withTodaysNames(name, value))
    expect(toHex(encode(CODECS[name], decoded))).toBe(hex)
  }
})

test('values, keys and their placement are as in format 1', () => {
  const value = [
    undefined,
    null,
    true,
    -0,
    300,
    -7,
    1.5,
    NaN,
    -(2n ** 70n),
    'é',
    '\ud800',
    Uint8Array.of(1),
    new Date(5),
    { a: new Set([1]) },
    new Map([[1, 2]]),
  ]
  expect(toHex(encodeValue(value))).toMatchInlineSnapshot(
    `"0e0f00010306800000000000000004ac020507063ff80000000000000709094000000000000000000a02c3a90b0200d80c01010d04050f010a016111010401100104010402"`,
  )
  expect(Buffer.from(encodeKey(['a\0é', -1.5, 7]), 'latin1').toString('hex')).toMatchInlineSnapshot(
    `"02610101c3a900014007ffffffffffff01c01c000000000000"`,
  )
  const partitioner = new Partitioner(
    'hash',
    [...'abcde'].map((name) => ({ name })),
  )
  expect(
    ['ann', 'bob', 'cat', 'zoe', 0, 1, 2, 3].map((key) => partitioner.ownerOfKey(encodeKey(key))).join(''),
  ).toMatchInlineSnapshot(`"bbeceace"`)
})

test('signed statements are as in format 1', () => {
  const keyring = createKeyring(new Uint8Array(32))
  const scope = {
    cluster: 'bank',
    incarnation: 'first',
    group: 'east',
    epoch: 2,
  }
  const vote = committeeOf([keyring.publicKey], 0, scope).statement('commit', 3, 300, Uint8Array.of(9))
  expect(toHex(vote)).toMatchInlineSnapshot(
    `"0a62797a67726f76652f310462616e6b05666972737404656173740206636f6d6d697403ac020109"`,
  )
  expect(toHex(keyring.sign(vote))).toMatchInlineSnapshot(
    `"fd74d33eca541e07738dca97d8a732d81fbc2bd37e5ecc3dd61db692530819fd287e2199168779ee5a3ca7ee6fd4539e6d09359bf19544b60592082eb7ca0201"`,
  )
  expect(toHex(lastingStatement(scope, 'request', Uint8Array.of(9)))).toMatchInlineSnapshot(
    `"1262797a67726f76652f312f6c617374696e670462616e6b056669727374046561737407726571756573740109"`,
  )
})
