/** Finds the versions that have been edited since they first ran under `up`. It warns of them, and runs them. */
import { createHash } from 'node:crypto'
import { dirname } from 'node:path'
import { type ClusterFile, replicaIdsOf } from '../../config/index.js'
import { isSameCode } from '../../wire/index.js'
import { CodeRecord } from '../code-record.js'
import { type LoadedApplication, uncountedCodeOf } from '../load-application.js'
import type { ClusterFolder } from './folder.js'

/** A bundle has one line that names all that an application may import. Release 0.1.0 had these names. */
const API_NAMES = /(?<=^var \{ ).*(?= \} = globalThis\[)/m
const FIRST_NAMES = [
  ...['ByzgroveError', 'Refusal', 'action', 'application', 'callOut', 'command', 'conflictClass', 'connect'],
  ...['context', 'continueWith', 'defineApplication', 'defineCommand', 'defineMulticast', 'effect'],
  ...['followUp', 'migration', 'multicast', 'prefix', 'range', 'saga', 'table'],
]

const onlyFirst = (names: string): string =>
  names
    .split(', ')
    .filter((name) => FIRST_NAMES.includes(name.split(':')[0]!))
    .join(', ')

/** What release 0.1.0 recorded: the digest of the bundle, without its comments and its paths. */
async function bundleDigestOf({ bundle }: LoadedApplication): Promise<string> {
  const code = await uncountedCodeOf(bundle)
  const essence = code
    .slice(code.indexOf('\n'))
    .replace(API_NAMES, onlyFirst)
    .replace(/^\s*\/\/.*\n/gm, '')
    .replace(/\b\w+_default\b/g, 'default')
    .replaceAll(dirname(bundle.path), '')
  return createHash('sha256').update(essence).digest('hex')
}

/** The replicas' records follow each edit that `up` accepts, and its own keeps the first code, to go on warning. */
export async function editedReleases(
  folder: ClusterFolder,
  file: ClusterFile,
  releases: readonly LoadedApplication[],
): Promise<LoadedApplication[]> {
  const own = new CodeRecord(folder.path, file.incarnation)
  const replicas = file.groups
    .flatMap(replicaIdsOf)
    .map((id) => new CodeRecord(folder.dataOf(id), file.incarnation))
  const isEdited = async (release: LoadedApplication): Promise<boolean> => {
    const { version } = release.application
    const earlier = own.bundleDigestOf(version)
    if (!own.codeOf(version) && earlier !== undefined && earlier !== (await bundleDigestOf(release)))
      return true
    const first = [own, ...replicas].find((record) => record.codeOf(version))?.codeOf(version)
    if (!first) return false
    const differs = !isSameCode(first, release.code)
    own.keep(version, differs ? first : release.code)
    return differs
  }
  const edited: LoadedApplication[] = []
  for (const release of releases) if (await isEdited(release)) edited.push(release)
  return edited
}
