import { closeSync, openSync, readSync } from 'node:fs'
import { messageOf } from '../base/index.js'
import { fileError } from './problems.js'

export const errorCodeOf = (thrown: unknown): string | undefined => (thrown as NodeJS.ErrnoException).code

/** Reads one byte more than `maxBytes` at most, so that an endless pipe is refused like a large file. */
export function readBounded(path: string, maxBytes: number, noun: string, whenMissing: string): Uint8Array {
  let descriptor: number | undefined
  try {
    descriptor = openSync(path, 'r')
    const bytes = Buffer.allocUnsafe(maxBytes + 1)
    let length = 0
    while (length < bytes.length) {
      const count = readSync(descriptor, bytes, length, bytes.length - length, null)
      if (count === 0) break
      length += count
    }
    return bytes.subarray(0, length)
  } catch (thrown) {
    switch (errorCodeOf(thrown)) {
      case 'ENOENT':
      case 'ENOTDIR':
        throw fileError(path, `The ${noun} does not exist.`, whenMissing)
      case 'EISDIR':
        throw fileError(path, `This is a folder, not a ${noun}.`, 'Give the path of the file itself.')
      case 'EACCES':
      case 'EPERM':
        throw fileError(path, `This user may not read the ${noun}.`, 'Check its owner and permissions.')
      default:
        throw fileError(path, `The ${noun} cannot be read: ${messageOf(thrown)}.`, 'Check the path.')
    }
  } finally {
    if (descriptor !== undefined) closeSync(descriptor)
  }
}

/** The same text whatever the editor: UTF-8 or UTF-16, with or without a BOM, with any line ending. */
export function decodeText(source: string | Uint8Array, file: string, maxBytes: number): string {
  if (Buffer.byteLength(source) > maxBytes) {
    throw fileError(file, `The file is over ${maxBytes / 1024} KiB.`, 'Check that it is the right file.')
  }
  const text = typeof source === 'string' ? source : decodeBytes(source, file)
  if (text.includes('\0')) {
    throw fileError(file, 'The file is not UTF-8 or UTF-16 text.', 'Save it as plain text in UTF-8.')
  }
  return text.replace(/^\uFEFF+/, '').replace(/\r\n?/g, '\n')
}

function decodeBytes(bytes: Uint8Array, file: string): string {
  const encoding = encodingOf(bytes)
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes)
  } catch {
    // Guessing a code page could silently move a range bound, so point at the first bad byte.
    const [before = ''] = new TextDecoder(encoding).decode(bytes).split('\uFFFD', 1)
    const lines = before.split(/\r\n?|\n/)
    const at = { line: lines.length, column: (lines.at(-1) ?? '').length + 1 }
    throw fileError(
      file,
      `The text here is not valid ${encoding.toUpperCase()}.`,
      'Save the file as UTF-8.',
      at,
    )
  }
}

/** As in YAML 1.2, section 5.2: a file with no BOM starts with an ASCII character. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xfe && second === 0xff) || first === 0) return 'utf-16be'
  if ((first === 0xff && second === 0xfe) || second === 0) return 'utf-16le'
  return 'utf-8'
}
