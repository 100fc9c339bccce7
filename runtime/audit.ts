import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { ByzgroveError } from '../base/index.js'
import type { Cluster } from '../config/index.js'
import { createKeyring, SEED_BYTES } from '../crypto/index.js'
import { Archive, Audit, type AuditReport } from '../observer/index.js'
import { readIdentity } from '../storage/index.js'
import { startClock } from './clock.js'
import { withData } from './data.js'
import type { LoadedApplication } from './load-application.js'
import { programOf } from './program.js'

/** Audits the archive in an observer's data folder. The replayed state goes to a temporary folder. */
export async function auditFolder(
  path: string,
  cluster: Cluster,
  releases: readonly LoadedApplication[],
): Promise<AuditReport & { group: string }> {
  const { group = '', replica: id = '' } = readIdentity(path).identity
  const owner = { cluster, group, id, application: releases[0]!.application.name }
  const scratchPath = mkdtempSync(join(tmpdir(), 'byzgrove-audit-'))
  const keyring = createKeyring(new Uint8Array(SEED_BYTES))
  let audit: Audit | undefined
  const clock = startClock({ tick: () => audit?.tick(), flush: () => {} })
  try {
    const report = await withData(owner, path, ({ log }) =>
      withData(owner, scratchPath, ({ state: scratch }) =>
        new Promise<AuditReport>((resolve, reject) => {
          const done = (outcome: AuditReport | Error): void =>
            outcome instanceof Error ? reject(outcome) : resolve(outcome)
          audit = new Audit({
            cluster,
            group,
            ...programOf({ cluster, releases, workers: 0, log() {}, onFatal: reject }),
            archive: new Archive(log),
            scratch,
            keyring,
            clock,
            done,
          })
        }).finally(() => clock.stop()),
      ),
    )
    if (report.lastPosition > 0) return { ...report, group }
    throw new ByzgroveError(
      'bad-archive',
      `${path} holds no archive. Run \`byzgrove observer\` with --archive.`,
    )
  } finally {
    clock.stop()
    rmSync(scratchPath, { recursive: true, force: true })
  }
}
