// What counting steps costs. Runs commands through one partition's scheduler, with and without the counters, in
// alternating processes. Times are of the processor, and leave out ordering, signatures and the disk.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { encodeValue } from '../dist/codec/index.js'
import { applicationOf, Partitioner, prepare, Scheduler } from '../dist/partitions/index.js'
import { enterEnvironment } from '../dist/runtime/environment/index.js'
import { loadApplication } from '../dist/runtime/load-application.js'
import { evaluateBundle } from '../dist/runtime/workers/bundle.js'

const APPLICATION = `
import { application, command, Refusal, table } from 'byzgrove'

@application({ name: 'steps', version: 1 })
export default class Steps {
  balances = table<number>('balances')

  balance(id: string): number {
    return this.balances.get(id) ?? 1e9
  }

  @command({ writes: (from, to) => [from, to] })
  transfer(from: string, to: string, amount: number): void {
    if (this.balance(from) < amount) throw new Refusal('insufficient-funds')
    this.balances.set(from, this.balance(from) - amount)
    this.balances.set(to, this.balance(to) + amount)
  }

  @command({ writes: (id) => [id] })
  burn(id: string, rounds: number): number {
    let x = 1
    for (let i = 0; i < rounds; i++) x = Math.imul(x ^ (x >>> 13), 0x5bd1e995) + i
    return x
  }
}`

const CASES = {
  'a tight loop': { name: 'burn', args: ['a', 10_000_000], calls: 5, units: 10_000_000, unit: 'iteration' },
  'a transfer': { name: 'transfer', args: ['a', 'b', 1], calls: 20_000, units: 1, unit: 'command' },
}
const COUNTER = /--(\w+)\.left < 0 && \1\.refill\(\);/g
const SAMPLES = 8

/** Nanoseconds for each unit, in the fastest of a few samples. */
async function measure(path, { name, args, calls, units }, isCounted) {
  enterEnvironment({ timeZone: 'UTC', locale: 'en-US', hasBuiltIns: true })
  const { bundle } = await loadApplication(path)
  const plain = bundle.code.replace(COUNTER, '')
  assert.notEqual(plain, bundle.code, 'The bundle has counters.')
  const application = applicationOf(
    (await evaluateBundle(isCounted ? bundle : { ...bundle, code: plain })).default,
  )
  const partitioner = new Partitioner('hash', [{ name: 'only' }])
  const scheduler = new Scheduler({
    state: new Map(),
    applications: new Map([[1, application]]),
    partitioner,
    onProgress() {},
    onFault: assert.ifError,
  })
  const [operation, encoded] = [application.operations.get(name), encodeValue(args)]
  const stamp = { version: 1, name, now: 0, seed: '', caller: { key: '', roles: [] }, partition: 'only' }
  let fastest = Infinity
  for (let sample = 0; sample < SAMPLES; sample++) {
    const before = process.cpuUsage()
    for (let call = 0; call < calls; call++) {
      const { value } = prepare(operation, encoded)
      assert.ok(scheduler.run({ ...stamp, ...value }, value.claims).value.ok)
    }
    const { user, system } = process.cpuUsage(before)
    fastest = Math.min(fastest, (1000 * (user + system)) / (calls * units))
  }
  return fastest
}

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1]

function compare(path, title, pairs) {
  const run = (...more) =>
    Number(execFileSync(process.execPath, [import.meta.filename, path, title, ...more]))
  const runs = Array.from({ length: pairs }, () => ({ plain: run(), counted: run('counted') }))
  const [plain, counted] = ['plain', 'counted'].map((kind) =>
    median(runs.map((each) => each[kind])).toFixed(2),
  )
  const added = runs.map((each) => 100 * (each.counted / each.plain - 1))
  const [least, middle, most] = [Math.min(...added), median(added), Math.max(...added)].map((each) =>
    each.toFixed(1),
  )
  console.log(
    `${title}: ${plain} ns per ${CASES[title].unit}, and ${counted} counted. ` +
      `It adds ${middle}% (median of ${pairs} pairs, from ${least}% to ${most}%).`,
  )
}

const { values, positionals } = parseArgs({
  options: { pairs: { type: 'string', default: '7' } },
  allowPositionals: true,
})
if (positionals.length > 0)
  console.log(await measure(positionals[0], CASES[positionals[1]], positionals.length > 2))
else {
  assert.match(values.pairs, /^[1-9]\d*$/, '--pairs takes a whole number.')
  const folder = mkdtempSync(join(tmpdir(), 'byzgrove-steps-'))
  try {
    writeFileSync(join(folder, 'steps.ts'), APPLICATION)
    for (const title of Object.keys(CASES)) compare(join(folder, 'steps.ts'), title, Number(values.pairs))
  } finally {
    rmSync(folder, { recursive: true })
  }
}
