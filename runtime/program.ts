/** The application in a process that replays a log: its versions, its workers, and the environment of both. */
import type { Log } from '../base/index.js'
import { type Cluster, partitionsOf } from '../config/index.js'
import type { WorkerPool } from '../partitions/index.js'
import type { EnterEnvironment, LoadedProgram } from '../replica/index.js'
import { currentEnvironment, enterEnvironment } from './environment/index.js'
import { type LoadedApplication, reevaluate } from './load-application.js'
import { createWorkerPool } from './workers/index.js'

export interface ProgramOptions {
  readonly cluster: Cluster
  readonly releases: readonly LoadedApplication[]
  /** Even with 0 there is a pool, for bodies that prove too much for the main thread. */
  readonly workers: number
  readonly log: Log
  readonly onFatal: (error: unknown) => void
}

export function programOf(options: ProgramOptions): LoadedProgram & { enterEnvironment: EnterEnvironment } {
  const { cluster, releases, workers: count, log, onFatal } = options
  const partitioning = { scheme: cluster.partitioning, partitions: partitionsOf(cluster) }
  const bundles = releases.map(({ bundle }) => bundle)
  const loaded = (versions: readonly LoadedApplication[]): LoadedProgram => {
    const workers: WorkerPool = createWorkerPool({
      count,
      bundles,
      partitioning,
      environment: currentEnvironment(),
      log,
    })
    return { applications: versions.map(({ application }) => application), workers }
  }
  return {
    ...loaded(releases),
    enterEnvironment(environment, done) {
      if (!enterEnvironment(environment)) return done()
      log('info', 'Loading the application again, with the time zone, locale and built-ins in force', {
        ...environment,
      })
      Promise.all(releases.map(reevaluate)).then((versions) => done(loaded(versions)), onFatal)
    },
  }
}
