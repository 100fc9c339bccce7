/** Makes a series of measurements, and starts a cluster only when the last one will not do. */
import { resolve } from 'node:path'
import type { ClusterFile } from '../config/index.js'
import { checkKills, killBackups } from './kills.js'
import { checkLevel } from './levels.js'
import { measure, type Result } from './measure.js'
import type { Settings } from './settings.js'
import { withLocalTestbed, withRunningTestbed } from './testbeds/real.js'
import { withSimulatedTestbed } from './testbeds/simulated.js'
import type { Testbed } from './testbeds/testbed.js'
import { OWN_TOOLKIT, type Toolkit } from './toolkit.js'
import { builtInApplication } from './trees.js'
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
  /** The build whose replicas and client a cluster of real processes uses, if not this one. */
  readonly toolkit?: Toolkit
  readonly progress: (text: string) => void
}

/** The cluster that a run would start. It fails on whatever can be found wrong before that. */
export function planOf(
  settings: Settings,
  { app, toolkit = OWN_TOOLKIT }: Pick<RunOptions, 'app' | 'toolkit'>,
): ClusterFile {
  checkWorkload(settings)
  const file = toolkit.clusterFileOf(settings, isModule(settings.workload), app && resolve(app))
  checkReach(settings, file)
  checkKills(settings, file)
  checkLevel(settings, file)
  return file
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
  const { simulated, running, profile, toolkit, progress } = options
  const clients = highest(runs.map(({ settings }) => settings.clients))
  const measureAll = (some: readonly Run[]) => async (testbed: Testbed) => {
    await killBackups(testbed, some[0]!.settings.deadBackups)
    for (const { label, settings } of some)
      results.push(await measure(testbed, settings, { label, progress }))
  }
  if (running) {
    for (const { settings } of runs) {
      checkWorkload(settings)
      checkReach(settings, running.file)
    }
    const listed =
      running.file.apps.length > 0 ? running.file.apps : [builtInApplication(runs[0]!.settings.workload)]
    const file = { ...running.file, apps: options.app === undefined ? listed : [resolve(options.app)] }
    return withRunningTestbed(file, running.seed, clients, measureAll(runs))
  }
  const files = runs.map(({ settings }) => planOf(settings, options))
  const shapes = runs.map(({ settings: { level, deadBackups } }, place) =>
    JSON.stringify([files[place], level, deadBackups]),
  )
  while (results.length < runs.length) {
    const start = results.length
    const [file, run] = [files[start]!, runs[start]!]
    progress(`${run.label}: starting the cluster`)
    let end = start + 1
    while (end < runs.length && shapes[end] === shapes[start]) end++
    const local = { clients, profile, toolkit, level: run.settings.level }
    if (simulated) await withSimulatedTestbed(file, run.settings, measureAll([run]))
    else await withLocalTestbed(file, local, measureAll(runs.slice(start, end)))
  }
}
