import { join } from 'node:path'
import { afterEach, beforeAll, expect, test } from 'vitest'
import { loadApplication } from '../../runtime/load-application.js'
import { createWorkerPool } from '../../runtime/workers/index.js'
import { host, resultOf, seeded } from '../partitions/harness.js'
import { compileWorkerEntry, project } from './workers-support.js'

const APPLICATION = `
import { existsSync, writeFileSync } from 'node:fs'
import { threadId } from 'node:worker_threads'
import { application, command, range, table } from 'byzgrove'

const depthOf = (n: number): number => (n === 0 ? 0 : 1 + depthOf(n - 1))
const pause = (ms: number) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms)

@application({ name: 'threads', version: 1 })
export default class Threads {
  cells = table<number>('cells')

  @command({ writes: () => [range()] })
  fill(count: number) {
    for (let key = 0; key < count; key++) this.cells.set(key, 1)
  }

  @command({ writes: (key) => [key] })
  mix(key: number, value: number) {
    this.cells.set(key, ((this.cells.get(key) ?? 0) * 31 + value) % 1000003)
    pause(0.1)
    return this.cells.get(key)
  }

  @command({ reads: (from, to) => [range(from, to)] })
  sum(from?: number, to?: number) {
    let sum = 0
    for (const [, value] of this.cells.entries()) sum += value
    pause(0.1)
    return sum
  }

  @command({ reads: () => [range()] })
  slowCount() {
    pause(100)
    return [...this.cells.entries()].length
  }

  /** Returns only once both files exist, which takes two bodies running at the same time. */
  @command()
  meet(mine: string, theirs: string) {
    writeFileSync(mine, '')
    for (let tries = 0; tries < 2000 && !existsSync(theirs); tries++) pause(10)
    return [existsSync(theirs), threadId]
  }

  @command({ writes: (key) => [key] })
  dieOnce(key: number, marker: string) {
    this.cells.set(key, (this.cells.get(key) ?? 0) + 1)
    if (existsSync(marker)) return this.cells.get(key)
    writeFileSync(marker, '')
    process.exit(1)
  }

  @command()
  die() {
    process.exit(1)
  }

  @command()
  recurse(depth: number) {
    return depthOf(depth)
  }

  @command()
  clock() {
    return Date.now()
  }

  @command()
  crash() {
    throw new TypeError('engine text')
  }
}
`

let loaded
let entry
const open = []

beforeAll(async () => {
  entry = await compileWorkerEntry()
  loaded = await loadApplication(join(project({ 'app.ts': APPLICATION }), 'app.ts'))
})

afterEach(() => open.splice(0).forEach(({ scheduler }) => scheduler.close()))

function threaded(count, bundle = loaded.bundle) {
  const logged = []
  const workers = createWorkerPool({
    count,
    bundles: [bundle],
    partitioning: { scheme: 'hash', partitions: [{ name: 'only' }] },
    log: (_level, message) => logged.push(message),
    entry,
  })
  const replica = host(loaded.source, { workers })
  open.push(replica)
  return { ...replica, logged, started: () => logged.filter((line) => line.startsWith('Started')).length }
}

test('independent commands run at the same time, on different threads', async () => {
  const { submit, drain, started } = threaded(2)
  expect(started()).toBe(0)
  const folder = project({})
  const [a, b] = [join(folder, 'a'), join(folder, 'b')]
  const jobs = [submit('meet', a, b), submit('meet', b, a)]
  await drain()
  const [first, second] = jobs.map((job) => resultOf(job.value))
  expect([first[0], second[0]]).toEqual([true, true])
  expect(first[1]).not.toBe(second[1])
})

test('threads give the outcomes and state of a serial run', async () => {
  const random = seeded(7)
  const pick = (below) => Math.floor(random() * below)
  const calls = Array.from({ length: 1500 }, () =>
    random() < 0.7 ? ['mix', pick(400), pick(100)] : ['sum', pick(200), 100 + pick(300)],
  )
  const [serial, parallel] = [host(loaded.source), threaded(3)]
  const [expected, jobs] = [serial, parallel].map(({ submit }) => calls.map((call) => submit(...call)))
  await parallel.drain()
  expect(jobs.map((job) => resultOf(job.value))).toEqual(expected.map((job) => resultOf(job.value)))
  expect(parallel.state.dump()).toEqual(serial.state.dump())
})

test('a table is sent to a thread once, and later writes follow it', async () => {
  const { callAndWait, state } = threaded(1)
  await callAndWait('fill', 20_000)
  for (let added = 0; added < 3; added++) {
    expect(await callAndWait('slowCount')).toBe(20_000 + added)
    await callAndWait('mix', -1 - added, 1)
  }
  expect(state.scanned).toBe(20_000)
})

test('a thread that dies is replaced, and its command takes effect once', async () => {
  const { callAndWait, started } = threaded(1)
  expect(await callAndWait('dieOnce', 1, join(project({}), 'died'))).toBe(1)
  expect(started()).toBe(2)
})

test('a command that ends every thread moves to a process, and fails once it has ended that too', async () => {
  const { callAndWait, started, logged } = threaded(1)
  await expect(callAndWait('die')).rejects.toMatchObject({ code: 'did-not-finish' })
  expect([started(), logged.at(-1)]).toEqual([4, 'A worker process died'])
  expect(await callAndWait('recurse', 3)).toBe(3)
})

test('threads that cannot load the application stop the scheduler with the cause', async () => {
  const { callAndWait } = threaded(1, { ...loaded.bundle, code: `throw new Error('no luck')` })
  await expect(callAndWait('recurse', 1)).rejects.toThrow('A worker thread failed: no luck')
})

test('with no workers, a thread starts only for a body that runs out of stack', async () => {
  const { call, callAndWait, started } = threaded(0)
  expect(call('recurse', 100)).toBe(100)
  expect(started()).toBe(0)
  expect(await callAndWait('recurse', 60_000)).toBe(60_000)
  await expect(callAndWait('recurse', 1e9)).rejects.toMatchObject({ code: 'out-of-stack' })
  expect(started()).toBe(1)
})

test('a mistake fails on a thread as it does inline', async () => {
  const [inline, parallel] = [host(loaded.source), threaded(1)]
  for (const name of ['clock', 'crash']) {
    const job = parallel.submit(name)
    expect(job.done).toBe(false)
    await parallel.drain()
    const { hint, ...failure } = inline.submit(name).value.failure
    expect(job.value.failure).toMatchObject(failure)
    expect(job.value.failure.hint?.split('\n')[0]).toBe(hint?.split('\n')[0])
  }
})
