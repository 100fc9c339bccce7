import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { format, resolveConfig } from 'prettier'
import { expect, test } from 'vitest'
import { clusterJsonSchema, drawTree } from '../../config/index.js'
import { parse } from './samples.js'

const inProject = (name) => fileURLToPath(new URL(`../../${name}`, import.meta.url))
const manual = readFileSync(inProject('docs/configuration.md'), 'utf8')

test('cluster.schema.json matches the source (`npx vitest run test/config -u` rewrites it)', async () => {
  const filepath = inProject('cluster.schema.json')
  const text = JSON.stringify(clusterJsonSchema(), null, 2)
  await expect(await format(text, { ...(await resolveConfig(filepath)), filepath })).toMatchFileSnapshot(
    filepath,
  )
})

test('the manual names every field', () => {
  const fields = new Set()
  JSON.stringify(clusterJsonSchema(), (name, value) => {
    if (name === 'properties') for (const field of Object.keys(value)) fields.add(field)
    return value
  })
  expect(fields.size).toBeGreaterThan(25)
  expect([...fields].filter((field) => !manual.includes(`\`${field}\``))).toEqual([])
})

test("the manual's examples are valid, and the first is drawn as shown", () => {
  const examples = [...manual.matchAll(/```yaml\n(.*?)```/gs)].map(([, text]) => parse(text))
  expect(examples.flatMap(({ warnings }) => warnings)).toEqual([])
  expect(manual).toContain(drawTree(examples[0].file))
})
