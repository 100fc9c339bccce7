import type { StandardSchemaV1 } from '@standard-schema/spec'
import { appended, ByzgroveError } from '../../base/index.js'
import { decodeValue, encodeValue, equalBytes, MalformedError, type ValueForm } from '../../codec/index.js'
import { MIGRATION, type Operation } from '../authoring/application.js'
import type { ArgumentsSchema } from '../authoring/definition.js'
import { type Allowance, Guard } from '../execution/guard.js'
import { type Attempt, type Failure, failure, fitText } from '../failure.js'
import { LIMITS } from '../limits.js'
import { areWithinLimits, type Claim, claimOf, EVERYTHING, normalizeClaims } from './claims.js'
import type { Declaration } from './selectors.js'

export interface Prepared {
  /** What the body receives. Do not prepare these again: a schema would transform them twice. */
  readonly args: Uint8Array
  readonly claims: readonly Claim[]
  /** The schema's output cannot be encoded. So `args` are as they were sent, and the schema runs again before the body. */
  readonly isUntransformed?: boolean
}

const HINT_BYTES = 3000
const HINT_ISSUES = 5
/** Repeats are merged, so more may be listed than `LIMITS.claims`. This bounds the work of merging. */
const MAX_DECLARATIONS = 4 * LIMITS.claims

function describeIssue({ message, path = [] }: StandardSchemaV1.Issue, root: string): string {
  const steps = path.map((step) => (typeof step === 'object' ? step.key : step))
  return `${root}${steps.map((step) => (typeof step === 'number' ? `[${step}]` : `.${String(step)}`)).join('')}: ${message}`
}

function refuseArguments(guard: Guard, hint: string): never {
  const refused = failure('invalid-arguments', `The arguments do not match the schema of ${guard.what}.`)
  return guard.stop({ ...refused, hint: fitText(hint, HINT_BYTES) })
}

function check(guard: Guard, schema: StandardSchemaV1, value: unknown, root: string): unknown {
  const result = guard.synchronous(schema['~standard'].validate(value), 'The `args` schema of ')
  if (!result.issues) return result.value
  const issues = result.issues.slice(0, HINT_ISSUES).map((issue) => describeIssue(issue, root))
  return refuseArguments(guard, issues.join('; '))
}

export function validate(guard: Guard, schema: ArgumentsSchema, values: unknown[]): unknown[] {
  if ('~standard' in schema) {
    const output = check(guard, schema, values, 'args')
    if (Array.isArray(output)) return output
    return guard.fail(
      'invalid-arguments',
      `The \`args\` schema of ${guard.what} must describe all the arguments, as a tuple.`,
    )
  }
  if (values.length > schema.length) {
    refuseArguments(guard, `expected at most ${schema.length} arguments, got ${values.length}`)
  }
  const outputs = schema.map((each, place) => check(guard, each, values[place], `args[${place}]`))
  while (outputs.length > values.length && outputs.at(-1) === undefined) outputs.pop()
  return outputs
}

function tooManyClaims(guard: Guard): never {
  return guard.fail(
    'too-large',
    `${guard.what} declares more than ${LIMITS.claims} keys and ranges, or over ${LIMITS.claimsBytes} ` +
      'bytes of them. Declare a range, or split the call.',
  )
}

function declare(guard: Guard, listed: unknown, write: boolean, claims?: Claim[]): Claim[] | undefined {
  if (!Array.isArray(listed)) {
    const option = write ? '`writes`' : '`reads`'
    guard.synchronous(listed, `${option} of `)
    guard.fail('invalid-key', `${option} of ${guard.what} must return an array of keys, such as [id].`)
  }
  if (listed.length > MAX_DECLARATIONS) tooManyClaims(guard)
  try {
    for (const declaration of listed as Declaration[]) {
      const claim = claimOf(declaration, write)
      if (claim) claims = appended(claims, claim)
    }
    return claims
  } catch (error) {
    return guard.rethrow(error)
  }
}

function decodeArguments(args: Uint8Array, form: ValueForm): unknown[] | undefined {
  try {
    const values = decodeValue(args, form)
    return Array.isArray(values) ? values : undefined
  } catch (error) {
    if (error instanceof MalformedError) return undefined
    throw error
  }
}

/** Engines refuse to spread more arguments than fit on the stack, and stacks differ. */
const MAX_ARGUMENTS = 1024

/** Given only at protocol level 1, and so to arguments that take a later level to read. */
export const UNREADABLE_ARGUMENTS: Failure = failure(
  'invalid-arguments',
  `The arguments are not an encoded list of at most ${MAX_ARGUMENTS} values.`,
)

const MALFORMED_ARGUMENTS = failure(
  'invalid-arguments',
  `The arguments are malformed, or more than ${MAX_ARGUMENTS}.`,
)

/** Checks a caller's arguments, which may be hostile, and works out what the command declares. */
export function prepare(operation: Operation, args: Uint8Array, allowance?: Allowance): Attempt<Prepared> {
  if (operation.name === MIGRATION) return { ok: true, value: { args, claims: EVERYTHING(true) } }
  const guard = new Guard(operation.name, allowance)
  const decoded = decodeArguments(args, guard.form)
  if (!decoded || decoded.length > MAX_ARGUMENTS)
    return { ok: false, failure: guard.form === 'plain' ? UNREADABLE_ARGUMENTS : MALFORMED_ARGUMENTS }
  return guard.attempt(() => {
    const { schema, reads, writes } = operation
    const values = schema ? validate(guard, schema, decoded) : decoded
    const checked = schema ? encodeOutput(guard, values) : args
    const read = reads && declare(guard, reads(...values), false)
    const listed = writes ? declare(guard, writes(...values), true, read) : read
    const claims = normalizeClaims(listed ?? [])
    if (!areWithinLimits(claims)) tooManyClaims(guard)
    if (!checked) return { args, claims, isUntransformed: true }
    return { args: checked === args || equalBytes(checked, args) ? args : checked, claims }
  })
}

/** Nothing, if the output holds something that would not come back as it is, such as a `Decimal`. */
function encodeOutput(guard: Guard, values: unknown[]): Uint8Array | undefined {
  if (guard.form === 'plain') return guard.encode(values, 'args')
  try {
    return encodeValue(values, 'args', 'strict')
  } catch (error) {
    return error instanceof ByzgroveError && error.code === 'unsupported-value'
      ? undefined
      : guard.rethrow(error)
  }
}
