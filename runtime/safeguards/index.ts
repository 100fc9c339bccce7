/** What keeps application code from ending a process for good: a record of its runs, and a watchdog. */
import type { Log } from '../../base/index.js'
import { NO_SAFEGUARDS, type Safeguards } from '../../replica/index.js'
import { openRunFile } from './run-file.js'
import { startWatchdog } from './watchdog.js'

export { endedInApplication } from './run-file.js'

/** `folder` is the locked data folder, if the data is not in memory. */
export function startSafeguards(
  folder: string | undefined,
  log: Log,
  logFields: Record<string, unknown>,
): Safeguards & { close(): void } {
  const file = folder === undefined ? undefined : openRunFile(folder)
  const watchdog = startWatchdog(log, logFields)
  return {
    file: file ?? NO_SAFEGUARDS.file,
    watchdog,
    close() {
      file?.close()
      watchdog.close()
    },
  }
}
