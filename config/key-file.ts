import { createPrivateKey, type KeyObject } from 'node:crypto'
import { closeSync, fsyncSync, mkdirSync, openSync, rmSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { ByzgroveError, messageOf } from '../base/index.js'
import { copyBytes, fromHex } from '../codec/index.js'
import { SEED_BYTES } from '../crypto/index.js'
import { type ConfigError, fileError } from './problems.js'
import { decodeText, errorCodeOf, readBounded } from './text.js'

const MAX_KEY_FILE_BYTES = 64 * 1024

/** What precedes the seed in the PKCS#8 form of an Ed25519 key (RFC 8410, section 7). */
const PKCS8_PREFIX = fromHex('302e020100300506032b657004220420')
const MAKE_ONE = 'Make one with `byzgrove keygen`.'

/** A private key as PKCS#8 PEM, the form that `openssl genpkey -algorithm ed25519` writes. */
export function formatKeyFile(seed: Uint8Array): string {
  if (seed.length !== SEED_BYTES) {
    throw new ByzgroveError('bad-config', `A private key is ${SEED_BYTES} bytes, not ${seed.length}.`)
  }
  const key = createPrivateKey({ key: Buffer.concat([PKCS8_PREFIX, seed]), format: 'der', type: 'pkcs8' })
  return key.export({ format: 'pem', type: 'pkcs8' }).toString()
}

/** Gives the 32-byte seed, or throws a `ConfigError` that never quotes the content. */
export function parseKeyFile(source: string | Uint8Array, fileName = 'key file'): Uint8Array {
  const lines = decodeText(source, fileName, MAX_KEY_FILE_BYTES).split('\n')
  // A key pasted from a message or a YAML secret often arrives indented or spaced out.
  const text = lines.flatMap((line) => line.trim() || []).join('\n')
  const fault = faultOf(text)
  if (fault !== undefined) throw fileError(fileName, ...fault)
  let key: KeyObject
  try {
    key = createPrivateKey({ key: text, format: 'pem' })
  } catch {
    throw fileError(fileName, 'The private key is damaged or cut short.', 'Restore it from a copy.')
  }
  if (key.asymmetricKeyType !== 'ed25519') {
    throw fileError(fileName, `The key is of type ${key.asymmetricKeyType}, not Ed25519.`, MAKE_ONE)
  }
  return copyBytes(Buffer.from(key.export({ format: 'jwk' }).d ?? '', 'base64url'))
}

function faultOf(text: string): [message: string, remedy: string] | undefined {
  const privateKeys = text.match(/-----BEGIN [A-Z ]{0,20}PRIVATE KEY-----/g)?.length ?? 0
  if (text === '') return ['The key file is empty.', MAKE_ONE]
  if (privateKeys > 1) return [`The file holds ${privateKeys} private keys.`, 'Keep one in each file.']
  if (text.includes('BEGIN OPENSSH')) return ['This is an OpenSSH key, not PKCS#8.', MAKE_ONE]
  if (/BEGIN ENCRYPTED|,ENCRYPTED/.test(text)) {
    return [
      'The key is protected by a passphrase.',
      'Write a plain copy with `openssl pkey -in OLD -out NEW`.',
    ]
  }
  if (privateKeys === 1) return undefined
  if (text.includes('BEGIN PUBLIC KEY') || /^[0-9a-f]{64}$/i.test(text)) {
    return [
      'This looks like a public key.',
      'Give the private key file, which starts with BEGIN PRIVATE KEY.',
    ]
  }
  return ['This is not a private key in PEM form.', MAKE_ONE]
}

export function readKeyFile(path: string): Uint8Array {
  const whenMissing = 'Check the path, or make one with `byzgrove keygen`.'
  return parseKeyFile(readBounded(path, MAX_KEY_FILE_BYTES, 'key file', whenMissing), path)
}

/** Writes a new file that only its owner can read, making its folder if need be. Never overwrites. */
export function writeKeyFile(path: string, seed: Uint8Array): void {
  const text = formatKeyFile(seed)
  const descriptor = createExclusive(path)
  try {
    writeFileSync(descriptor, text)
    fsyncSync(descriptor)
  } catch (thrown) {
    // Half a key would block the next attempt.
    rmSync(path, { force: true })
    throw cannotWrite(path, thrown)
  } finally {
    closeSync(descriptor)
  }
}

function createExclusive(path: string): number {
  try {
    mkdirSync(dirname(path), { recursive: true, mode: 0o700 })
  } catch (thrown) {
    throw cannotWrite(path, thrown)
  }
  try {
    return openSync(path, 'wx', 0o600)
  } catch (thrown) {
    if (errorCodeOf(thrown) !== 'EEXIST') throw cannotWrite(path, thrown)
    const message = 'The file already exists, and a key file is never overwritten.'
    throw fileError(path, message, 'Pick another path, or move the old file away.')
  }
}

function cannotWrite(path: string, thrown: unknown): ConfigError {
  const remedy = "Check the path, the folder's permissions and the free space."
  return fileError(path, `The key file cannot be written: ${messageOf(thrown)}.`, remedy)
}
