import { closeSync, constants, ftruncateSync, openSync, readFileSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { tryLock } from 'fs-native-extensions'
import { ByzgroveError } from '../base/index.js'
import { FILES } from './identity.js'

/**
 * Takes the folder's lock and returns what releases it. The kernel holds the lock for as long as the
 * file is open, so it ends with the process however that ends. The number inside is only for messages.
 */
export function lockFolder(folder: string): () => void {
  const descriptor = openSync(join(folder, FILES.lock), constants.O_RDWR | constants.O_CREAT)
  try {
    if (!tryLock(descriptor)) {
      const pid = /^\d+/.exec(readFileSync(descriptor, 'utf8'))?.[0]
      const holder = pid === undefined ? 'another process' : `process ${pid}`
      throw new ByzgroveError('data-locked', `${folder} is in use by ${holder}. Stop that one first.`)
    }
    ftruncateSync(descriptor)
    writeSync(descriptor, `${process.pid}\n`)
  } catch (error) {
    closeSync(descriptor)
    throw error
  }
  return () => closeSync(descriptor)
}
