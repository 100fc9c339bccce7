// The histories and their verdicts are test data from Porcupine (github.com/anishathalye/porcupine,
// MIT licence), which credits the etcd files to github.com/ahorn/linearizability-checker.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { checkLinearizability, History } from '../../sim/linearizability/index.js'

// Set HISTORIES to a folder of them, with a verdicts.json that maps each file's name to true or false.
const folder = process.env.HISTORIES
const read = (name) => readFileSync(join(folder, name), 'utf8')

const register = {
  initial: () => 'nil',
  step(state, { kind, value }) {
    if (kind === 'read') return { state, output: state }
    if (kind === 'write') return { state: value, output: 'ok' }
    const [from, to] = value.slice(1, -1).split(' ')
    return state === from ? { state: to, output: 'ok' } : { state, output: 'fail' }
  },
}

function registerHistory(text) {
  const history = new History()
  const pending = new Map()
  for (const line of text.trim().split('\n')) {
    const [, client, event, kind, value] = /- (\d+)\s+:(\w+)\s+:(\w+)\s+(.+)$/.exec(line)
    if (event === 'invoke') pending.set(client, history.begin(client, { kind, value }))
    else if (value !== ':timed-out') pending.get(client).end(kind === 'read' ? value : event)
  }
  return history.operations
}

const stringMap = {
  initial: () => ({}),
  step(state, { kind, key, value }) {
    const old = state[key] ?? ''
    if (kind === 'get') return { state, output: old }
    return { state: { ...state, [key]: kind === 'put' ? value : old + value }, output: undefined }
  },
}
const byKey = (operations) =>
  [...new Set(operations.map(({ input }) => input.key))].map((key) =>
    operations.filter(({ input }) => input.key === key),
  )

function mapHistory(text) {
  const history = new History()
  const pending = new Map()
  for (const line of text.trim().split('\n')) {
    const [, client, event, kind, key, value] =
      /:process (\d+), :type :(\w+), :f :(\w+), :key "(.*)", :value (?:nil|"(.*)")}/.exec(line)
    if (event === 'invoke') pending.set(client, history.begin(client, { kind, key, value }))
    else pending.get(client).end(kind === 'get' ? value : undefined)
  }
  return history.operations
}

test.runIf(folder)("gives Porcupine's verdict on each of its histories (if HISTORIES is set)", () => {
  const verdicts = Object.entries(JSON.parse(read('verdicts.json')))
  expect(verdicts.length).toBeGreaterThan(0)
  for (const [name, linearizable] of verdicts) {
    const { verdict } = name.startsWith('etcd')
      ? checkLinearizability(register, registerHistory(read(name)))
      : checkLinearizability({ ...stringMap, partition: byKey }, mapHistory(read(name)))
    expect(verdict, name).toBe(linearizable ? 'linearizable' : 'not-linearizable')
  }
})
