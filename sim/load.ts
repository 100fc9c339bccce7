import { DEFAULT_TUNING } from '../config/index.js'
import type { ApplicationSource } from '../partitions/index.js'
import { visitEnvironment } from '../runtime/environment/index.js'
import { buildApplication, reevaluate } from '../runtime/load-application.js'
import { environmentOf, firstSettings, LATEST_LEVEL } from '../wire/index.js'

const OF_NEW_CLUSTER = environmentOf(firstSettings(LATEST_LEVEL, DEFAULT_TUNING))

/**
 * Loads the application that a file exports by default, as a replica does. Its calls and loop iterations then count
 * against the step limit under {@link simulate}, which those of a class that the test runner has imported do not.
 * Its modules are evaluated in the time zone `UTC` and the locale `en-US`.
 */
export async function loadApplication<App extends ApplicationSource = ApplicationSource>(
  path: string,
): Promise<App> {
  const built = await buildApplication(path)
  return (await visitEnvironment(OF_NEW_CLUSTER, () => reevaluate(built))).source as App
}
