/** The pause that clients see when a group loses its primary. */
import { setTimeout as sleep } from 'node:timers/promises'
import { assert } from '../../base/index.js'
import { timelineChart } from '../output/charts.js'
import { under } from './findings.js'
import type { Site, Trial } from './suite.js'

export async function failover(trial: Trial, site: Site): Promise<void> {
  const load = { clients: 8, inFlight: 1, warmUpSeconds: 5, durationSeconds: 6 }
  let waitedMs = Infinity
  const result = await trial.measure(site, 'failover', load, async (durationMs) => {
    const startedMs = performance.now()
    await sleep(durationMs / 3)
    const primary = (await site.testbed.read()).find(({ report }) => report.primary)
    assert(primary, 'a group under load has a primary')
    site.local.processes.get(primary.id)!.signal('SIGKILL')
    waitedMs = performance.now() - startedMs
  })
  const underLoad = result.vitals[0]!.seconds + waitedMs / 1000 < result.settings.durationSeconds
  const how = 'the longest time with no answer to any client, around SIGKILL of the primary.'
  const figure = { measured: underLoad ? result.longestPauseMs : NaN, unit: 'ms', target: under(2000), how }
  trial.find({ case: 'failover', what: 'pause when the primary is killed', ...figure }, [result])
  trial.charts.push(timelineChart('failover', 'Throughput while a primary is killed', [result]))
}
