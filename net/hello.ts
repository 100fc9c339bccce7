/** What the two ends of a connection say to each other before anything else. */
import { ByzgroveError, INSTANCE_BYTES } from '../base/index.js'
import { encode, hex, type Infer, list, struct, text, union } from '../codec/index.js'
import { MAX_HELLO_BYTES } from './limits.js'

/** Facts about the cluster. Two parties may talk unless they give one field different values. */
export type Fingerprint = Readonly<Record<string, string>>

/** The field that gives the highest protocol level of a party's release. Release 0.1.0 has none. It is not compared. */
export const SPEAKS = 'speaks protocol level'

/**
 * The value of a field that a party no longer has. It matches any. Release 0.1.0 does not know that, so it refuses
 * the party, and logs these words.
 */
export const SUPERSEDED = 'in the log since protocol level 2, which needs Byzgrove 0.2.0 or later'

/**
 * The field in which a replica names its process, with random bytes. It is not compared, since it is in no party's
 * fingerprint. Release 0.1.0 has none, and ignores it.
 */
export const PROCESS = 'process'
export const PROCESS_BYTES = 16

export type RefusalCode = 'cluster-mismatch' | 'not-authorized' | 'overloaded'

export interface Refusal {
  readonly code: RefusalCode
  readonly reason: string
}

const MAX_FIELDS = 64
const MAX_SHOWN_CHARACTERS = 200
const anyText = text(MAX_HELLO_BYTES)
const fingerprint = list(struct({ name: anyText, value: anyText }), MAX_FIELDS)

export const helloCodec = union({
  replica: { fingerprint },
  client: { fingerprint, instance: hex(INSTANCE_BYTES) },
})
export type Hello = Infer<typeof helloCodec>

export const answerCodec = union({
  welcome: {},
  'cluster-mismatch': { reason: anyText },
  'not-authorized': { reason: anyText },
  overloaded: { reason: anyText },
  /** Only for a party that has named its own process, since release 0.1.0 cannot read it. */
  'welcome-from': { process: hex(PROCESS_BYTES) },
})

/** Our own hello: a client's if it has an instance, and otherwise a replica's. */
export function encodeHello(ours: Fingerprint, instance?: string): Uint8Array {
  if (instance !== undefined && !new RegExp(`^[0-9a-f]{${2 * INSTANCE_BYTES}}$`).test(instance)) {
    throw new ByzgroveError('bad-instance', `An instance is ${2 * INSTANCE_BYTES} hexadecimal digits.`)
  }
  const fingerprint = Object.entries(ours).map(([name, value]) => ({ name, value }))
  const hello: Hello =
    instance === undefined ? { kind: 'replica', fingerprint } : { kind: 'client', fingerprint, instance }
  const bytes = fingerprint.length <= MAX_FIELDS ? encode(helloCodec, hello) : undefined
  if (bytes && bytes.length <= MAX_HELLO_BYTES) return bytes
  throw new ByzgroveError(
    'bad-fingerprint',
    `The names that identify the cluster exceed ${MAX_FIELDS} fields or ${MAX_HELLO_BYTES} bytes.`,
  )
}

/** The reason is worded to read the same in the logs of both sides. */
export function findMismatch(ours: Fingerprint, hello: Hello): Refusal | undefined {
  for (const { name, value } of hello.fingerprint) {
    if (!Object.hasOwn(ours, name) || ours[name] === value) continue
    if (name === SPEAKS || value === SUPERSEDED || ours[name] === SUPERSEDED) continue
    const reason =
      `${name} is ${quoted(value)} at the ${hello.kind} that dialled, ` +
      `but ${quoted(ours[name]!)} at the replica that answered`
    return { code: 'cluster-mismatch', reason }
  }
  return undefined
}

export const levelSpokenBy = ({ fingerprint }: Hello): number =>
  Number(fingerprint.find(({ name }) => name === SPEAKS)?.value) || 1

/** Empty if the party has not named its process. */
export const processOf = ({ fingerprint }: Hello): string =>
  fingerprint.find(({ name }) => name === PROCESS)?.value.slice(0, 2 * PROCESS_BYTES) ?? ''

export function tooOld(party: string, spoken: number, needed: number): Refusal {
  const reason =
    `the cluster is at protocol level ${needed}, and the ${party} that dialled speaks only level ${spoken}. ` +
    'Install a later release of Byzgrove there'
  return { code: 'cluster-mismatch', reason }
}

/** Makes another party's text safe for one line of a log or a terminal. */
export function printable(text: string, limit = 3 * MAX_SHOWN_CHARACTERS): string {
  const shown = text.length > limit ? `${text.slice(0, limit)}…` : text
  return shown.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, '\ufffd')
}

const quoted = (value: string): string => JSON.stringify(printable(value, MAX_SHOWN_CHARACTERS))
