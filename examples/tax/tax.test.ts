import { simulate } from 'byzgrove/testing'
import { expect, onTestFinished, test } from 'vitest'
import { serve } from '../serve.js'
import Tax from './tax.js'

const cluster = `${import.meta.dirname}/cluster.yaml`

test('regional records come as they are under B, and checked against the registry under C', async () => {
  const asked = []
  const registry = await serve((_path, taxpayer) => asked.push(taxpayer) && 1000)
  onTestFinished(registry.close)
  process.env.REGISTRY_URL = registry.url
  const tax = (await simulate(Tax, { cluster })).client()
  await tax.call.declare('coast', 'ann', 300)
  await tax.call.declare('plains', 'ann', 500)
  await tax.call.declare('plains', 'zoe', 900)

  expect((await tax.concat.audit('ann')).map(({ result }) => result.sum)).toEqual([300, 500])
  expect(asked).toEqual([])

  expect(await tax.call.audit('ann')).toEqual({ declared: 800, undeclared: 200 })
  expect(asked).toEqual(['ann'])
})
