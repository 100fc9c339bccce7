/** Checks on what a user wrote, whose errors name the remedy. */
import { invalidApplication } from './decorators.js'

export function demand(condition: unknown, message: string): asserts condition {
  if (!condition) throw invalidApplication(message)
}

export const isObject = (value: unknown): value is Record<string, unknown> =>
  (typeof value === 'object' || typeof value === 'function') && value !== null

export const isPlainFunction = (value: unknown): boolean =>
  Object.prototype.toString.call(value) === '[object Function]'

export function checkOptions(
  owner: string,
  options: unknown,
  known: readonly string[],
): Record<string, unknown> {
  demand(isObject(options), `The options of ${owner} must be an object.`)
  for (const name of Object.keys(options)) {
    demand(known.includes(name), `There is no option "${name}" for ${owner}. Use ${known.join(', ')}.`)
  }
  return options
}
