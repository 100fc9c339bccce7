import { mkdirSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import type { ByzgroveError, Store } from '../base/index.js'
import { DiskStore } from './disk-store.js'
import { Environment } from './environment.js'
import { diskError } from './errors.js'
import { checkDatabaseFile } from './file-check.js'
import { replaceFile } from './files.js'
import { FILES, type IdentityByFormat, identityText, isFresh, readIdentity } from './identity.js'
import { lockFolder } from './lock.js'
import { LogStore } from './log-store.js'
import type { Medium } from './medium.js'
import { SegmentLog } from './segment-log.js'
import { syncPath } from './sync-path.js'

export interface DataFolderOptions {
  readonly path: string
  /** Whose data this is. A folder that was created with other values is refused. */
  readonly identity: IdentityByFormat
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
  /** A new folder has format 1, which every release opens. */
  readonly format: number
  /** Moves it to a later format, durably. Earlier releases then refuse it. */
  raiseFormat(format: number): void
  /** The size of all its files. Databases reuse freed pages, so they level off but never shrink. */
  diskBytes(): number
  /** Saves unsynced writes and releases the lock. */
  close(): Promise<void>
}

/** Opens a replica's folder, or creates it. A folder that is refused is left as it was. */
export async function openDataFolder({ path, identity, onFailure }: DataFolderOptions): Promise<DataFolder> {
  const folder = resolve(path)
  const [logFile, stateFile] = [join(folder, FILES.log), join(folder, FILES.state)]
  const journalFolder = join(folder, FILES.journal)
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

  function openStore<M extends Medium>(file: string, Kind: new (file: string) => M): [Store, M] {
    try {
      const medium = new Kind(file)
      stores.push(new DiskStore(medium, health))
      return [stores.at(-1)!, medium]
    } catch (cause) {
      throw diskError('open', file, cause)
    }
  }

  try {
    makeFolder(folder)
    // `isFresh` throws for a folder that is not this replica's. It is asked before the lock file is made, to
    // leave such a folder alone, and again under the lock.
    isFresh(folder, identity)
    unlock = lockFolder(folder)
    const fresh = isFresh(folder, identity)
    if (fresh) {
      writeFileSync(join(folder, FILES.draft), identityText(1, identity(1)), { flush: true })
      syncPath(folder)
    }
    for (const file of [logFile, stateFile]) {
      if (fresh) rmSync(file, { force: true })
      else checkDatabaseFile(file)
    }
    if (fresh) SegmentLog.create(journalFolder)
    const [frames, journal] = openStore(journalFolder, SegmentLog)
    const [[records], [state]] = [openStore(logFile, Environment), openStore(stateFile, Environment)]
    const log = new LogStore(frames, records)
    if (fresh) {
      for (const created of [logFile, stateFile, folder]) syncPath(created)
      renameSync(join(folder, FILES.draft), join(folder, FILES.identity))
    }
    syncPath(folder)
    const sizeOf = (file: string): number => statSync(file, { throwIfNoEntry: false })?.size ?? 0
    const diskBytes = (): number => journal.bytes + sizeOf(logFile) + sizeOf(stateFile)
    let { format } = readIdentity(folder)
    return {
      log,
      state,
      fresh,
      diskBytes,
      get format() {
        return format
      },
      raiseFormat(later) {
        if (later <= format) return
        rewriteIdentity(folder, identityText(later, identity(later)))
        format = later
      },
      close: () => (closing ??= release()),
    }
  } catch (cause) {
    await release()
    throw diskError('open the data folder', folder, cause)
  }
}

function rewriteIdentity(folder: string, text: string): void {
  const file = join(folder, FILES.identity)
  try {
    replaceFile(file, text)
  } catch (cause) {
    throw diskError('write', file, cause)
  }
}

/** A new folder survives a loss of power only once its parent has been synced. */
function makeFolder(folder: string): void {
  const topmost = mkdirSync(folder, { recursive: true })
  if (topmost === undefined) return
  for (let made = folder; made.length >= topmost.length; made = dirname(made)) syncPath(dirname(made))
}
