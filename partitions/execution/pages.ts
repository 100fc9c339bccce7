/** The options of a scan, which come from the application and so are checked. */
import type { Extent } from '../routing/claims.js'
import { justAfter } from '../routing/keys.js'
import type { Guard } from './guard.js'
import type { Walk } from './rows.js'
import type { PageOptions } from './scope.js'

const OPTIONS = ['reverse', 'limit', 'after']

export function walkOf(guard: Guard, options: PageOptions<unknown> | undefined): Walk {
  if (options === undefined) return { reverse: false, left: Infinity }
  const misuse = (problem: string): never => guard.fail('invalid-scan', `In ${guard.what}: ${problem}`)
  if (
    typeof options !== 'object' ||
    options === null ||
    Object.keys(options).some((name) => !OPTIONS.includes(name))
  )
    misuse(`the options of a scan are ${OPTIONS.join(', ')}.`)
  const { reverse = false, limit = Infinity } = options
  if (typeof reverse !== 'boolean') misuse('`reverse` must be true or false.')
  if (limit !== Infinity && !(Number.isSafeInteger(limit) && limit >= 0))
    misuse('`limit` must be a whole number from 0.')
  return { reverse, left: limit }
}

/** What is left of the sorted extents after an encoded key, in the order that the scan takes them. */
export function extentsAfter(
  extents: readonly Extent[],
  after: string | undefined,
  reverse: boolean,
): readonly Extent[] {
  const left =
    after === undefined
      ? extents
      : extents.flatMap(({ from, to }): Extent[] => {
          if (to === undefined) return (reverse ? from < after : from > after) ? [{ from, to }] : []
          if (reverse && after < to) to = after
          if (!reverse && after >= from) from = justAfter(after)
          return from < to ? [{ from, to }] : []
        })
  return reverse ? left.toReversed() : left
}
