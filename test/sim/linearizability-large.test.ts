import { expect, test } from 'vitest'
import { checkLinearizability, History } from '../../sim/linearizability/index.js'

function random(seed) {
  return (below) => {
    seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0
    return Math.floor((seed / 2 ** 32) * below)
  }
}

/** A store of numbers with multi-key reads and writes, transfers, and a read of everything. */
const storeOf = (keys) => ({
  initial: () => new Array(keys).fill(20),
  step(state, { kind, keys, value }) {
    if (kind === 'get') return { state, output: keys.map((key) => state[key]) }
    if (kind === 'scan') return { state, output: state }
    if (kind === 'put')
      return { state: state.map((old, key) => (keys.includes(key) ? value : old)), output: 'ok' }
    const [from, to] = keys
    if (state[from] < value) return { state, output: 'refused' }
    const debited = state.with(from, state[from] - value)
    return { state: debited.with(to, debited[to] + value), output: 'ok' }
  },
})

const footprint = ({ kind, keys }) =>
  kind === 'scan' ? { reads: 'all' } : kind === 'get' ? { reads: keys } : { writes: keys }

/** Runs ten clients against the model. Half the calls whose outcome is unknown never take effect. */
function simulate({ seed, keys, count, kinds, unknownPerThousand }) {
  const pick = random(seed)
  const model = storeOf(keys)
  const history = new History()
  const calls = new Array(10)
  let state = model.initial()
  let begun = 0
  while (begun < count || calls.some(Boolean)) {
    const client = pick(calls.length)
    const call = calls[client]
    if (!call) {
      if (begun === count) continue
      const kind = kinds[pick(kinds.length)]
      const chosen = Array.from({ length: kind === 'transfer' ? 2 : 1 + pick(2) }, () => pick(keys))
      const input = { kind, keys: chosen, value: kind === 'put' ? 100 + begun : 1 + pick(15) }
      begun++
      calls[client] = { input, handle: history.begin(client, input), lost: pick(1000) < unknownPerThousand }
    } else if (!call.result) {
      call.result = model.step(state, call.input)
      if (!call.lost || pick(2) === 0) state = call.result.state
    } else {
      if (!call.lost) call.handle.end(call.result.output)
      calls[client] = undefined
    }
  }
  return history.operations
}

const STORE = ['get', 'get', 'get', 'put', 'put', 'put', 'put', 'scan']
const BANK = ['get', 'get', 'transfer', 'transfer', 'transfer', 'scan']

test.each([
  { name: 'a store', kinds: STORE, hints: { footprint } },
  { name: 'a bank', kinds: BANK, hints: { footprint } },
  { name: 'a bank with no footprint', kinds: BANK, hints: {} },
])('orders 3,000 multi-key calls by ten clients, some of unknown outcome, on $name', ({ kinds, hints }) => {
  const operations = simulate({ seed: 1, keys: 12, count: 3000, kinds, unknownPerThousand: 10 })
  expect(operations.filter(({ end }) => end === undefined).length).toBeGreaterThan(20)
  expect(checkLinearizability({ ...storeOf(12), ...hints }, operations).verdict).toBe('linearizable')
})

test('finds one half-seen transfer late in 3,000 calls', () => {
  const operations = simulate({ seed: 2, keys: 12, count: 3000, kinds: BANK, unknownPerThousand: 2 })
  const index = operations.findLastIndex(({ input, end }) => input.kind === 'scan' && end !== undefined)
  const scan = operations[index]
  const torn = operations.with(index, { ...scan, output: scan.output.with(0, scan.output[0] + 5) })
  const { verdict, explanation } = checkLinearizability({ ...storeOf(12), footprint }, torn)
  expect(verdict).toBe('not-linearizable')
  expect(explanation).toContain(`come next:\n  client ${scan.client}, ${scan.start} to ${scan.end}:`)
})
