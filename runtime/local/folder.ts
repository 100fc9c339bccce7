/** The folder of a cluster that runs on one machine: its cluster file, keys, data and logs. */
import { randomBytes } from 'node:crypto'
import { existsSync, mkdirSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { ByzgroveError } from '../../base/index.js'
import {
  type ClusterFile,
  formatClusterFile,
  readClusterFile,
  readKeyFile,
  writeKeyFile,
} from '../../config/index.js'
import { createKeyring, type PublicKey, SEED_BYTES } from '../../crypto/index.js'
import { replaceFile } from '../../storage/files.js'

export class ClusterFolder {
  readonly path: string
  readonly clusterFile: string
  readonly clientKey: string
  readonly logs: string

  constructor(path: string) {
    this.path = resolve(path)
    this.clusterFile = join(this.path, 'cluster.yaml')
    this.clientKey = join(this.path, 'client.key')
    this.logs = join(this.path, 'logs')
  }

  keyOf(id: string): string {
    return join(this.path, 'keys', `${id}.key`)
  }

  dataOf(id: string): string {
    return join(this.path, id)
  }

  get exists(): boolean {
    return existsSync(this.clusterFile)
  }

  read(requireApp: boolean): ClusterFile {
    if (this.exists) return readClusterFile(this.clusterFile, { requireApp }).file
    const remedy = 'Start one with `byzgrove up`, or give the --dir that it was given.'
    throw new ByzgroveError('bad-config', `There is no cluster in ${this.path}. ${remedy}`)
  }

  write(file: ClusterFile, path = this.clusterFile): void {
    mkdirSync(this.path, { recursive: true })
    const header = '# Written by byzgrove, which may rewrite it.\n'
    replaceFile(path, header + formatClusterFile(file, { relativeTo: this.path }))
  }
}

/** The public half of the key at `path`, which is made if there is none. */
export function ensureKey(path: string): PublicKey {
  if (!existsSync(path)) writeKeyFile(path, randomBytes(SEED_BYTES))
  return createKeyring(readKeyFile(path)).publicKey
}

export const newIncarnation = (): string => `life-${randomBytes(6).toString('hex')}`
