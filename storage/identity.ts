/** The file that says whose data a folder holds. */
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { ByzgroveError } from '../base/index.js'
import { damaged } from './errors.js'

/** Formats differ in what the stores may hold, and a folder moves to a later one in place. */
const LATEST_FORMAT = 2

export const FILES = {
  identity: 'identity.json',
  /** Written first and renamed last, so that a folder whose creation was cut short is known as ours. */
  draft: 'identity.json.new',
  lock: 'lock',
  code: 'code.json',
  runs: 'runs',
  journal: 'journal',
  log: 'log.mdb',
  state: 'state.mdb',
} as const

/** What a folder may hold before it is ours. The second comes with an empty volume. */
const HARMLESS: readonly string[] = [FILES.lock, 'lost+found']

export type Identity = Readonly<Record<string, string>>

/** What a folder of some format must say. */
export type IdentityByFormat = (format: number) => Identity

export const identityText = (format: number, identity: Identity): string =>
  `${JSON.stringify({ format, identity }, undefined, 2)}\n`

/** Whether the folder is yet to be set up. It only reads, and throws if the folder is not for us. */
export function isFresh(folder: string, identity: IdentityByFormat): boolean {
  const names = readdirSync(folder).sort()
  if (names.includes(FILES.identity)) {
    checkIdentity(folder, identity)
    return false
  }
  const unfinished: string[] = names.includes(FILES.draft)
    ? [FILES.draft, FILES.journal, FILES.log, FILES.state]
    : []
  const foreign = names.find(
    (name) => !HARMLESS.includes(name) && !unfinished.includes(name.replace(/-lock$/, '')),
  )
  if (foreign === undefined) return true
  throw new ByzgroveError(
    'data-foreign',
    `${folder} is not a Byzgrove data folder: it holds ${JSON.stringify(foreign)} and no ${FILES.identity}. ` +
      'Choose an empty folder.',
  )
}

const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null

export const hasIdentity = (folder: string): boolean => existsSync(join(folder, FILES.identity))

/** Whose data a folder holds. */
export function readIdentity(folder: string): { format: number; identity: Identity } {
  const file = join(folder, FILES.identity)
  if (!hasIdentity(folder))
    throw new ByzgroveError('data-foreign', `${folder} is not a Byzgrove data folder.`)
  const stored = parse(readFileSync(file, 'utf8'))
  if (!isObject(stored) || typeof stored.format !== 'number') throw damaged(file, 'it is not an identity')
  const { format } = stored
  if (!Number.isInteger(format) || format < 1 || format > LATEST_FORMAT) {
    throw new ByzgroveError(
      'data-format',
      `${folder} has format ${format}, but this version of Byzgrove reads formats up to ${LATEST_FORMAT}. ` +
        'Use the version that wrote it.',
    )
  }
  if (!isObject(stored.identity)) throw damaged(file, 'it is not an identity')
  return { format, identity: stored.identity as Identity }
}

function checkIdentity(folder: string, wanted: IdentityByFormat): void {
  const { format, identity } = readIdentity(folder)
  const [theirs, ours] = [new Map(Object.entries(identity)), new Map(Object.entries(wanted(format)))]
  for (const field of new Set([...ours.keys(), ...theirs.keys()])) {
    if (theirs.get(field) === ours.get(field)) continue
    const [found, expected] = [theirs, ours].map((side) => JSON.stringify(side.get(field)) ?? 'not set')
    throw new ByzgroveError(
      'data-mismatch',
      `${folder} holds other data: its ${field} is ${found}, but this replica's is ${expected}. ` +
        'Use the matching cluster file, or another folder.',
    )
  }
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}
