import { assert } from '../../base/index.js'

/**
 * What an applier is doing.
 *
 * - `starting`: building a machine from the checkpoint on disk.
 * - `applying`: giving it batches, while threads run their commands.
 * - `draining`: waiting for those threads. Plans are then taken in, and a checkpoint taken if one is due.
 * - `damaged`: the state failed a check, and no checkpoint has yet been chosen to fetch.
 * - `fetching`: getting a stable checkpoint's state from peers.
 */
export type Stage = 'starting' | 'applying' | 'draining' | 'damaged' | 'fetching'

const NEXT: Record<Stage, readonly Stage[]> = {
  starting: ['applying', 'damaged'],
  applying: ['starting', 'draining', 'damaged', 'fetching'],
  draining: ['applying', 'damaged', 'fetching'],
  damaged: ['fetching'],
  fetching: ['fetching', 'starting'],
}

export function nextStage(from: Stage, to: Stage): Stage {
  assert(NEXT[from].includes(to), `an applier does not go from ${from} to ${to}`)
  return to
}
