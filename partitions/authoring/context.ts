import { currentBody } from '../execution/running.js'
import type { Context } from '../execution/scope.js'

/** The context of the running command. Call it inside a body. */
export function context(): Context {
  return currentBody('context()').context()
}
