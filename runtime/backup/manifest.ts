/** A backup is a folder: `backup.json`, the cluster file as it then stood, and a data folder for each group. */
import { join } from 'node:path'
import * as z from 'zod'
import { ByzgroveError } from '../../base/index.js'
import { type Checkpoint, checkpointCodec, isStable } from '../../bft/index.js'
import { encode, fromHex, toHex, tryDecode } from '../../codec/index.js'
import { type ClusterFile, formatClusterFile, readClusterFile, toCluster } from '../../config/index.js'
import { createKeyring, digestOf, SEED_BYTES } from '../../crypto/index.js'
import { replaceFile } from '../../storage/files.js'
import { LATEST_LEVEL, Layout, rulesAt } from '../../wire/index.js'
import type { Owner } from '../data.js'
import { readJsonFile } from '../json-file.js'

const LATEST_FORMAT = rulesAt(LATEST_LEVEL).format
const hex = z.string().regex(/^([0-9a-f]{2})+$/)
const manifestSchema = z.object({
  format: z.int().min(1).max(LATEST_FORMAT, 'a later release of Byzgrove has written it'),
  application: z.string(),
  version: z.int(),
  takenAt: z.string(),
  mark: hex,
  checkpoints: z.array(z.object({ group: z.string(), certificate: hex })),
})

export interface Backup {
  readonly path: string
  /** That of the cluster's protocol level, which a restore keeps. */
  readonly format: number
  readonly file: ClusterFile
  readonly application: string
  readonly version: number
  readonly takenAt: string
  /** Each group's checkpoint holds it, which shows that they all belong to one cut. */
  readonly mark: Uint8Array
  readonly checkpoints: ReadonlyMap<string, Checkpoint>
}

export const groupFolder = (path: string, group: string): string => join(path, 'groups', group)

export const backupOwner = ({ file }: Pick<Backup, 'file'>, group: string): Owner => ({
  cluster: toCluster(file),
  group,
  id: '(backup)',
  application: '',
})

/** Names the content, for comparing copies of a backup between organisations. */
export function digestOfBackup({ checkpoints }: Backup): string {
  return toHex(digestOf(Buffer.concat([...checkpoints.values()].map(({ summary }) => summary))))
}

/** Written last, so a folder without it is a backup that was cut short. */
export function writeManifest({
  path,
  format,
  file,
  application,
  version,
  takenAt,
  mark,
  checkpoints,
}: Backup): void {
  const certificates = [...checkpoints].map(([group, each]) => ({
    group,
    certificate: toHex(encode(checkpointCodec, each)),
  }))
  const manifest = {
    format,
    application,
    version,
    takenAt,
    mark: toHex(mark),
    checkpoints: certificates,
  }
  replaceFile(join(path, 'cluster.yaml'), formatClusterFile({ ...file, apps: [] }))
  replaceFile(join(path, 'backup.json'), `${JSON.stringify(manifest, undefined, 2)}\n`)
}

/** Checks that a quorum of each group, as the backup's own cluster file lists it, signed its checkpoint. */
export function readManifest(path: string): Backup {
  const manifest = readJsonFile(
    join(path, 'backup.json'),
    manifestSchema,
    `a backup's manifest of a format up to ${LATEST_FORMAT}`,
  )
  const { file } = readClusterFile(join(path, 'cluster.yaml'), { requireApp: false })
  const layout = new Layout(toCluster(file))
  const verifier = createKeyring(new Uint8Array(SEED_BYTES))
  const checkpoints = new Map<string, Checkpoint>()
  for (const group of layout.tree.names) {
    const written = manifest.checkpoints.find((each) => each.group === group)?.certificate
    const checkpoint = tryDecode(checkpointCodec, fromHex(written ?? ''))
    if (!checkpoint || !isStable(layout.committeeOf(group), verifier, checkpoint)) {
      throw new ByzgroveError(
        'bad-backup',
        `In ${path}, the checkpoint of ${group} is missing or not signed by a quorum.`,
      )
    }
    checkpoints.set(group, checkpoint)
  }
  return { ...manifest, path, file, mark: fromHex(manifest.mark), checkpoints }
}
