import { ByzgroveError } from '../base/index.js'
import type { ClusterFile } from '../config/cluster-file.js'
import { modelsOf } from '../response-models/index.js'
import { loadApplication, type LoadedApplication } from './load-application.js'

/** Loads every version of the application that a cluster file lists, lowest first. */
export async function loadReleases({ apps }: Pick<ClusterFile, 'apps'>): Promise<LoadedApplication[]> {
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
