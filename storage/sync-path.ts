/** Makes a file, or the names in a folder, durable. */
import { closeSync, fsyncSync, openSync } from 'node:fs'
import { open } from 'node:fs/promises'

/** Windows can sync neither a folder nor a file that is open only for reading. */
const CAN_SYNC = process.platform !== 'win32'

export function syncPath(path: string): void {
  if (!CAN_SYNC) return
  const descriptor = openSync(path, 'r')
  try {
    fsyncSync(descriptor)
  } finally {
    closeSync(descriptor)
  }
}

export async function syncPathInBackground(path: string): Promise<void> {
  if (!CAN_SYNC) return
  const handle = await open(path, 'r')
  try {
    await handle.sync()
  } finally {
    await handle.close()
  }
}
