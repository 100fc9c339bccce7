import { generateKeyPairSync } from 'node:crypto'
import { readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { toHex } from '../../codec/index.js'
import { formatKeyFile, parseKeyFile, readKeyFile, writeKeyFile } from '../../config/index.js'
import { createKeyring } from '../../crypto/index.js'
import { problemsOf, scratchFolder } from './samples.js'

const seed = Uint8Array.from({ length: 32 }, (_, index) => index)
const text = formatKeyFile(seed)
const pkcs8 = { format: 'pem', type: 'pkcs8' }
const pair = generateKeyPairSync('ed25519')

test('a key made by OpenSSL is read, and written back the same', () => {
  const theirs = pair.privateKey.export(pkcs8)
  const publicKey = toHex(Buffer.from(pair.publicKey.export({ format: 'jwk' }).x, 'base64url'))
  expect(createKeyring(parseKeyFile(theirs)).publicKey).toBe(publicKey)
  expect(formatKeyFile(parseKeyFile(theirs))).toBe(theirs)
})

test.each([
  ['with a BOM and CRLF', `\uFEFF${text.replaceAll('\n', '\r\n')}`],
  ['as UTF-16', Buffer.from(`\uFEFF${text}`, 'utf16le')],
  ['indented and spaced out', text.replace(/^/gm, '\n  ')],
  ['under a comment', `# east-0\n${text}`],
])('a key saved %s reads the same', (_, source) => {
  expect(parseKeyFile(source)).toEqual(seed)
})

test.each([
  ['empty', ''],
  ['damaged', text.slice(0, 60)],
  ['2 private keys', text + text],
  ['looks like a public key', pair.publicKey.export({ format: 'pem', type: 'spki' })],
  ['looks like a public key', toHex(seed)],
  ['passphrase', pair.privateKey.export({ ...pkcs8, cipher: 'aes-128-cbc', passphrase: 'secret' })],
  ['x25519, not Ed25519', generateKeyPairSync('x25519').privateKey.export(pkcs8)],
  ['OpenSSH', text.replaceAll('PRIVATE', 'OPENSSH PRIVATE')],
  ['not a private key', 'name: bank'],
])('an unusable key is refused without being quoted: %s', (cause, source) => {
  const [{ file, message, remedy }] = problemsOf(() => parseKeyFile(source, 'a.key'))
  expect(file).toBe('a.key')
  expect(message).toContain(cause)
  expect(message + remedy).not.toMatch(/\w{20}/)
})

test('a key file is for its owner alone, and is never overwritten', () => {
  const path = join(scratchFolder(), 'keys', 'east-0.key')
  expect(() => readKeyFile(path)).toThrow('does not exist')
  writeKeyFile(path, seed)
  expect(statSync(path).mode & 0o777).toBe(0o600)
  expect(readKeyFile(path)).toEqual(seed)
  expect(() => writeKeyFile(path, new Uint8Array(32))).toThrow('never overwritten')
  expect(() => writeKeyFile(join(path, 'below.key'), seed)).toThrow('cannot be written')
  expect(readFileSync(path, 'utf8')).toBe(text)
})

test('a seed of the wrong size is refused', () => {
  expect(() => formatKeyFile(new Uint8Array(64))).toThrow('32 bytes, not 64')
})
