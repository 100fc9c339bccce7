/** Reads that skip ordering, against the same reads through the log. */
import { existsSync, readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Result } from '../measure.js'
import { percentileChart } from '../output/charts.js'
import type { Settings } from '../settings.js'
import { sum } from '../usage.js'
import { atLeast, atMost, type Target, withUnit } from './findings.js'
import type { Site, Suite, Trial } from './suite.js'

/** Bytes that the replicas have sent to a disk. Only Linux tells. */
function writtenBytes({ local }: Site): number {
  const paths = [...local.processes.values()].map(({ pid }) => `/proc/${pid}/io`)
  const texts = paths.map((path) => (existsSync(path) ? readFileSync(path, 'utf8') : ''))
  return sum(texts.map((text) => Number(/^write_bytes: (\d+)$/m.exec(text)?.[1])))
}

async function compare(
  trial: Trial,
  site: Site,
  { name, what, target }: { name: string; what: string; target?: Target },
  given: Partial<Settings>,
): Promise<Record<'fast' | 'ordered', Result & { writtenBytes: number }>> {
  const run = async (fastReads: boolean): Promise<Result & { writtenBytes: number }> => {
    let bytes = NaN
    const label = `${name}, ${fastReads ? 'fast' : 'ordered'}`
    const result = await trial.measure(site, label, { ...given, fastReads }, async (durationMs) => {
      const before = writtenBytes(site)
      await sleep(durationMs)
      bytes = writtenBytes(site) - before
    })
    return { ...result, writtenBytes: bytes }
  }
  const [ordered, fast] = [await run(false), await run(true)]
  const beside = `fast ${withUnit(fast.perSecond, '/s')}, ordered ${withUnit(ordered.perSecond, '/s')}`
  const figure = { measured: fast.perSecond / ordered.perSecond, unit: 'times', target, beside }
  trial.find({ case: name, what: `fast against ordered, ${what}`, ...figure }, [fast, ordered])
  return { fast, ordered }
}

async function single(trial: Trial, site: Site): Promise<void> {
  const row = { name: 'single', what: '1 × 1', target: atLeast(3) }
  const { fast, ordered } = await compare(trial, site, row, { clients: 1, inFlight: 1, readPercent: 100 })
  const how = "all four replicas over the measured time, by the kernel's count for each process."
  const bytes = {
    measured: fast.writtenBytes,
    beside: `ordered: ${withUnit(ordered.writtenBytes, 'bytes')}`,
    how,
  }
  const batches = { measured: fast.batches, beside: `ordered: ${withUnit(ordered.batches, 'batches')}` }
  const common = { case: 'single', target: atMost(0) }
  trial.find({ ...common, what: 'written to disk under fast reads', unit: 'bytes', ...bytes }, [fast])
  trial.find({ ...common, what: 'logged under fast reads', unit: 'batches', ...batches }, [fast])
}

export const reads: Suite = {
  cases: ['single', 'ycsb-b', 'ycsb-c'],
  run: (trial) =>
    trial.withSite({ f: 1 }, async (site) => {
      if (trial.wants('single')) await single(trial, site)
      for (const workload of ['ycsb-b', 'ycsb-c'].filter((name) => trial.wants(name))) {
        await compare(trial, site, { name: workload, what: '8 × 128' }, { workload })
      }
      trial.charts.push(percentileChart('percentiles', 'Latency with fast and ordered reads', trial.results))
    }),
}
