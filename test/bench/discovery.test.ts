import { expect, test } from 'vitest'
import { settingsOf, troubleOf } from '../../bench/index.js'
import { measure } from '../../bench/measure.js'
import { withSimulatedTestbed } from '../../bench/testbeds/simulated.js'
import { clusterFileOf } from '../../bench/trees.js'
import type { CallRequest } from '../../client/call.js'
import { openEnvelope } from '../../partitions/index.js'

const ALONE = { f: 0, keys: 40, clients: 1, warmUpSeconds: 0, durationSeconds: 0.1 }
const QUIET = { label: 'run', progress: () => {} }

test.each([
  ['single', 0, { bank: 1, 'bank-discovered': 1, 'bank-idempotent': 1, 'unique-index': 2 }],
  ['two-level-auxiliary', 100, { bank: 3, 'bank-discovered': 3, 'bank-idempotent': 3, 'unique-index': 4 }],
])(
  'on %s, each form orders a fixed number of commands, in a second run too',
  (tree, multiPercent, expected) => {
    const settings = (workload: string) => settingsOf({ ...ALONE, tree, multiPercent, workload }, true)
    const shape = settings('unique-index')
    return withSimulatedTestbed(clusterFileOf(shape, false), shape, async (testbed) => {
      for (const [workload, ordered] of [...Object.entries(expected), ...Object.entries(expected)]) {
        const result = await measure(testbed, settings(workload), QUIET)
        expect([troubleOf(result), result.orderedPerCall], workload).toEqual([[], ordered])
      }
    })
  },
)

test('each idempotent transfer has a key of its own, and rows that the index lacks are found', () => {
  const settings = (workload: string) => settingsOf({ ...ALONE, workload }, true)
  const shape = settings('unique-index')
  return withSimulatedTestbed(clusterFileOf(shape, false), shape, async (testbed) => {
    const keys: (string | undefined)[] = []
    const watched: typeof testbed = {
      ...testbed,
      withClients: (count, use) =>
        testbed.withClients(count, ([real]) => {
          const submit = (request: CallRequest): void => {
            if (request.name === 'transfer') keys.push(openEnvelope(request.args).envelope?.idempotencyKey)
            if (request.name === 'register') testbed.after(5, () => request.resolve(undefined))
            else real.submit(request)
          }
          return use([Object.create(real, { submit: { value: submit } })])
        }),
    }
    await measure(watched, settings('bank-idempotent'), QUIET)
    expect(keys.length).toBeGreaterThan(10)
    expect(new Set(keys.filter(Boolean)).size).toBe(keys.length)
    expect((await measure(watched, shape, QUIET)).problems).toEqual([
      expect.stringMatching(/does not lead to/),
    ])
  })
})
