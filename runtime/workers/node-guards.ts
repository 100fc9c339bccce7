import crypto from 'node:crypto'
import { syncBuiltinESMExports } from 'node:module'
import timers from 'node:timers'
import { forbid } from '../../partitions/execution/globals.js'

const RANDOM = ['randomBytes', 'randomFill', 'randomFillSync', 'randomInt', 'randomUUID']
const KEY_GENERATORS = ['generateKeySync', 'generateKeyPairSync', 'generatePrimeSync']

/** Extends the determinism guards from the globals to Node's modules. Call it before loading an application. */
export function guardNodeModules(): void {
  for (const name of [...RANDOM, ...KEY_GENERATORS])
    forbid(crypto, name, 'forbidden-random', `crypto.${name}()`)
  for (const name of ['setTimeout', 'setInterval', 'setImmediate']) {
    forbid(timers, name, 'forbidden-timer', `${name}()`)
  }
  forbid(process.hrtime, 'bigint', 'forbidden-clock', 'process.hrtime.bigint()')
  forbid(process, 'hrtime', 'forbidden-clock', 'process.hrtime()')
  forbid(process, 'uptime', 'forbidden-clock', 'process.uptime()')
  syncBuiltinESMExports()
}
