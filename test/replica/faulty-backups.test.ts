/** A backup that plays on the wait for its prepare. Times are simulated. */
import { expect, test } from 'vitest'
import { decodeMessage } from '../../wire/index.js'
import { Counters, startCluster } from './support.js'

/** Given a prepare's receiver and whether commits are being held: its delay. */
const DELAYS = {
  'keeps its prepare back whenever the others wait for it': (_to, areWaiting) => (areWaiting ? Infinity : 0),
  'is a little late whenever they wait': (_to, areWaiting) => (areWaiting ? 3 : 0),
  'prepares for one backup only': (to) => (to === 'main-1' ? 0 : Infinity),
  'prepares for all but the primary': (to) => (to === 'main-0' ? Infinity : 0),
  'does the first for one backup only': (to, areWaiting) => (to === 'main-1' && !areWaiting ? 0 : Infinity),
}

/** The backup sends no answer, commit or decision. */
async function timesWith(delayOf, level: number) {
  const { call, world, ledger } = startCluster(Counters, { delayOf: () => 1, level })
  const host = world.host('main-3')
  const isWaiting = (id: string) => {
    const { wasUnanimous, balanceMs } = world.host(id).replica!.epochs.consensus!['agreement'].unanimity
    return wasUnanimous && balanceMs >= 0
  }
  ledger.forget(host)
  host.interceptor = {
    outgoing(to, bytes) {
      const sent = decodeMessage(bytes)!
      if (sent.kind !== 'consensus' || ['commit', 'decision'].includes(sent.message.kind)) return
      const { id } = world.hosts.find(({ address }) => address === to)!
      const delayMs = sent.message.kind === 'prepare' ? delayOf(id, isWaiting('main-1')) : 0
      if (delayMs < Infinity) host.later(delayMs, () => host.transmit(to, bytes))
    },
  }
  await call.add('a')
  const times: number[] = []
  while (times.length < 200) {
    const startMs = world.timeline.nowMs
    await call.add('a')
    times.push(world.timeline.nowMs - startMs)
  }
  return { meanMs: times.reduce((a, b) => a + b) / times.length, longestMs: Math.max(...times) }
}

test.each(Object.keys(DELAYS))(
  'a backup that %s costs about what a silent one costs in three steps',
  async (name) => {
    const before = await timesWith(() => Infinity, 1)
    const after = await timesWith(DELAYS[name], 2)
    expect(after.meanMs).toBeLessThan(1.1 * before.meanMs)
    expect(after.longestMs).toBeLessThan(2 * before.longestMs)
  },
)
