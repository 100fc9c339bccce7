import { randomBytes } from 'node:crypto'
import { stringify } from 'yaml'
import { parseEndpoint, readKeyFile, writeKeyFile } from '../../config/index.js'
import { createKeyring, SEED_BYTES } from '../../crypto/index.js'
import { print, tell, UsageError } from '../output.js'

interface KeygenOptions {
  readonly address?: string
  readonly zone?: string
  readonly client?: string
  readonly show?: boolean
}

export function keygen(path: string, { address, zone, client, show }: KeygenOptions): void {
  if (client !== undefined && (address ?? zone) !== undefined) {
    throw new UsageError('A key is for a client or for a replica. Give --client or --address, not both.')
  }
  if (address !== undefined && !parseEndpoint(address)) {
    throw new UsageError('--address must be host:port, or a multiaddr such as /ip4/192.0.2.1/tcp/7100.')
  }
  if (!show) {
    writeKeyFile(path, randomBytes(SEED_BYTES))
    tell(`Wrote ${path}. Keep it on this host, and share only the entry below.`)
  }
  const key = createKeyring(readKeyFile(path)).publicKey
  print(stringify([{ name: client, address, key, zone }], { lineWidth: 0 }).trimEnd())
}
