import {
  closeSync,
  fsyncSync,
  mkdirSync,
  openSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import type { ByzgroveError } from '../codec/index.js'
import type { Store } from '../ports/index.js'
import { DiskStore } from './disk-store.js'
import { diskError } from './errors.js'
import { checkDatabaseFile } from './file-check.js'
import { FILES, type Identity, identityText, isFresh } from './identity.js'
import { lockFolder } from './lock.js'

export interface DataFolderOptions {
  readonly path: string
  /** Whose data this is. A folder that was created with other values is refused. */
  readonly identity: Identity
  /** Called once, when the disk fills or fails. No sync of either store completes afterwards. */
  readonly onFailure: (error: ByzgroveError) => void
}

export interface DataFolder {
  /** For records that are synced one by one, where latency counts. */
  readonly log: Store
  /** For bulk. It never blocks on a write, so a writer must pace itself by `sync`. */
  readonly state: Store
  /** Whether this call set the folder up. */
  readonly fresh: boolean
  /** The size of both database files. Freed pages are reused, so they level off but never shrink. */
  diskBytes(): number
  /** Saves unsynced writes and releases the lock. */
  close(): Promise<void>
}

/** Opens a replica's folder, or creates it. A folder that is refused is left as it was. */
export async function openDataFolder({ path, identity, onFailure }: DataFolderOptions): Promise<DataFolder> {
  const folder = resolve(path)
  const [logFile, stateFile] = [join(folder, FILES.log), join(folder, FILES.state)]
  const health = {
    failed: false,
    fail(error: ByzgroveError): void {
      if (this.failed) return
      this.failed = true
      onFailure(error)
    },
  }
  const stores: DiskStore[] = []
  let unlock: (() => void) | undefined
  let closing: Promise<void> | undefined

  async function release(): Promise<void> {
    await Promise.allSettled(stores.map((store) => store.close()))
    unlock?.()
  }

  function openStore(file: string, mayBlock: boolean): Store {
    try {
      stores.push(new DiskStore(file, health, mayBlock))
      return stores.at(-1)!
    } catch (cause) {
      throw diskError('open', file, cause)
    }
  }

  try {
    makeFolder(folder)
    // Asked once before the lock file is made, to leave a stranger's folder alone, and again under it.
    isFresh(folder, identity)
    unlock = lockFolder(folder)
    const fresh = isFresh(folder, identity)
    if (fresh) {
      writeFileSync(join(folder, FILES.draft), identityText(identity), { flush: true })
      syncPath(folder)
    }
    for (const file of [logFile, stateFile]) {
      if (fresh) rmSync(file, { force: true })
      else checkDatabaseFile(file)
    }
    const [log, state] = [openStore(logFile, true), openStore(stateFile, false)]
    if (fresh) {
      for (const created of [logFile, stateFile, folder]) syncPath(created)
      renameSync(join(folder, FILES.draft), join(folder, FILES.identity))
    }
    syncPath(folder)
    const sizeOf = (file: string): number => statSync(file, { throwIfNoEntry: false })?.size ?? 0
    const diskBytes = (): number => sizeOf(logFile) + sizeOf(stateFile)
    return { log, state, fresh, diskBytes, close: () => (closing ??= release()) }
  } catch (cause) {
    await release()
    throw diskError('open the data folder', folder, cause)
  }
}

/** A new folder survives a loss of power only once its parent has been synced. */
function makeFolder(folder: string): void {
  const topmost = mkdirSync(folder, { recursive: true })
  if (topmost === undefined) return
  for (let made = folder; made.length >= topmost.length; made = dirname(made)) syncPath(dirname(made))
}

function syncPath(path: string): void {
  // Windows can sync neither a folder nor a file that is open only for reading.
  if (process.platform === 'win32') return
  const descriptor = openSync(path, 'r')
  try {
    fsyncSync(descriptor)
  } finally {
    closeSync(descriptor)
  }
}
