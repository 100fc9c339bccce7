import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { buildSync } from 'esbuild'
import { onTestFinished } from 'vitest'
import { openDataFolder } from '../../storage/index.js'

export const IDENTITY = { cluster: 'bank', replica: 'east-0' }

export const synced = (store) => new Promise((resolve) => store.sync(resolve))

export function temporaryFolder() {
  const path = mkdtempSync(join(tmpdir(), 'byzgrove-storage-'))
  onTestFinished(() => rmSync(path, { recursive: true, force: true }))
  return path
}

export async function open(path, identity = IDENTITY) {
  const onFailure = (error) => {
    throw error
  }
  const folder = await openDataFolder({ path, identity: () => identity, onFailure })
  onTestFinished(() => folder.close())
  return folder
}

export function snapshot(path) {
  return readdirSync(path, { recursive: true }).map((name) => {
    const file = join(path, name)
    return [name, statSync(file).mtimeMs, statSync(file).isFile() && readFileSync(file, 'base64')]
  })
}

/** Runs `writer.ts` in a process of its own, whose files may be limited in size. */
export function startWriter(args, fileBlocks = 'unlimited') {
  const here = fileURLToPath(new URL('.', import.meta.url))
  const [script] = buildSync({
    entryPoints: [join(here, 'writer.ts')],
    bundle: true,
    format: 'esm',
    platform: 'node',
    packages: 'external',
    write: false,
  }).outputFiles
  const command = ['-c', 'ulimit -f "$0" && exec "$@"', fileBlocks, process.execPath, '--input-type=module']
  const child = spawn('sh', [...command, '-', ...args], { cwd: here, stdio: ['pipe', 'pipe', 'ignore'] })
  child.stdin.end(script.text)
  onTestFinished(() => void child.kill('SIGKILL'))
  let output = ''
  child.stdout.on('data', (chunk) => (output += chunk))
  return { child, ended: once(child, 'close'), lines: () => output.split('\n').slice(0, -1) }
}
