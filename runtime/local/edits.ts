/** Finds the versions that have been edited since they first ran under `up`. It warns of them, and runs them. */
import { createHash } from 'node:crypto'
import { dirname } from 'node:path'
import { type ClusterFile, replicaIdsOf } from '../../config/index.js'
import { isSameCode } from '../../wire/index.js'
import { CodeRecord } from '../code-record.js'
import type { LoadedApplication } from '../load-application.js'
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
function bundleDigestOf({ bundle: { code, path } }: LoadedApplication): string {
  const essence = code
    .slice(code.indexOf('\n'))
    .replace(API_NAMES, onlyFirst)
    .replace(/^\s*\/\/.*\n/gm, '')
    .replace(/\b\w+_default\b/g, 'default')
    .replaceAll(dirname(path), '')
  return createHash('sha256').update(essence).digest('hex')
}

/** The replicas' records follow each edit that `up` accepts, and its own keeps the first code, to go on warning. */
export function editedReleases(
  folder: ClusterFolder,
  file: ClusterFile,
  releases: readonly LoadedApplication[],
): LoadedApplication[] {
  const own = new CodeRecord(folder.path, file.incarnation)
  const replicas = file.groups
    .flatMap(replicaIdsOf)
    .map((id) => new CodeRecord(folder.dataOf(id), file.incarnation))
  return releases.filter((release) => {
    const { version } = release.application
    const earlier = own.bundleDigestOf(version)
    if (!own.codeOf(version) && earlier !== undefined && earlier !== bundleDigestOf(release)) return true
    const first = [own, ...replicas].find((record) => record.codeOf(version))?.codeOf(version)
    if (!first) return false
    const isEdited = !isSameCode(first, release.code)
    own.keep(version, isEdited ? first : release.code)
    return isEdited
  })
}
