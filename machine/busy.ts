/** A `busy` entry: f + 1 members of this group or of a neighbour say that they are behind with their work. */
import { MAX_CLOCK_SKEW_MS } from '../bft/index.js'
import { NO_BYTES } from '../codec/index.js'
import type { Committee, Keyring } from '../crypto/index.js'
import type { EntryOf } from '../wire/index.js'
import type { Directory } from './directory.js'

/** An entry can be ordered again, so it counts only for this long. That allows for three clocks, and for ordering. */
const FRESH_MS = 3 * MAX_CLOCK_SKEW_MS

export const busyStatement = (sender: Committee, time: number): Uint8Array =>
  sender.statement('busy', 0, time, NO_BYTES)

export function provesBusy(
  directory: Directory,
  keyring: Keyring,
  { from, epoch, words }: EntryOf<'busy'>,
  now: number,
): boolean {
  const sender = from === directory.own.group ? directory.own : directory.neighbour(from)
  if (sender?.epoch !== epoch || !sender.areEnough(words, 'weakQuorum')) return false
  if (words.some(({ time }) => Math.abs(now - time) > FRESH_MS)) return false
  return words.every(({ signer, time, signature }) =>
    sender.signedBy(keyring, signer, busyStatement(sender, time), signature),
  )
}
