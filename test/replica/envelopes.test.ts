/** What a client puts beside its arguments is hostile. */
import { expect, test } from 'vitest'
import { encodeValue } from '../../codec/index.js'
import {
  application,
  cancel,
  command,
  encodeKey,
  inEnvelope,
  KEYS_END,
  LIMITS,
  prefix,
  schedule,
  table,
} from '../../partitions/index.js'
import { HUB, startCluster } from './support.js'

@application({ name: 'guarded', version: 1 })
class Guarded {
  cells = table<number>('cells', { indexes: { value: { key: (value) => value } } })

  @command({ writes: (key) => [key] })
  put(key: string, other = key) {
    this.cells.set(other, 1)
  }

  @command({ reads: (key) => [prefix(key)] })
  own(_key: string) {
    return Array.from(this.cells.entries(), ([key]) => key)
  }

  @command({ discover: true })
  having(value: number) {
    return Array.from(this.cells.by('value', value), ([key]) => key)
  }

  @command({ discover: true })
  putFound(key: string) {
    this.cells.set(key, 1)
  }

  @command({ writes: (id) => [id], callsOut: true })
  arm(id: string) {
    const wasWaiting = cancel(id)
    schedule(id, 8e15, this.put, [id])
    return wasWaiting
  }
}

const ALL = { tries: 0, sure: [{ from: '', to: KEYS_END, write: true }], likely: [] }

function start() {
  const cluster = startCluster(Guarded, { tree: HUB, clients: { other: [] } })
  const { connection } = cluster.world.addClient('other')
  const send = (entry: string, name: string, values: unknown[], envelope: object) =>
    new Promise((resolve) =>
      connection.submit({
        ...{
          name,
          model: 'reduce',
          args: inEnvelope(envelope, encodeValue(values)),
          entry,
          destinations: [entry],
        },
        ...{ readOnly: false, fast: false, timeoutMs: 30_000, signal: undefined, onParts: undefined },
        resolve,
        reject: ({ code }) => resolve(code),
      }),
    )
  return { ...cluster, send }
}

test('wider claims let a body see and do no more than it declares', async () => {
  const { call, send } = start()
  await Promise.all([call.put('ann'), call.put('zoe')])
  expect(await send('hub', 'own', ['ann'], { guess: ALL })).toEqual(['ann'])
  expect(await send('hub', 'put', ['ann', 'bob'], { guess: ALL })).toBe('undeclared-key')
})

test('a guess that claims keys for reading lets no body write them', async () => {
  const { call, send } = start()
  const guess = { ...ALL, sure: [{ ...ALL.sure[0], write: false }] }
  expect([await send('hub', 'putFound', ['ann'], { guess }), await call.own('ann')]).toEqual(['@missed', []])
})

test('a claim on a single entry, within a range, does not hide it from a lookup', async () => {
  const { call, send } = start()
  await Promise.all([call.put('ann'), call.put('zoe')])
  const entry = { from: `${encodeKey(1)}\0${encodeKey('zoe')}`, write: true }
  const guess = { ...ALL, sure: [{ ...ALL.sure[0], write: false }, entry] }
  expect(await send('hub', 'having', [1], { guess })).toEqual(['ann', 'zoe'])
})

test('claims that are malformed or too many, a timer, and the snapshot of another key are refused', async () => {
  const { call, client, send, world } = start()
  const guessOf = (...sure: object[]) => ({
    guess: { ...ALL, sure: sure.map((claim) => ({ write: true, ...claim })) },
  })
  const many = Array.from({ length: LIMITS.guessClaims + 1 }, (_, n) => ({ from: encodeKey(n) }))
  await call.arm('ann')
  const envelopes = [
    guessOf({ from: 'b', to: 'a' }),
    guessOf({ from: '', to: '\xff' }),
    guessOf({ from: '\x06' }),
    guessOf(...many),
    // No bound is long enough for a range to go on after this key.
    guessOf({ from: '', to: KEYS_END, write: false }, { from: '\x02b'.padEnd(LIMITS.keyBytes + 2, 'b') }),
    { timer: { key: encodeKey('ann'), token: '' } },
  ]
  for (const envelope of envelopes)
    expect(await send('east', 'put', ['ann'], envelope)).toBe('invalid-arguments')
  for (const name of ['@reindex', '@timer-failed', '@keep-answer'])
    expect(await send('east', name, ['ann'], {})).toBe('unknown-command')
  await client.snapshot()
  const [id] = world.host('east-1').replica!.applier.machine!['parts'].snapshots.open.keys()
  expect([id > 0, await send('east', 'own', ['ann'], { snapshot: id })]).toEqual([true, 'snapshot-expired'])
  expect(await call.arm('ann')).toBe(true)
})

test('one client key can have only so many wide tries ahead of another', async () => {
  const { call, send, simulation, reportOf } = start()
  simulation.crash('west')
  const tries = Array.from({ length: 200 }, () => send('hub', 'put', ['ann'], { guess: ALL }))
  await simulation.advance(500)
  expect(reportOf('hub-1').unsettled).toBe(64)
  await call.put('bob')
  expect(simulation.elapsedMs).toBeLessThan(6000)
  expect(new Set(await Promise.all(tries))).toEqual(new Set(['overloaded', 'partition-unavailable']))
})
