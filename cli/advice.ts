/** What the command line says about a likely mistake in an application, or in a call to it. */
import { ByzgroveError, messageOf } from '../base/index.js'
import { ReplicaHint } from '../client/index.js'
import { plural } from '../config/problems.js'
import type { Operation } from '../partitions/authoring/application.js'
import type { LoadedApplication } from '../runtime/load-application.js'
import { findModuleState } from '../runtime/source/module-state.js'
import { formatJson } from './json.js'

export function asyncBodies({ application, bundle }: LoadedApplication): string[] {
  return [...application.operations.values()]
    .filter(({ synchronous }) => !synchronous)
    .map(
      ({ name }) =>
        `${bundle.path}: ${name} is async or a generator, so it will always fail with async-body. ` +
        'Make it a plain method.',
    )
}

async function moduleState({ sources }: LoadedApplication): Promise<string[]> {
  return (await findModuleState(sources)).map(
    ({ path, line, name }) =>
      `${path}:${line}: A command changes ${name}, which lives in its module and is not replicated, ` +
      'so replicas will come to differ. Keep it in a table, or in a local variable.',
  )
}

/** The warnings about these versions of an application. Files that they share are warned of once. */
export async function adviceOn(releases: readonly LoadedApplication[]): Promise<Set<string>> {
  return new Set([...releases.flatMap(asyncBodies), ...(await Promise.all(releases.map(moduleState))).flat()])
}

/** Only a warning, since an optional parameter looks like any other once the types are gone. */
export function missingArguments({ name, body, schema }: Operation, given: number): string | undefined {
  if (schema !== undefined || given >= body.length) return undefined
  return `${name} has ${plural(body.length, 'parameter')} and was given ${given}, so the rest are undefined.`
}

/** A stack's places are in the bundle and not in the user's file, so only the function is named. */
function describeCause(cause: ReplicaHint): string {
  const [text, ...frames] = cause.message.split('\n    at ')
  const thrower = frames.map((frame) => /^(.+) \(bundle:/.exec(frame)?.[1]).find(Boolean)
  return `One replica reports${thrower ? `, in ${thrower}` : ''}: ${text!.replace(/\s*\n\s*/g, ' ')}`
}

/** The user wrote only digits, and may not know that they were read as a bigint. */
const BIGINT_AS_KEY =
  'A whole number beyond 2^53 is read as a bigint. To pass it as text, put it in double quotes, ' +
  `which a shell needs inside single ones: '"12345678901234567891"'.`

/** What a failed call's error says beyond its message: the detail, the cause and any advice. */
export function particulars({ code, message, detail, cause }: ByzgroveError): string[] {
  return [
    ...(detail === undefined ? [] : [formatJson(detail)]),
    ...(cause === undefined ? [] : [cause instanceof ReplicaHint ? describeCause(cause) : messageOf(cause)]),
    ...(code === 'invalid-key' && message.includes('bigint') ? [BIGINT_AS_KEY] : []),
  ]
}

/** A failed call as one line, with its code, detail and cause. */
export function explained(error: ByzgroveError): ByzgroveError {
  const { code, message } = error
  const head = message.includes(code) ? message : `${code}: ${message}`
  return new ByzgroveError(code, [head, ...particulars(error)].join(' '))
}
