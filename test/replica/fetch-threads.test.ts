import { expect, test } from 'vitest'
import { application, command, prefix, table } from '../../partitions/index.js'
import { HUB, startCluster, times } from './support.js'
import { withBodiesOf } from './timed-threads.js'

@application({ name: 'history', version: 1 })
class History {
  rows = table<string>('rows')

  @command({ writes: (key) => [key] })
  put(key, length: number) {
    this.rows.set(key, 'x'.repeat(length))
  }

  @command({ reads: () => ['ann', prefix('zoe')] })
  first() {
    return [...this.rows.entries(prefix('zoe'), { limit: 1 })].length
  }
}

const DEEP = {
  hub: { auxiliary: true, children: { east: {}, west: { from: 'm', children: { far: { from: 'z' } } } } },
}

// The range is over 64 KiB, so it is first sent as a gap. One replica is still busy when the others have been asked again.
test.each([
  ['a leaf', HUB, 'yves', false],
  ['a leaf, for a snapshot', HUB, ['zoe', 9], true],
  ['a group in the middle', DEEP, 'yves', false],
])(
  'a slow replica of %s reports each round with the shares of that round',
  async (_name, tree, between, bySnapshot) => {
    let slowMs = 0
    const prepare = withBodiesOf(({ id }) => (id === 'west-3' ? slowMs : 0))
    const { call, client, simulation, ledger, drop, world } = startCluster(History, { tree, prepare })
    await Promise.all(times(4, (n) => call.put(['zoe', n], 30_000)))
    const reader = bySnapshot ? await client.snapshot() : client.with({ fastReads: false })
    await simulation.advance(1000)
    slowMs = 1500
    await call.put('yan', 1)
    const heal = drop((message, from) => message.kind === 'parcel' && from.id.startsWith('west'))
    const read = reader.call.first()
    await simulation.advance(30)
    await call.put(between, 1)
    heal()
    expect(await read).toBe(1)
    expect(ledger.fetches).toBeGreaterThan(0)
    await simulation.advance(5000)
    expect(ledger.violation).toBeUndefined()
    expect(world.host('west-3').replica).toBeDefined()
  },
)
