import { expect, test } from 'vitest'
import { FREE } from '../../sim/world/index.js'
import { SimulatedNetwork } from '../../sim/world/network.js'
import { Processor } from '../../sim/world/processor.js'
import { Random } from '../../sim/world/random.js'
import { Timeline } from '../../sim/world/timeline.js'
import { Counters, startCluster, times } from '../replica/support.js'

function networkOf(bytesPerMs: number) {
  const timeline = new Timeline()
  const network = new SimulatedNetwork(timeline, new Random(1), () => 0)
  const arrivals: string[] = []
  const [a, b] = ['a', 'b', 'c'].map((id) => {
    const deliver = () => arrivals.push(`${id} ${Math.round(timeline.nowMs)}`)
    const endpoint = { id, address: id, group: undefined, deliver, dials: () => true }
    network.attach(endpoint, bytesPerMs)
    return endpoint
  })
  return { timeline, network, arrivals, a, b }
}

test('messages queue on a link, and busy links share the bandwidth of each end', () => {
  const { timeline, network, arrivals, a, b } = networkOf(100)
  network.send(a, 'b', new Uint8Array(1000))
  network.send(a, 'b', new Uint8Array(2000))
  network.send(a, 'c', new Uint8Array(200))
  network.send(b, 'c', new Uint8Array(400))
  timeline.run(100)
  expect(arrivals).toEqual(['c 4', 'c 8', 'b 10', 'b 30'])
})

test('a link drops what its queue has no room for', () => {
  const { timeline, network, arrivals, a } = networkOf(1000)
  const message = new Uint8Array(2 ** 20)
  times(30, () => network.send(a, 'b', message))
  timeline.run(60_000)
  expect(arrivals).toHaveLength(17)
})

test('a thread does one thing at a time, and one sender cannot keep another waiting for long', () => {
  const timeline = new Timeline()
  const processor = new Processor(timeline, 64 * 1024)
  const done: string[] = []
  const work = (name: string) => () => {
    done.push(`${name} ${timeline.nowMs}`)
    processor.charge(10)
  }
  times(4, () => processor.read('flood', 64 * 1024, work('flood')))
  processor.read('other', 100, work('other'))
  processor.run(work('own'))
  timeline.run(100)
  expect(done).toEqual(['flood 0', 'own 10', 'flood 20', 'other 30', 'flood 40', 'flood 50'])
})

test.each([
  ['signMs', 15],
  ['verifyMs', 10],
  ['messageMs', 10],
  ['byteMs', 0.05],
  ['networkBytesPerMs', 10],
  ['diskBytesPerMs', 10],
])('%s adds to the time that a call takes', async (name, cost) => {
  const latencyWith = async (costs) => {
    const { call, simulation } = startCluster(Counters, { costs })
    await call.add('a')
    await simulation.advance(1000)
    const startMs = simulation.elapsedMs
    await call.add('a')
    return simulation.elapsedMs - startMs
  }
  expect(await latencyWith({ ...FREE, [name]: cost })).toBeGreaterThan((await latencyWith(FREE)) + 20)
})
