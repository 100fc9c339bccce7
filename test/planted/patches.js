/** The planted bugs: patches that each break one defence and name the test that must notice. */
import { spawnSync } from 'node:child_process'
import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import process from 'node:process'

export const ROOT = join(import.meta.dirname, '..', '..')
const FOLDER = join(import.meta.dirname, 'bugs')
const HEADER = /^Breaks: (.+)\nCaught by: (\S+)(?: -t (.+))?\n(?:Found by: long seeds from (\d+)\n)?/

export const bugNames = () =>
  readdirSync(FOLDER)
    .filter((file) => file.endsWith('.patch'))
    .map((file) => file.slice(0, -'.patch'.length))
    .sort()

/** `title` is a regular expression, with or without quotes around it. Without one, any test counts. A campaign
 * must also find a bug that has a `longSeed`. Its search starts there, and goes on if the simulator has changed. */
export function readBug(name) {
  const path = join(FOLDER, `${name}.patch`)
  const [, breaks, file, title = '', longSeed] = HEADER.exec(readFileSync(path, 'utf8')) ?? []
  if (!breaks) {
    throw new Error(`${path} must start with "Breaks: <sentence>" and "Caught by: <file> [-t <title>]".`)
  }
  return { name, path, breaks, file, longSeed, title: title.replace(/^(['"])(.*)\1$/, '$2') }
}

/** Runs `git apply` on the files in `folder`, and returns its complaint, if any. */
export function applyPatch(bug, folder, ...flags) {
  const { status, stderr, error } = spawnSync('git', ['apply', ...flags, bug.path], {
    cwd: folder,
    encoding: 'utf8',
    // Inside another repository, git would skip the patch's paths without a word.
    env: { ...process.env, GIT_CEILING_DIRECTORIES: dirname(folder) },
  })
  return status === 0 ? undefined : (error?.message ?? stderr.trim().split('\n')[0])
}
