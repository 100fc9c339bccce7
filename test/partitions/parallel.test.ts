import fc from 'fast-check'
import { expect, test } from 'vitest'
import { encodeValue } from '../../codec/index.js'
import {
  application,
  applicationOf,
  collectDeclared,
  command,
  conflictClass,
  context,
  encodeKey,
  multicast,
  prefix,
  range,
  Refusal,
  table,
} from '../../partitions/index.js'
import { SimulatedWorkers } from '../../sim/world/index.js'
import { EAST_WEST, host, ONE, seeded } from './harness.js'

@application({ name: 'mixed', version: 1 })
class Mixed {
  cells = table<number>('cells')
  notes = table<string>('notes')
  list = table<number>('list', { class: 'list' })

  @command({ reads: (key) => [key] })
  get(key) {
    return [this.cells.get(key), this.notes.get(key)]
  }

  @command({ writes: (key) => [key] })
  mix(key, value) {
    this.cells.set(key, ((this.cells.get(key) ?? 1) * 31 + value) % 1_000_003)
    if (value % 3 === 0) this.notes.set(key, `${context().random()}`)
    if (value % 7 === 0) throw new Refusal('unlucky', value)
  }

  @command({ writes: (key) => [key] })
  remove(key) {
    return this.cells.delete(key)
  }

  @command({ reads: (from) => [from], writes: (_, to) => [to] })
  copy(from, to) {
    this.cells.set(to, this.cells.get(from) ?? 0)
  }

  @command({ reads: (from, to) => [range(from, to)] })
  scan(from, to) {
    // The inner reads fetch pages while the outer scan is paused.
    return [...this.cells.entries(range(from, to))].concat(
      Array.from(this.notes.entries(), ([key]) => [key, this.cells.get(key)]),
    )
  }

  @command({ writes: (from, to) => [range(from, to)] })
  page(from, to, after, choice) {
    const reverse = choice % 2 === 0
    const [first] = this.cells.entries()
    if (first) this.cells.delete(first[0])
    const page = [...this.cells.entries(range(from, to), { reverse, after, limit: choice % 5 })]
    const rest = [...this.cells.entries()].filter(([key]) =>
      reverse ? encodeKey(key) < encodeKey(after) : encodeKey(key) > encodeKey(after),
    )
    if (`${page}` !== `${(reverse ? rest.reverse() : rest).slice(0, choice % 5)}`)
      throw new Refusal('wrong-page')
    return page
  }

  @command({ reads: (from, to) => [range(from, to)], writes: (_from, _to, key) => [key] })
  sumInto(from, to, key) {
    let sum = 0
    for (const [each, value] of this.cells.entries(range(from, to)))
      sum += value + (this.notes.has(each) ? 1 : 0)
    this.cells.set(key, sum % 1_000_003)
  }

  @command({ writes: (first) => [prefix(first)] })
  clear(first) {
    for (const [key] of this.cells.entries()) this.cells.delete(key)
    this.cells.set([first, 0], 0)
  }

  @multicast({ writes: (from, to) => [range(from, to)] })
  double(_from, _to) {
    for (const [key, value] of this.cells.entries()) this.cells.set(key, (2 * value) % 1_000_003)
  }

  @command({ writes: () => [conflictClass('list')] })
  append(value) {
    this.list.set([...this.list.entries()].length, value)
  }

  @command({ reads: () => [conflictClass('list')] })
  contains(value) {
    return [this.list.get(value % 5), [...this.list.entries()].some(([, each]) => each === value)]
  }
}

const first = fc.constantFrom('a', 'b', 'c', 'd')
const key = fc.oneof(first, fc.tuple(first, fc.nat(3)))
const value = fc.nat(100)
const call = (name, ...args) => fc.tuple(fc.constant(name), ...args)
const operation = fc.oneof(
  { arbitrary: call('mix', key, value), weight: 5 },
  { arbitrary: call('scan', key, key), weight: 3 },
  { arbitrary: call('page', key, key, key, value), weight: 3 },
  call('get', key),
  call('remove', key),
  call('copy', key, key),
  call('sumInto', key, key, key),
  call('clear', first),
  call('double', key, key),
  call('append', value),
  call('contains', value),
  call('across', key, key, key),
)

/** Gathers, runs and applies as a cross-partition command does, with the middle job ordered by `after` alone. */
function submitAcross({ application, scheduler, invocation }, args) {
  const made = invocation('sumInto', ...args)
  const gathered = scheduler.step(made.claims, (state) =>
    collectDeclared(application, state, made.claims, { limitBytes: 1e6 }),
  )
  const ran = scheduler.runOver(made, () => gathered.value, [gathered])
  const apply = (state) => ran.value.writes.forEach((bytes, stored) => state.set(stored, bytes))
  scheduler.step(made.claims, apply, [ran])
  return ran
}

function play(operations, partitioner, parallel?) {
  const tasks = []
  const random = seeded(parallel?.seed ?? 0)
  const workers =
    parallel &&
    new SimulatedWorkers({
      count: parallel.count,
      applications: new Map([[1, applicationOf(Mixed)]]),
      partitioner,
      schedule: (task) => tasks.push(task),
      random,
      deathRate: 0.03,
    })
  const replica = host(Mixed, { partitioner, workers })
  const runOne = () => tasks.splice(Math.floor(random() * tasks.length), 1)[0]()
  let waited = 0
  const jobs = operations.map(([name, ...args]) => {
    const job = name === 'across' ? submitAcross(replica, args) : replica.submit(name, ...args)
    if (!job.done) waited++
    if (random() < 0.3) {
      replica.scheduler.flush()
      while (tasks.length > 0 && random() < 0.8) runOne()
    }
    return job
  })
  replica.scheduler.flush()
  while (tasks.length > 0) runOne()
  expect(replica.faults).toEqual([])
  expect(replica.scheduler.pending).toBe(0)
  expect(jobs.filter(({ value }) => value.failure?.code === 'wrong-page')).toEqual([])
  const outcomes = jobs.map(({ value }) => Buffer.from(encodeValue(value)).toString('hex'))
  return { waited, observed: { outcomes, state: replica.state.dump() } }
}

test('any worker count, placement, completion order and worker death gives the serial outcomes and state', () => {
  let waited = 0
  const parallel = fc.record({ count: fc.nat(8), seed: fc.integer() })
  const operations = fc.array(operation, { minLength: 20, maxLength: 120, size: 'max' })
  fc.assert(
    fc.property(
      operations,
      fc.constantFrom(ONE, EAST_WEST),
      parallel,
      (operations, partitioner, parallel) => {
        const run = play(operations, partitioner, parallel)
        waited += run.waited
        expect(run.observed).toEqual(play(operations, partitioner).observed)
      },
    ),
    { numRuns: 300 },
  )
  expect(waited).toBeGreaterThan(5000)
})
