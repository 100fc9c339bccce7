import type { ApplicationSource } from '../partitions/index.js'
import { loadApplication as load } from '../runtime/load-application.js'

/**
 * Loads the application that a file exports by default, as a replica does. Its calls and loop iterations then count
 * against the step limit under {@link simulate}, which those of a class that the test runner has imported do not.
 */
export async function loadApplication<App extends ApplicationSource = ApplicationSource>(
  path: string,
): Promise<App> {
  return (await load(path)).source as App
}
