/** Runs at a protocol level that was asked for. */
import { ByzgroveError } from '../base/index.js'
import type { ClusterFile } from '../config/index.js'
import { LATEST_LEVEL, type ReplicaReport } from '../wire/index.js'
import type { Settings } from './settings.js'
import type { Reading } from './testbeds/testbed.js'

export function checkLevel({ level = LATEST_LEVEL }: Settings, { storage }: ClusterFile): void {
  if (level > LATEST_LEVEL)
    throw new ByzgroveError(
      'bad-option',
      `There is no protocol level ${level}. The latest is ${LATEST_LEVEL}.`,
    )
  if (level < LATEST_LEVEL && storage === 'memory')
    throw new ByzgroveError(
      'bad-option',
      'A cluster in memory starts at the latest level. Leave out --level.',
    )
}

/** The level in force. Release 0.1.0 names none, and speaks only the first. */
export const levelOf = (readings: readonly Reading[]): number =>
  Math.max(1, ...readings.map(({ report }) => (report as Partial<ReplicaReport>).protocol ?? 1))

/** A build that knows nothing of starting at a level starts at its latest, and says nothing. */
export function confirmLevel(wanted: number, readings: readonly Reading[]): void {
  const found = levelOf(readings)
  if (found === wanted) return
  const message = `The cluster started at protocol level ${found}, so it cannot honour --level ${wanted}.`
  throw new ByzgroveError('bad-option', message)
}
