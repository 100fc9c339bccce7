import { inspect, types } from 'node:util'
import { ByzgroveError } from '../base/index.js'

const ISO = /^(\d{4}-\d\d-\d\d)(?:(T\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+-]\d\d:\d\d)?)?$/
const END_MS = Date.UTC(10_000, 0, 1)

/** `Date.parse` alone would guess at other formats, use the host's zone, and take 30 February for a day in March. */
function parse(text: string): number {
  const [, day, time = 'T00:00', offset = 'Z'] = ISO.exec(text) ?? []
  const isDay = day !== undefined && new Date(day).toJSON()?.startsWith(day)
  return isDay ? Date.parse(day + time + offset) : NaN
}

/** A simulation's `start` option, in whole milliseconds since 1970. */
export function startMsOf(start: Date | number | string): number {
  const ms = typeof start === 'string' ? parse(start) : types.isDate(start) ? start.getTime() : start
  if (typeof ms === 'number' && ms >= 0 && ms < END_MS) return Math.floor(ms)
  throw new ByzgroveError(
    'bad-config',
    `A simulation cannot start at ${inspect(start)}. Give a Date, milliseconds since 1970, or a text such as ` +
      "'2031-03-01' or '2031-03-01T09:30:00+01:00', in the years 1970 to 9999.",
  )
}
