import { ByzgroveError } from '../base/index.js'
import type { Release } from '../byzcast/index.js'
import type { Application } from '../partitions/index.js'
import { modelsOf } from '../response-models/index.js'

export const releasesOf = (applications: readonly Application[]): Map<number, Release> =>
  new Map(
    applications.map((application) => [application.version, { application, models: modelsOf(application) }]),
  )

/** Throws if this replica lacks the version, since it could then only diverge from its group. */
export function releaseOf(releases: ReadonlyMap<number, Release>, version: number): Release {
  const release = releases.get(version)
  if (release) return release
  const loaded = [...releases.keys()].join(', ')
  throw new ByzgroveError(
    'version-missing',
    `The cluster runs version ${version} of the application, and this replica has only version ${loaded}. ` +
      'List both under `app` in the cluster file. A new version takes effect through `byzgrove members upgrade`.',
  )
}
