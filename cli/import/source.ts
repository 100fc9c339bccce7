/** The bytes of a file that is read several times, and must be the same each time. */
import { createHash } from 'node:crypto'
import { type FileHandle, open, stat } from 'node:fs/promises'
import { badFile } from './row.js'

export const CHUNK_BYTES = 64 * 1024

const digestOf = (bytes: Uint8Array): string => createHash('sha256').update(bytes).digest('base64')

async function readChunk(handle: FileHandle, index: number): Promise<Buffer> {
  const chunk = Buffer.allocUnsafe(CHUNK_BYTES)
  let length = 0
  while (length < CHUNK_BYTES) {
    const { bytesRead } = await handle.read(chunk, length, CHUNK_BYTES - length, index * CHUNK_BYTES + length)
    if (bytesRead === 0) break
    length += bytesRead
  }
  return chunk.subarray(0, length)
}

export class Source {
  private constructor(
    readonly path: string,
    /** SHA-256 of the whole file, in hexadecimal. */
    readonly digest: string,
    /** Its first chunk. */
    readonly head: Buffer,
    private readonly handle: FileHandle,
    private readonly chunkDigests: readonly string[],
  ) {}

  static async open(path: string): Promise<Source> {
    if (!(await stat(path)).isFile()) {
      throw badFile(
        path,
        undefined,
        'This is a folder, a pipe or a device. Save the rows to a file, and give that.',
      )
    }
    const handle = await open(path)
    try {
      const whole = createHash('sha256')
      const chunkDigests: string[] = []
      const head = await readChunk(handle, 0)
      for (let chunk = head; ; chunk = await readChunk(handle, chunkDigests.length)) {
        whole.update(chunk)
        chunkDigests.push(digestOf(chunk))
        if (chunk.length < CHUNK_BYTES)
          return new Source(path, whole.digest('hex'), head, handle, chunkDigests)
      }
    } catch (error) {
      await handle.close()
      throw error
    }
  }

  /** Rows are sent under the file's digest, so no chunk is given out that differs from what was digested. */
  async *chunks(): AsyncGenerator<Buffer> {
    for (const [index, digest] of this.chunkDigests.entries()) {
      const chunk = await readChunk(this.handle, index)
      if (digestOf(chunk) !== digest)
        throw badFile(this.path, undefined, 'The file changed while it was being read.')
      yield chunk
    }
  }

  close(): Promise<void> {
    return this.handle.close()
  }
}
