/**
 * The baseline that checkpoints are compared with. The benchmark loads it into a replica with
 * `node --import`. At SIGUSR2 it halts the replica to hash, write and sync as many bytes as the state
 * holds. A real one would also have to read the state, so this flatters it.
 */
import { createHash, randomBytes } from 'node:crypto'
import { closeSync, fsyncSync, openSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { isMainThread } from 'node:worker_threads'

const CHUNK = randomBytes(1024 * 1024)

function saveEverything(): void {
  const stateBytes = Number(new URL(import.meta.url).searchParams.get('bytes'))
  const folder = process.argv[process.argv.indexOf('--dir') + 1]!
  const file = openSync(join(folder, 'whole-state'), 'w')
  const hash = createHash('sha256')
  for (let saved = 0; saved < stateBytes; saved += CHUNK.length) {
    hash.update(CHUNK)
    writeFileSync(file, CHUNK)
  }
  writeFileSync(file, hash.digest())
  fsyncSync(file)
  closeSync(file)
}

if (isMainThread) process.on('SIGUSR2', saveEverything)
