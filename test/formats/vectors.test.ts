/** These bytes are format 1. If a test here fails, the change breaks peers or stored data. Vectors are only ever added. */
import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { formatJson } from '../../cli/json.js'
import { decode, encode, encodeValue, fromHex, toHex } from '../../codec/index.js'
import { Committee, createKeyring, lastingStatement } from '../../crypto/index.js'
import { encodeKey, Partitioner } from '../../partitions/index.js'
import { CODECS } from './codecs.js'

const vectors = JSON.parse(readFileSync(`${import.meta.dirname}/../fixtures/format-1/vectors.json`, 'utf8'))

test.each(Object.keys(CODECS))('%s reads and writes as in format 1', (name) => {
  expect(vectors[name].length).toBeGreaterThan(0)
  for (const { hex, value } of vectors[name]) {
    const decoded = decode(CODECS[name], fromHex(hex))
    expect(formatJson(decoded)).toBe(value)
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
  expect(toHex(encodeValue(value))).toMatchInlineSnapshot()
  expect(Buffer.from(encodeKey(['a\0é', -1.5, 7]), 'latin1').toString('hex')).toMatchInlineSnapshot()
  const partitioner = new Partitioner(
    'hash',
    [...'abcde'].map((name) => ({ name })),
  )
  expect(
    ['ann', 'bob', 'cat', 'zoe', 0, 1, 2, 3].map((key) => partitioner.ownerOfKey(encodeKey(key))).join(''),
  ).toMatchInlineSnapshot()
})

test('signed statements are as in format 1', () => {
  const keyring = createKeyring(new Uint8Array(32))
  const scope = {
    cluster: 'bank',
    incarnation: 'first',
    group: 'east',
    epoch: 2,
    f: 0,
    members: [keyring.publicKey],
  }
  const vote = new Committee(scope).statement('commit', 3, 300, Uint8Array.of(9))
  expect(toHex(vote)).toMatchInlineSnapshot()
  expect(toHex(keyring.sign(vote))).toMatchInlineSnapshot()
  expect(toHex(lastingStatement(scope, 'request', Uint8Array.of(9)))).toMatchInlineSnapshot()
})
