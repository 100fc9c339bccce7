import { ByzgroveError } from '../base/index.js'
import type { ClusterFile } from '../config/cluster-file.js'
import { modelsOf } from '../response-models/index.js'
import { hasIdentity, readIdentity } from '../storage/index.js'
import { type Environment, environmentOf, firstSettings, LATEST_LEVEL, levelOfFormat } from '../wire/index.js'
import { enterEnvironment, visitEnvironment } from './environment/index.js'
import { loadApplication, type LoadedApplication } from './load-application.js'

type Source = Pick<ClusterFile, 'apps' | 'tuning'>

const firstEnvironment = (level: number, { tuning }: Source): Environment =>
  environmentOf(firstSettings(level, tuning))

/** Loads every version of the application that a cluster file lists, lowest first, as a new cluster would. */
export function loadReleases(file: Source): Promise<LoadedApplication[]> {
  return visitEnvironment(firstEnvironment(LATEST_LEVEL, file), () => loadAll(file))
}

/**
 * The same for a process that will replay this folder's log, and so stays in the environment. Only the log can tell
 * which one is in force, but a right guess saves loading the application twice.
 */
export function loadReleasesToReplay(file: Source, dataPath: string): Promise<LoadedApplication[]> {
  const level = hasIdentity(dataPath) ? levelOfFormat(readIdentity(dataPath).format) : LATEST_LEVEL
  enterEnvironment(firstEnvironment(level, file))
  return loadAll(file)
}

async function loadAll({ apps }: Source): Promise<LoadedApplication[]> {
  const releases = await Promise.all(apps.map(loadApplication))
  releases.sort((a, b) => a.application.version - b.application.version)
  for (const [index, { application, bundle }] of releases.entries()) {
    modelsOf(application)
    const before = releases[index - 1]
    if (!before) continue
    const clash =
      before.application.name !== application.name
        ? `are different applications, ${before.application.name} and ${application.name}`
        : before.application.version === application.version && `are both version ${application.version}`
    if (clash) {
      const message = `${before.bundle.path} and ${bundle.path} ${clash}. List versions of one application.`
      throw new ByzgroveError('invalid-application', message)
    }
  }
  return releases
}
