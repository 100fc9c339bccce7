import type { Checkpoint } from '../bft/index.js'
import { savedFormOf } from '../machine/index.js'
import type { StateStore } from '../state/index.js'

/**
 * Copies a checkpoint between two stores by state transfer, which holds every record against the roots.
 * The caller ticks the target. If the source lacks a record, the target becomes `stalled`.
 */
export function copyState(
  source: StateStore,
  target: StateStore,
  checkpoint: Checkpoint,
  hooks: { defer(action: () => void): void; done(): void },
): void {
  target.fetch(savedFormOf(checkpoint), {
    peers: ['source'],
    distrust: true,
    send: (peer, request) =>
      hooks.defer(() => target.receive(peer, source.serve('copy', request) ?? new Uint8Array())),
    done: () => hooks.done(),
  })
}
