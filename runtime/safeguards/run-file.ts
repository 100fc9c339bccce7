import { closeSync, constants, fdatasyncSync, openSync, readFileSync, writeSync } from 'node:fs'
import { uptime } from 'node:os'
import { join } from 'node:path'
import { bytes, encode, struct, text, tryDecodeStart } from '../../codec/index.js'
import { mayHaveRunCode, type RunFile } from '../../replica/index.js'
import { diskError, FILES, syncPath } from '../../storage/index.js'

/** The file is overwritten in place, so whatever follows this is left over from a longer record. */
const contentCodec = struct({ boot: text(64), record: bytes(Number.MAX_SAFE_INTEGER) })

/** Names this boot of the host. Writes that were not synced are still there while it stays the same. */
function bootOfHost(): string {
  try {
    return readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim()
  } catch {
    // The minute in which it began. A change of the clock can make that differ, which errs on the safe side.
    return String(Math.round((Date.now() / 1000 - uptime()) / 60))
  }
}

function find(path: string, boot: string): RunFile['found'] {
  let stored: Uint8Array
  try {
    stored = readFileSync(path)
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException).code === 'ENOENT') return undefined
    throw diskError('read', path, cause)
  }
  const content = tryDecodeStart(contentCodec, stored)
  return { bytes: content?.record ?? stored, isLatest: content?.boot === boot }
}

/** The caller holds the folder's lock. */
export function openRunFile(folder: string): RunFile & { close(): void } {
  const [path, boot] = [join(folder, FILES.runs), bootOfHost()]
  const found = find(path, boot)
  let descriptor: number | undefined
  let isClosed = false
  return {
    found,
    write(record, durably) {
      if (isClosed) return
      try {
        descriptor ??= openSync(path, constants.O_WRONLY | constants.O_CREAT)
        const content = encode(contentCodec, { boot, record })
        for (let at = 0; at < content.length;)
          at += writeSync(descriptor, content, at, content.length - at, at)
        if (durably) fdatasyncSync(descriptor)
        if (durably && !found) syncPath(folder)
      } catch (cause) {
        // The replica stops, and must not fail again as it does.
        isClosed = true
        throw diskError('write', path, cause)
      }
    },
    close() {
      isClosed = true
      if (descriptor !== undefined) closeSync(descriptor)
      descriptor = undefined
    },
  }
}

/** Whether the last process to have this data folder may have been running application code when it ended. */
export function endedInApplication(folder: string): boolean {
  try {
    const found = find(join(folder, FILES.runs), '')
    return found !== undefined && mayHaveRunCode(found.bytes)
  } catch {
    return false
  }
}
