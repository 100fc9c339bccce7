import { renameSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { syncPath } from './sync-path.js'

/** After a crash the path holds the old content or the new, and never a part of either. */
export function replaceFile(path: string, content: string | Uint8Array): void {
  writeFileSync(`${path}.tmp`, content, { flush: true })
  moveDurably(`${path}.tmp`, path)
}

export function moveDurably(from: string, to: string): void {
  renameSync(from, to)
  syncPath(dirname(to))
}
