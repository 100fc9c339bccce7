import { statfsSync } from 'node:fs'
import { ByzgroveError, messageOf } from '../base/index.js'

/** LMDB gives an error's number, and Node its name. */
const FULL: readonly unknown[] = ['ENOSPC', 28, 'EDQUOT', 'EFBIG', 27]
const NEARLY_FULL_BYTES = 1024 * 1024

export function diskError(action: string, file: string, cause: unknown): ByzgroveError {
  if (cause instanceof ByzgroveError) return cause
  const full = FULL.includes((cause as { code?: unknown } | undefined)?.code) || hasNoRoom(file)
  const message = `Cannot ${action} ${file}: ${full ? 'there is no room on the disk. ' : ''}${messageOf(cause)}`
  return new ByzgroveError(full ? 'disk-full' : 'disk-failed', message, { cause })
}

/** LMDB reports a write that only partly fitted as an I/O error. */
function hasNoRoom(file: string): boolean {
  try {
    const { bavail, bsize } = statfsSync(file)
    return bavail * bsize < NEARLY_FULL_BYTES
  } catch {
    return false
  }
}

export function damaged(file: string, fault: string): ByzgroveError {
  const remedy = 'Move its folder away, and the replica will recover from its peers.'
  return new ByzgroveError('data-damaged', `${file} is damaged: ${fault}. ${remedy}`)
}
