import { expect, test } from 'vitest'
import { application, callOut, command, context, effect, followUp, schedule } from '../../partitions/index.js'
import { codeOf, Counters, settingsOf, startCluster, times } from './support.js'

const slow = effect('slow', async (text: string) => text.length, { timeoutMs: 600_000 })
const LARGE = 'x'.repeat(250_000)

@application({ name: 'counters', version: 1, effects: [slow] })
class Reports extends Counters {
  @command({ writes: (id) => [id], callsOut: true })
  arm(id: string, atMs: number, how: string, args: unknown[], everyMs?: number) {
    schedule(id, atMs, this[how], args, { everyMs })
  }

  @command({ writes: (id) => [id], callsOut: true })
  delay(id: string, atMs: number, how: string) {
    followUp(this[how], [id], { delayMs: Math.max(0, atMs - context().now) })
  }

  /** Its arguments are small, and it leaves a large task that needs room itself. */
  @command({ writes: (key) => [key], callsOut: true })
  build(_key: string) {
    followUp(this.deliver, [LARGE])
  }

  @command({ writes: () => ['delivered'], callsOut: true })
  deliver(_text: string) {
    this.add('delivered')
  }

  @command({ writes: () => ['ticks'], roles: [] })
  tick(_text: string) {
    this.add('ticks')
  }

  @command({ callsOut: true })
  send(): void {
    return callOut(slow, LARGE, this.sent)
  }

  @command({ roles: [] })
  sent() {}

  @command({ discover: true, roles: [] })
  addFound(key: string) {
    this.add(key)
  }
}

test('timers and delayed follow-ups that overfill their room all end, and later ones run', async () => {
  const { call, simulation, until, reportOf } = startCluster(Reports)
  const atMs = (await call.time()) + 2000
  await Promise.all(
    times(160, (n) => [
      call.arm(`a${n}`, atMs, 'build', [`a${n}`]),
      call.delay(`b${n}`, atMs, 'build'),
    ]).flat(),
  )
  await call.arm('bell', atMs + 100, 'add', ['bell'])
  await simulation.advance(2500)
  await until('no task is left', () => reportOf('main-1').tasks === 0, 5000)
  expect([await call.get('delivered'), await call.get('bell')]).toEqual([320, 1])
})

test('calls that overfilled theirs at level 1 end once the level is raised', async () => {
  const cluster = startCluster(Reports, { level: 1 })
  const { call, simulation, until, reportOf } = cluster
  await call.add('open')
  await Promise.all(times(320, (n) => call.build(`a${n}`)))
  await simulation.advance(300)
  expect([await call.get('delivered'), await codeOf(call.build('b'))]).toEqual([0, 'overloaded'])
  await cluster.change('main', settingsOf(cluster, 1))
  await until('no task is left', () => reportOf('main-1').tasks === 0, 5000)
  expect([await call.get('delivered'), await codeOf(call.build('b'))]).toEqual([320, 'ok'])
})

test("the effects of timers do not hold up the second try of a call's follow-up", async () => {
  const { call, simulation, world } = startCluster(Reports)
  world.outside = () => () => {}
  const atMs = (await call.time()) + 500
  await Promise.all(times(70, (n) => call.arm(`a${n}`, atMs, 'send', [])))
  await simulation.advance(1000)
  await call.delay('book', 0, 'addFound')
  await simulation.advance(1000)
  expect(await call.get('book')).toBe(1)
})

test('a delayed follow-up gets its turn among timers that always fill the room', async () => {
  const { call, simulation, fillLog } = startCluster(Reports)
  const atMs = (await call.time()) + 2000
  await Promise.all(times(140, (n) => call.arm(`t${n}`, atMs, 'tick', [LARGE], 1)))
  await call.delay('book', atMs + 5, 'add')
  await simulation.advance(atMs + 5 - (await call.time()))
  await fillLog(3)
  expect(await call.get('book')).toBe(1)
  expect(await call.get('ticks')).toBeGreaterThan(140)
})
