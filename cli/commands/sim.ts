import { randomInt } from 'node:crypto'
import { setImmediate } from 'node:timers/promises'
import { ByzgroveError, type Log } from '../../base/index.js'
import { addCounters, COVERAGE, pathsNotReached, runSeed } from '../../sim/campaign/index.js'
import { formatTable, print, tell } from '../output.js'

interface SimOptions {
  readonly seed?: number
  readonly runs?: number
  readonly long?: boolean
  readonly verbose?: boolean
  readonly keepGoing?: boolean
}

const DEFAULT_RUNS = 100
const PROGRESS_MS = 5000

const logLine: Log = (_level, message, { timeMs, replica = '', event: _event, ...rest } = {}) =>
  tell(
    `${String(timeMs).padStart(7)} ${String(replica).padEnd(8)} ${message} ${Object.keys(rest).length > 0 ? JSON.stringify(rest) : ''}`,
  )

export async function sim({
  seed,
  runs = seed === undefined ? DEFAULT_RUNS : 1,
  long,
  verbose,
  keepGoing,
}: SimOptions): Promise<void> {
  const first = seed ?? randomInt(2 ** 32)
  const totals: Record<string, number> = {}
  const failed: number[] = []
  let [trace, simulatedMs, toldAtMs] = [0, 0, performance.now()]
  for (let done = 0; done < runs && (keepGoing || failed.length === 0); done++) {
    const result = runSeed(first + done, { long, log: verbose ? logLine : undefined })
    addCounters(totals, result.counters)
    trace = (Math.imul(trace, 31) + result.trace) >>> 0
    simulatedMs += result.simulatedMs
    if (result.failure) {
      failed.push(result.seed)
      print(`seed ${result.seed} failed. ${result.failure.message}`)
    }
    if (performance.now() - toldAtMs < PROGRESS_MS) continue
    toldAtMs = performance.now()
    tell(`${done + 1} of ${runs} runs`)
    await setImmediate()
  }
  if (failed.length > 0) {
    throw new ByzgroveError(
      'simulation-failed',
      `Replay it with: byzgrove sim${long ? ' --long' : ''} --seed ${failed[0]} --verbose`,
    )
  }
  const coverage = long ? COVERAGE.long : COVERAGE.short
  if (runs > 1)
    print(formatTable([['PATH', 'TIMES'], ...coverage.paths.map((path) => [path, totals[path] ?? 0])]))
  const seeds = runs === 1 ? `seed ${first}` : `seeds ${first} to ${first + runs - 1}`
  const work = `${totals['calls-answered'] ?? 0} calls in ${Math.round(simulatedMs / 1000)} simulated seconds`
  print(`${seeds} passed: ${work}, trace ${trace.toString(16).padStart(8, '0')}`)
  const missed = runs >= coverage.runs ? pathsNotReached(totals, coverage) : []
  if (missed.length > 0) throw new ByzgroveError('simulation-failed', `No run reached ${missed.join(', ')}.`)
}
