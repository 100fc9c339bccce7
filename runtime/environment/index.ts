/**
 * What application code sees of its host: the time zone, the default locale and the built-ins. Replicas must agree on
 * these, so a process takes them from its cluster's settings.
 */
import { ByzgroveError } from '../../base/index.js'
import { lackOfHost } from '../../config/body-tuning.js'
import type { Environment } from '../../wire/index.js'
import { restoreFastForms, setBuiltIns } from './built-ins.js'
import { setLocale } from './locale.js'
import { setTimeZone } from './time-zone.js'

export { checkThreadZone } from './time-zone.js'

/** The host's own, which a thread starts with. */
let current: Environment = { hasBuiltIns: false }
/** Those that this Node is known to have. A simulation enters its own many times a second. */
const checked = new WeakSet<Environment>()

export const currentEnvironment = (): Environment => current

function switchTo(environment: Environment): boolean {
  const lack = checked.has(environment) ? undefined : lackOfHost(environment)
  if (lack) {
    const remedy =
      "The cluster's settings name it, so run a Node that has it: a later one, with full ICU data."
    throw new ByzgroveError('unsupported-environment', `${lack} ${remedy}`)
  }
  checked.add(environment)
  const { timeZone, locale, hasBuiltIns } = environment
  const changes = [setTimeZone(timeZone), setLocale(locale), setBuiltIns(hasBuiltIns)]
  current = environment
  return changes.includes(true)
}

/**
 * Puts an environment in force until another is entered, and says whether application code could see a change. If so,
 * the values that modules have already computed are stale, and so are worker threads that are running.
 *
 * The locale and built-ins are this thread's. The zone is the whole process's, and only the main thread can set it.
 * Throws, having changed nothing, if this Node lacks the zone or the locale.
 */
export function enterEnvironment(environment: Environment): boolean {
  const hasChanged = switchTo(environment)
  if (hasChanged) restoreFastForms()
  return hasChanged
}

/**
 * Runs `action` in an environment, and then goes back to the one before. Fast forms are not restored, since each
 * switch would then throw away the optimised code that relies on them.
 */
export function inEnvironment<T>(environment: Environment, action: () => T): T {
  const before = current
  switchTo(environment)
  try {
    return action()
  } finally {
    switchTo(before)
  }
}

let lastVisit: Promise<unknown> = Promise.resolve()

/** As {@link inEnvironment}, until a promise settles. Visits take turns, so that each leaves what the first found. */
export function visitEnvironment<T>(environment: Environment, action: () => Promise<T>): Promise<T> {
  const visit = lastVisit.then(async () => {
    const before = current
    switchTo(environment)
    try {
      return await action()
    } finally {
      enterEnvironment(before)
    }
  })
  lastVisit = visit.catch(() => {})
  return visit
}
