import { expect, test } from 'vitest'
import { z } from 'zod'
import { ByzgroveError } from '../../base/index.js'
import { asyncBodies, explained, missingArguments } from '../../cli/advice.js'
import { ReplicaHint } from '../../client/index.js'
import { defineApplication, defineCommand } from '../../index.js'
import { applicationOf } from '../../partitions/index.js'

const source = defineApplication({
  name: 'shop',
  version: 1,
  commands: {
    add: defineCommand({}, (a: number, b: number, c = 0) => a + b + c),
    checked: defineCommand({ args: [z.number().optional()] }, (a?: number) => a),
    slow: defineCommand({}, async () => {}),
  },
})
const application = applicationOf(source)

test('an async body is named before it is ever called', () => {
  const bundle = { path: 'shop.ts', code: '', api: 'authoring' } as const
  expect(asyncBodies({ application, source, bundle })).toEqual([
    expect.stringMatching(/^shop.ts: slow is async/),
  ])
})

test('missing arguments are pointed out, unless a default or a schema covers them', () => {
  const [add, checked] = application.operations.values()
  expect(missingArguments(add, 1)).toMatch(/add has 2 parameters and was given 1/)
  expect(missingArguments(add, 2)).toBeUndefined()
  expect(missingArguments(checked, 0)).toBeUndefined()
})

test("a body's throw is told without its stack", () => {
  const frames = ['JSON.parse (<anonymous>)', 'Shop.add (bundle:shop.ts:86:21)', 'file:///chunk.js:1:1']
  const cause = new ReplicaHint(['No\n  good', ...frames].join('\n    at '))
  expect(explained(new ByzgroveError('application-error', 'add threw.', { cause })).message).toBe(
    'application-error: add threw. One replica reports, in Shop.add: No good',
  )
})
