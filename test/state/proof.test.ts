import { expect, test } from 'vitest'
import { Writer } from '../../codec/index.js'
import { digestOf } from '../../crypto/index.js'
import { verifyProof } from '../../state/index.js'
import { keyOf, Machine, seeded } from './world.js'

const machine = new Machine().fill(0, 4000, 0, 700)
machine.set('empty', new Uint8Array(0))
machine.set('large', Buffer.alloc(1_200_000, 'abcdefg'))
const { roots } = machine.save()
const { store, model } = machine

function expectTruth(key: string, shown: { value: Uint8Array | undefined } | undefined) {
  const value = model.get(key)
  expect(shown).toBeDefined()
  expect(value && shown!.value ? Buffer.compare(shown!.value, value) === 0 : shown!.value === value).toBe(
    true,
  )
}

test('a proof shows a value, or that there is none', () => {
  for (const key of [keyOf(0), keyOf(1234), keyOf(3999), 'empty', 'large', '', 'a', `${keyOf(5)}x`, 'z']) {
    expectTruth(key, verifyProof(roots, key, store.prove(key)))
  }
})

test('proofs and the saved view ignore later writes', () => {
  const ahead = machine.restart().fill(0, 10, 1)
  ahead.hash()
  expectTruth(keyOf(1), verifyProof(roots, keyOf(1), ahead.store.prove(keyOf(1))))
  expectTruth(keyOf(1), { value: ahead.store.savedView().get(keyOf(1)) })
  const later = ahead.save()
  expect(verifyProof(later.roots, keyOf(1), store.prove(keyOf(1)))).toBeUndefined()
})

test('a proof with any byte altered, cut short or padded is rejected', () => {
  const key = keyOf(1234)
  const proof = Uint8Array.from(store.prove(key))
  for (let at = 0; at < proof.length; at++) {
    expect(verifyProof(roots, key, proof.with(at, proof[at] ^ (1 << (at % 8))))).toBeUndefined()
    expect(verifyProof(roots, key, proof.subarray(0, at))).toBeUndefined()
  }
  expect(verifyProof(roots, key, Uint8Array.of(proof[0] + 1, ...proof.subarray(1), 0))).toBeUndefined()
  expect(verifyProof(roots, key, Uint8Array.of(0))).toBeUndefined()
  expect(verifyProof(roots.subarray(1), key, proof)).toBeUndefined()
  const large = Uint8Array.from(store.prove('large'))
  expect(verifyProof(roots, 'large', large.fill(0, -1))).toBeUndefined()
})

test("one key's proof cannot deny another key", () => {
  const proof = store.prove(keyOf(2000))
  let accepted = 0
  for (const key of model.keys()) {
    const shown = verifyProof(roots, key, proof)
    if (shown) expectTruth(key, shown)
    if (shown) accepted++
  }
  expect(accepted).toBeGreaterThan(0)
  expect(accepted).toBeLessThan(10)
})

test('made-up roots over malformed nodes are rejected without a throw', () => {
  const random = seeded(1)
  for (let i = 0; i < 2000; i++) {
    const node = Uint8Array.from({ length: random(12) }, () => [0, 1, 7, 255][random(4)])
    const root = Buffer.concat([Buffer.alloc(6, 1), digestOf(node), Buffer.alloc(6, 2)])
    const proof = new Writer()
    proof.uint(1)
    proof.bytes(node)
    expect(verifyProof(Buffer.concat(Array(9).fill(root)), 'key', proof.finish())?.value).toBeUndefined()
  }
})
