/** The file of refused rows. It grows under another name, and takes its own only when it is complete. */
import {
  closeSync,
  constants,
  existsSync,
  fsyncSync,
  ftruncateSync,
  openSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs'
import { basename, dirname, format, join, parse, resolve } from 'node:path'
import { tryLock } from 'fs-native-extensions'
import { ByzgroveError } from '../../base/index.js'
import { moveDurably } from '../../storage/files.js'
import { UsageError } from '../output.js'
import type { Reader } from './row.js'
import { Source } from './source.js'

const BUFFERED_CHARACTERS = 64 * 1024

const partialOf = (path: string): string => `${path}.partial`

/** Also through links, and where names ignore case. */
function isSameFile(one: string, other: string): boolean {
  const [a, b] = [one, other].map((path) => statSync(path, { bigint: true, throwIfNoEntry: false }))
  return resolve(one) === resolve(other) || (a !== undefined && a.dev === b?.dev && a.ino === b.ino)
}

/** Where the refused rows and the record of imports go. */
export function outputPaths(
  input: string,
  kind: Reader['format'],
  given: string | undefined,
): { refused: string; history: string } {
  const { dir, name } = parse(input)
  const refused = given ?? format({ dir, name, ext: `.refused.${kind}` })
  const history = join(dirname(refused), `${basename(input)}.imports.json`)
  if ([refused, partialOf(refused), history].some((path) => isSameFile(path, input))) {
    throw new UsageError(`The refused rows would overwrite ${input}. Give another path with --refused.`)
  }
  if (isSameFile(refused, history) || statSync(refused, { throwIfNoEntry: false })?.isFile() === false) {
    throw new UsageError(`${refused} cannot hold the refused rows. Give the path of a file with --refused.`)
  }
  return { refused, history }
}

async function digestOf(path: string): Promise<string> {
  const source = await Source.open(path)
  await source.close()
  return source.digest
}

export class RefusedFile {
  private readonly partial: string
  private readonly descriptor: number
  private buffered = ''
  private isEmpty = true

  constructor(
    readonly path: string,
    private readonly header: string,
  ) {
    this.partial = partialOf(path)
    try {
      this.descriptor = openSync(this.partial, constants.O_RDWR | constants.O_CREAT | constants.O_NOFOLLOW)
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException
      throw new ByzgroveError(
        'bad-file',
        `${path} cannot be written (${code}). Give another path with --refused.`,
      )
    }
    if (!tryLock(this.descriptor)) {
      closeSync(this.descriptor)
      throw new ByzgroveError('data-locked', `Another import is writing ${path}. Wait for it to end.`)
    }
  }

  add(line: string): void {
    if (this.isEmpty) {
      ftruncateSync(this.descriptor)
      this.buffered = this.header
      this.isEmpty = false
    }
    this.buffered += line
    if (this.buffered.length >= BUFFERED_CHARACTERS) this.flush()
  }

  /** A different file at the path may hold someone's mending, so it is moved aside. Gives its new path. */
  async finish(): Promise<string | undefined> {
    if (this.isEmpty) return void rmSync(this.partial)
    this.flush()
    fsyncSync(this.descriptor)
    const isTaken = existsSync(this.path) && statSync(this.path).size > 0
    const isOther = isTaken && (await digestOf(this.path)) !== (await digestOf(this.partial))
    const aside = isOther ? this.unusedPath() : undefined
    if (aside !== undefined) moveDurably(this.path, aside)
    moveDurably(this.partial, this.path)
    return aside
  }

  close(): void {
    try {
      this.flush()
      if (statSync(this.partial, { throwIfNoEntry: false })?.size === 0) rmSync(this.partial)
    } finally {
      closeSync(this.descriptor)
    }
  }

  private flush(): void {
    const text = this.buffered
    this.buffered = ''
    writeFileSync(this.descriptor, text)
  }

  private unusedPath(): string {
    const { dir, name, ext } = parse(this.path)
    for (let number = 1; ; number++) {
      const path = format({ dir, name: `${name}.${number}`, ext })
      if (!existsSync(path)) return path
    }
  }
}
