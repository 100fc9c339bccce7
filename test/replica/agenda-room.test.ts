import { expect, test } from 'vitest'
import { application, callOut, command, context, effect, followUp, schedule } from '../../partitions/index.js'
import { codeOf, Counters, HUB, startCluster, times, TWO_GROUPS } from './support.js'

const slow = effect('slow', async (text: string) => text.length, { timeoutMs: 600_000 })

@application({ name: 'counters', version: 1, effects: [slow] })
class Busy extends Counters {
  @command({ writes: (id) => [id], callsOut: true })
  arm(id: string, inMs: number, how: string, ...args: unknown[]) {
    schedule(id, context().now + inMs, this[how], args)
  }

  @command({ writes: (keys) => keys, callsOut: true })
  send(keys: string[], length: number): void {
    for (const key of keys) this.add(key)
    return callOut(slow, 'x'.repeat(length), this.sent)
  }

  @command({ roles: [] })
  sent() {}

  @command({ writes: (keys) => keys, callsOut: true })
  note(_keys: string[]) {}

  @command({ writes: (key) => [key], callsOut: true })
  sendMany(key: string, count: number) {
    while (count-- > 0) followUp(this.send, [[key], 1])
  }

  @command({ writes: (key) => [key], callsOut: true })
  addSoon(key: string) {
    followUp(this.addFound, [key])
  }

  @command({ discover: true, roles: [] })
  addFound(key: string) {
    this.add(key)
  }
}

/** No effect ever answers. */
function start(tree?: object) {
  const cluster = startCluster(Busy, { tree })
  cluster.world.outside = () => () => {}
  return cluster
}

async function expectOthersToRun({ call, simulation }) {
  await Promise.all([call.arm('bell', 100, 'add', 'bell'), call.addSoon('book')])
  await simulation.advance(1000)
  expect([await call.get('bell'), await call.get('book')]).toEqual([1, 1])
}

test('calls that wait for a partition that is down hold up no timer, and no second try', async () => {
  const cluster = start(TWO_GROUPS)
  cluster.simulation.crash('west')
  for (let n = 0; n < 300; n++) void codeOf(cluster.call.send([`a${n}`, `z${n}`], 1))
  await cluster.simulation.advance(1000)
  await expectOthersToRun(cluster)
})

test('nor do thousands of slow effects', async () => {
  const cluster = start()
  await Promise.all(times(280, () => cluster.call.sendMany('ann', 32)))
  await cluster.until('all have begun', () => cluster.reportOf('main-1').tasks === 280 * 32)
  await expectOthersToRun(cluster)
})

test('timers that start large effects leave room for calls', async () => {
  const { call, simulation } = start()
  await Promise.all(times(360, (n) => call.arm(`a${n}`, n < 60 ? 1000 : 2000, 'send', ['ann'], 250_000)))
  await simulation.advance(3000)
  expect(await codeOf(call.note(['bob']))).toBe('ok')
  expect(await call.get('ann')).toBeGreaterThan(60)
})

test('so do those that enter at another group', async () => {
  const { call, simulation } = start(HUB)
  await Promise.all(times(300, (n) => call.arm(`a${n}`, 1000 + 10 * n, 'send', ['ann', 'zoe'], 250_000)))
  await simulation.advance(5000)
  expect(await codeOf(call.note(['bob', 'yan']))).toBe('ok')
  expect(await call.get('zoe')).toBeGreaterThan(60)
})
