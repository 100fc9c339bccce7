import { simulate } from 'byzgrove/testing'
import { expect, test } from 'vitest'
import KeyValue from './key-value.js'

const cluster = `${import.meta.dirname}/cluster.yaml`

async function filled() {
  const store = (await simulate(KeyValue, { cluster })).client()
  // Two keys at each level of the tree: root, middle, leaf.
  await store.call.putMany(
    Object.entries({ a: 'red', b: 'blue', i: 'green', j: 'green', r: 'red', s: 'grey' }),
  )
  return store
}

test('a value that was put is got', async () => {
  const store = await filled()
  await store.call.put('s', 'white')
  expect([await store.call.get('s'), await store.call.get('t')]).toEqual(['white', undefined])
})

test('a range that spans partitions comes in parts under B, and whole under C', async () => {
  const store = await filled()
  expect(await store.concat.between('b', 'j')).toEqual([
    { partition: 'root', result: [['b', 'blue']] },
    { partition: 'middle', result: [['i', 'green']] },
  ])
  expect((await store.call.between('b', 's')).map(([key]) => key)).toEqual(['b', 'i', 'j', 'r'])
})

test('a value held at the top and at the bottom of three levels is found, under B and C', async () => {
  const store = await filled()
  const holders = (await store.concat.duplicates()).filter(({ result }) => result.has('red'))
  expect(holders.map(({ partition }) => partition)).toEqual(['root', 'leaf'])
  expect(await store.call.duplicates()).toEqual(['red'])
})
