/** Makes a series of measurements, and starts a cluster only when the last one will not do. */
import { resolve } from 'node:path'
import type { ClusterFile } from '../config/index.js'
import { checkKills } from './kills.js'
import { measure, type Result } from './measure.js'
import type { Settings } from './settings.js'
import { withLocalTestbed, withRunningTestbed } from './testbeds/real.js'
import { withSimulatedTestbed } from './testbeds/simulated.js'
import type { Testbed } from './testbeds/testbed.js'
import { builtInApplication, clusterFileOf } from './trees.js'
import { highest } from './usage.js'
import { checkReach, checkWorkload, isModule } from './workloads/index.js'

export interface Run {
  readonly label: string
  readonly settings: Settings
}

export interface RunOptions {
  readonly simulated?: boolean
  /** A cluster that is up, and a key that it admits. */
  readonly running?: { readonly file: ClusterFile; readonly seed: Uint8Array }
  /** The application that a workload module calls, in place of the cluster file's. */
  readonly app?: string
  readonly profile?: string
  readonly progress: (text: string) => void
}

/** If a run fails, those before it are still given. */
export function runAll(
  runs: readonly Run[],
  options: RunOptions,
): Promise<{ results: Result[]; failure?: Error }> {
  const results: Result[] = []
  return runInto(results, runs, options).then(
    () => ({ results }),
    (failure: Error) => ({ results, failure }),
  )
}

async function runInto(results: Result[], runs: readonly Run[], options: RunOptions): Promise<void> {
  const { simulated, running, profile, progress } = options
  const app = options.app === undefined ? undefined : resolve(options.app)
  const clients = highest(runs.map(({ settings }) => settings.clients))
  const measureAll = (some: readonly Run[]) => async (testbed: Testbed) => {
    for (const { label, settings } of some)
      results.push(await measure(testbed, settings, { label, progress }))
  }
  for (const { settings } of runs) checkWorkload(settings)
  if (running) {
    for (const { settings } of runs) checkReach(settings, running.file)
    const listed =
      running.file.apps.length > 0 ? running.file.apps : [builtInApplication(runs[0]!.settings.workload)]
    const file = { ...running.file, apps: app === undefined ? listed : [app] }
    return withRunningTestbed(file, running.seed, clients, measureAll(runs))
  }
  const files = runs.map(({ settings }) => clusterFileOf(settings, isModule(settings.workload), app))
  for (const [place, { settings }] of runs.entries()) {
    checkReach(settings, files[place]!)
    checkKills(settings, files[place]!)
  }
  while (results.length < runs.length) {
    const start = results.length
    const [file, run] = [files[start]!, runs[start]!]
    progress(`${run.label}: starting the cluster`)
    let end = start + 1
    while (end < runs.length && JSON.stringify(files[end]) === JSON.stringify(file)) end++
    if (simulated) await withSimulatedTestbed(file, run.settings, measureAll([run]))
    else await withLocalTestbed(file, { clients, profile }, measureAll(runs.slice(start, end)))
  }
}
