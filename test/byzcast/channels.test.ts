import { expect, test } from 'vitest'
import { parcelHeaderCodec } from '../../byzcast/index.js'
import { encode, tryDecodeStart } from '../../codec/index.js'
import { entryCodec } from '../../wire/index.js'
import { Counters, HUB, startCluster, times } from '../replica/support.js'

test.each(['withholder', 'report-liar'] as const)(
  'a %s in every group changes neither order nor results (failure 11)',
  async (role) => {
    const { call } = startCluster(Counters, {
      tree: HUB,
      faulty: { 'hub-0': [role], 'east-0': [role], 'west-0': [role] },
    })
    await call.add('ann', 100)
    const totals = await Promise.all(times(12, (n) => (n % 2 ? call.total() : call.addEach(['bob', 'zoe']))))
    await call.move('ann', 'pat', 7)
    expect(totals.filter((_, n) => n % 2)).toEqual([102, 104, 106, 108, 110, 112])
    expect([await call.get('ann'), await call.get('pat'), await call.get('zoe')]).toEqual([93, 7, 6])
  },
)

/** Has east order a parcel from the hub that its correct replicas never collected. */
async function smuggle(signers: number, parcelNumber: number) {
  const cluster = startCluster(Counters, { tree: HUB })
  const { world, simulation, call, drop } = cluster
  const signatures = new Map<number, Uint8Array>()
  let parcel: Uint8Array | undefined
  drop((message, from, to) => {
    if (message.kind !== 'parcel' || to.group !== 'east') return false
    if (tryDecodeStart(parcelHeaderCodec, message.parcel)!.number === parcelNumber) {
      parcel = message.parcel
      signatures.set(Number(from.id.at(-1)), message.signature)
    }
    return true
  })
  for (const key of ['ann', 'bob']) {
    void call.addEach([key, 'zoe']).catch(() => {})
    await simulation.advance(30)
  }
  const proof = [...signatures].slice(0, signers).map(([signer, signature]) => ({ signer, signature }))
  const bytes = encode(entryCodec, {
    kind: 'parcel',
    from: 'hub',
    epoch: 0,
    parcel: parcel!,
    signatures: proof,
  })
  const { consensus } = world.primaryOf('east')!.replica!.epochs
  consensus!.receive((consensus!.primary + 1) % 4, { kind: 'forward', entries: [bytes, bytes] })
  await simulation.advance(100)
  return cluster.reportOf('east-0').channels[0].received
}

test('a parcel counts once, with f + 1 signatures, and only in its turn (failure 11)', async () => {
  expect(await smuggle(2, 1), 'in turn, though ordered twice').toBe(1)
  expect(await smuggle(1, 1), 'with one signature').toBe(0)
  expect(await smuggle(2, 2), 'out of turn').toBe(0)
})

test('a primary that ignores one channel is replaced (failure 15)', async () => {
  const { call, drop, world, simulation } = startCluster(Counters, { tree: HUB })
  await call.addEach(['ann', 'zoe'])
  const censor = world.primaryOf('east')!.id
  drop(
    (message, _from, to) =>
      to.id === censor &&
      (message.kind === 'parcel' || (message.kind === 'consensus' && message.message.kind === 'forward')),
  )
  const startMs = simulation.elapsedMs
  await call.addEach(['ann', 'zoe'])
  expect(simulation.elapsedMs - startMs).toBeLessThan(3000)
  expect(simulation.primaryOf('east')).not.toBe(censor)
})

test('a sender whose acknowledgements were lost gets another, when it sends its parcel again', async () => {
  const { call, drop, simulation, reportOf } = startCluster(Counters, { tree: HUB })
  const mend = drop((message, _from, to) => message.kind === 'ack' && to.group === 'hub')
  await call.addEach(['ann', 'zoe'])
  await simulation.advance(1000)
  const kept = () => reportOf('hub-0').channels.map(({ unacknowledged }) => unacknowledged)
  expect(kept()).toEqual([1, 1])
  mend()
  await simulation.advance(5000)
  expect(kept()).toEqual([0, 0])
})
