import { describe, expect, test } from 'vitest'
import { encodeValue } from '../../codec/index.js'
import {
  applicationOf,
  collectDeclared,
  conflictClass,
  defineApplication,
  defineCommand,
  encodeKey,
  failure,
  LIMITS,
  range,
  storedKey,
  table,
} from '../../partitions/index.js'
import { meter } from '../../partitions/execution/steps.js'
import { SimulatedWorkers } from '../../sim/world/index.js'
import { host, MapState, ONE, resultOf } from './harness.js'

const cells = table('cells')
const rates = table('rates', { class: 'rates' })
const stored = (key) => storedKey('cells', encodeKey(key))

/** Stands in for a clock: bodies and scans advance it. */
let clockMs = 0

const source = defineApplication({
  name: 'test',
  version: 1,
  tables: [cells, rates],
  commands: {
    work: defineCommand({ writes: (key) => [key] }, (key, costMs) => {
      clockMs += costMs
      cells.set(key, (cells.get(key) ?? 0) + 1)
    }),
    // As the loader would count a loop of its own that takes this long.
    compute: defineCommand({}, (costMs) => {
      for (let step = 0; step < 100_000; step++) {
        if (--meter.left < 0) meter.refill()
        clockMs += costMs / 100_000
      }
    }),
    fill: defineCommand({ writes: () => [range(), conflictClass('rates')] }, (count, bytes) => {
      rates.set('tax', 1)
      for (let key = 0; key < count; key++) cells.set(key, new Uint8Array(bytes))
    }),
    count: defineCommand({ reads: (to) => [range(0, to)] }, () => {
      try {
        return Array.from(cells.entries(), () => (clockMs += 0.01)).length
      } catch {
        return 'caught'
      }
    }),
  },
})

/** Workers whose costs are measured, not guessed, and whose timers wait to be fired. */
function pooled(count, overrides = {}, state?) {
  const tasks = []
  const timers = []
  const listeners = []
  const seen = { running: 0, messages: 0 }
  const simulated = new SimulatedWorkers({
    count,
    applications: new Map([[1, applicationOf(source)]]),
    partitioner: ONE,
    schedule: (task) => tasks.push(task),
    random: () => 0.5,
    deathRate: 0,
  })
  const workers = {
    count,
    mirrorBytes: 2 ** 24,
    pageEntries: 4096,
    nowMs: () => clockMs,
    later: (task, delayMs) => (delayMs === 0 ? tasks : timers).push(task),
    start(listener) {
      const handle = simulated.start(listener)
      listeners.push({ listener, handle })
      seen.running++
      return {
        send: (message) => (seen.messages++, handle.send(message)),
        stop: () => (seen.running--, handle.stop()),
      }
    },
    ...overrides,
  }
  const replica = host(source, { workers, state })
  const step = () => tasks.shift()()
  function settle() {
    replica.scheduler.flush()
    while (tasks.length > 0) step()
  }
  function kill(outOfMemory) {
    const { listener, handle } = listeners.at(-1)
    handle.stop()
    listener.onDeath({ outOfMemory, reason: 'killed' })
  }
  const fireTimers = () => timers.splice(0).forEach((timer) => timer())
  return { ...replica, seen, step, settle, kill, fireTimers }
}

const times = (count, make) => Array.from({ length: count }, (_, i) => make(i))

test('reads of a range behind many writes run after them all, and make few followers', () => {
  const { submit, settle } = pooled(2)
  const writes = times(1000, (key) => submit('work', key, 0))
  const reads = times(1000, () => submit('count', 1000))
  const last = submit('work', 0, 0)
  const followers = [...writes, ...reads].flatMap((job) => job.followers ?? [])
  expect(followers.length).toBeLessThan(2000)
  submit('work', 999.5, 0)
  settle()
  expect(new Set(reads.map((job) => resultOf(job.value)))).toEqual(new Set([1000]))
  expect(last.done).toBe(true)
})

describe('placement', () => {
  test('an unknown command goes to a thread, runs inline once it proves cheap, and the thread retires', () => {
    const { submit, settle, seen, fireTimers } = pooled(4)
    const jobs = times(100, (key) => submit('work', key, 0))
    expect(jobs.some((job) => job.done)).toBe(false)
    settle()
    expect(jobs.every((job) => job.done)).toBe(true)
    expect(seen).toEqual({ running: 1, messages: 1 })
    expect(submit('work', 0, 0).done).toBe(true)
    times(2, fireTimers)
    expect(seen.running).toBe(0)
  })

  test('one pause does not make a cheap command heavy, but a stall does', () => {
    const { submit, settle } = pooled(2)
    times(100, (key) => (submit('work', key, 0), settle()))
    expect([submit('work', 0, 30).done, submit('work', 0, 500).done]).toEqual([true, true])
    expect(submit('work', 0, 0).done).toBe(false)
  })

  test('the pauses of a busy host send no cheap command to a thread', () => {
    const { submit, settle, seen } = pooled(2)
    times(100, (key) => (submit('work', key, 0.05), settle()))
    const { messages } = seen
    const costOf = (run) => (run % 300 === 0 ? 150 : run % 50 === 10 || run % 50 === 12 ? 40 : 0.05)
    expect(times(1000, (run) => submit('work', run, costOf(run))).every((job) => job.done)).toBe(true)
    settle()
    expect(seen.messages).toBe(messages)
  })

  test.each([
    ['every run takes 30 ms', () => 30, 5],
    ['one run in a hundred takes 150 ms', (run) => (run % 100 === 0 ? 150 : 0), 101],
  ])('a command that was cheap soon leaves the main thread when %s', (_, costOf, most) => {
    const { submit, settle } = pooled(2)
    times(100, (key) => (submit('work', key, 0), settle()))
    const inline = times(300, (run) => submit('work', run, costOf(run))).filter((job) => job.done)
    expect(inline.length).toBeLessThanOrEqual(most)
  })

  test('heavy commands travel in batches', () => {
    const { submit, settle, seen } = pooled(1, { guessCostMs: () => 0.1 })
    times(1000, (key) => submit('work', key, 0))
    settle()
    expect(seen.messages).toBeGreaterThan(1)
    expect(seen.messages).toBeLessThan(30)
  })

  test('a chain of short conflicting commands needs no thread, and yields between turns', () => {
    const { submit, scheduler, step, settle, seen } = pooled(2, { guessCostMs: () => 1 })
    times(100, () => submit('work', 'same', 1))
    scheduler.flush()
    expect(scheduler.pending).toBe(100)
    step()
    expect(scheduler.pending).toBe(90)
    settle()
    expect([scheduler.pending, seen.running]).toEqual([0, 0])
  })

  test('an inline loop, which may be filling a constant of its module, is stopped only as a last resort', () => {
    const doneInline = (costMs) => pooled(1, { guessCostMs: () => 0 }).submit('compute', costMs).done
    expect([doneInline(5000), doneInline(50_000)]).toEqual([true, false])
  })

  test('an inline scan that proves long moves to a thread', () => {
    const { submit, settle } = pooled(1, { guessCostMs: () => 0 })
    submit('fill', 5000, 1)
    const [narrow, wide] = [submit('count', 10), submit('count', 5000)]
    expect([narrow.done, wide.done]).toEqual([true, false])
    settle()
    expect(resultOf(wide.value)).toBe(5000)
  })
})

describe('mirrors', () => {
  test.each([
    [2 ** 24, 10_000, 10_000],
    [2 ** 20, 11_000, 19_000],
  ])('with room for %i bytes, two scans read %i to %i entries', (mirrorBytes, least, most) => {
    const { submit, settle, state } = pooled(1, { guessCostMs: () => 100, mirrorBytes })
    submit('fill', 10_000, 1)
    const jobs = times(2, () => submit('count', 10_000))
    settle()
    expect(jobs.map((job) => resultOf(job.value))).toEqual([10_000, 10_000])
    expect(state.scanned).toBeGreaterThanOrEqual(least)
    expect(state.scanned).toBeLessThanOrEqual(most)
  })

  test('a table that grows after it was mirrored is not read again', () => {
    const { submit, settle, state } = pooled(1, { guessCostMs: () => 100 })
    const jobs = [submit('count', 1e6), submit('fill', 20_000, 1), submit('count', 1e6)]
    settle()
    expect([resultOf(jobs[2].value), state.scanned]).toEqual([20_000, 0])
  })
})

describe('faults', () => {
  class DamagedState extends MapState {
    scan() {
      throw new Error('damaged')
    }
  }

  test.each([0, 100])(
    'damaged state is never an outcome, though the body catches it (cost %i ms)',
    (costMs) => {
      const { submit, settle, faults } = pooled(1, { guessCostMs: () => costMs }, new DamagedState())
      const job = submit('count', 5)
      settle()
      expect(faults).toMatchObject([{ message: 'damaged' }])
      expect([job.done, submit('work', 'a', 0).done]).toEqual([false, false])
    },
  )

  test('a body fails for memory only when it has exhausted fresh workers on its own', () => {
    const { submit, scheduler, step, settle, kill, seen } = pooled(1, { guessCostMs: () => 0.1 })
    const jobs = times(2, (key) => submit('work', key, 0))
    scheduler.flush()
    // The first death takes both. They then take turns, alone.
    for (let deaths = 0; deaths < 4; deaths++) {
      expect(scheduler.pending).toBe(2)
      for (const sent = seen.messages; seen.messages === sent;) step()
      kill(true)
    }
    settle()
    expect(jobs.map(({ value }) => value.failure?.code)).toEqual(['out-of-memory', undefined])
  })

  test('nothing finishes after close', () => {
    const { submit, scheduler, step, settle, seen } = pooled(1)
    const job = submit('work', 'a', 0)
    scheduler.flush()
    step()
    scheduler.close()
    settle()
    expect([job.done, seen.running]).toEqual([false, 0])
  })
})

describe('cross-partition commands', () => {
  test('declared values are collected from every table, up to a limit', () => {
    const { application, invocation, call, state } = host(source)
    call('fill', 100, 1000)
    const collect = (made, limitBytes) => collectDeclared(application, state, made.claims, { limitBytes })
    expect(collect(invocation('count', 2), 1e6).map(([key]) => key)).toEqual([stored(0), stored(1)])
    expect(collect(invocation('fill'), 1e6)).toHaveLength(101)
    state.scanned = 0
    expect([collect(invocation('fill'), 2500), state.scanned]).toEqual([undefined, 3])
  })

  test('a body runs over the values given, and applies nothing', () => {
    const { scheduler, invocation, state } = host(source)
    const { value } = scheduler.runOver(invocation('work', 'a', 0), () => [[stored('a'), encodeValue(4)]], [])
    expect([[...value.writes], state.dump()]).toEqual([[[stored('a'), encodeValue(5)]], []])
    const refused = failure('too-large', 'no')
    expect(scheduler.runOver(invocation('work', 'a', 0), () => refused, []).value.failure).toBe(refused)
  })

  test('the write set is limited more tightly than a local one', () => {
    const { scheduler, invocation, submit } = host(source)
    const args = [4, LIMITS.writeSetBytes / 4]
    expect(scheduler.runOver(invocation('fill', ...args), () => [], []).value.failure.code).toBe('too-large')
    expect(submit('fill', ...args).value.ok).toBe(true)
  })
})
