/** The named suites. Each prints what it measured beside the target. */
import { ByzgroveError } from '../../base/index.js'
import { checkpoints } from './checkpoints.js'
import { discovery } from './discovery.js'
import { memory } from './memory.js'
import { reads } from './reads.js'
import { Trial, type TrialOptions } from './suite.js'
import { targets } from './targets.js'
import { workers } from './workers.js'

const SUITES = { targets, memory, reads, workers, checkpoints, discovery }

export type SuiteName = keyof typeof SUITES

/** A word picks the case of that name, or else every case whose name it starts or ends. None picks the usual ones. */
export function casesOf(name: SuiteName, words: readonly string[] | undefined): Set<string> {
  const { cases: usual, casesOnRequest = [] } = SUITES[name]
  const cases = [...usual, ...casesOnRequest]
  const picked = words?.flatMap((word) => {
    if (cases.includes(word)) return [word]
    const matching = cases.filter((each) => each.startsWith(`${word}-`) || each.endsWith(`-${word}`))
    if (matching.length > 0) return matching
    throw new ByzgroveError('bad-option', `${name} has no case "${word}". Its cases are ${cases.join(', ')}.`)
  })
  return new Set(picked ?? usual)
}

/** If a case fails, the trial still holds what was measured before it. */
export async function runSuite(
  name: SuiteName,
  cases: ReadonlySet<string>,
  options: TrialOptions,
): Promise<{ trial: Trial; failure?: Error }> {
  const trial = new Trial(cases, options)
  return SUITES[name].run(trial).then(
    () => ({ trial }),
    (failure: Error) => ({ trial, failure }),
  )
}
