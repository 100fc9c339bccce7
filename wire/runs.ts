/** What members tell each other, outside the log, about runs of application code that are stuck or that differ. */
import { bool, type Codec, encode, type Infer, list, struct, uint, union } from '../codec/index.js'
import { type Committee, digestOf, type Keyring, signatureCodec, signaturesCodec } from '../crypto/index.js'

/** Why a run is void. One run can have a void on each, so nothing in the state may tell them apart. */
const groundsCodec = union({ unanimity: {}, ruling: {} })
export type Grounds = Infer<typeof groundsCodec>['kind']

export const grounds: Codec<Grounds> = {
  write: (writer, kind) => groundsCodec.write(writer, { kind }),
  read: (reader) => groundsCodec.read(reader).kind,
}

export const runFields = { position: uint, id: uint }

/** Names a run of the log. */
export interface RunName {
  readonly position: number
  readonly id: number
}

export const isSameRun = (a: RunName, b: RunName): boolean => a.position === b.position && a.id === b.id

/** Enough members' promises, each that it has revealed no outcome of the run and never will. */
export const voidCodec = struct({ ...runFields, grounds, signatures: signaturesCodec })
export type Void = Infer<typeof voidCodec>

const subjectCodec = struct({ id: uint, grounds })

export const voidStatement = (committee: Committee, { position, id }: RunName, why: Grounds): Uint8Array =>
  committee.statement('void', 0, position, digestOf(encode(subjectCodec, { id, grounds: why })))

/** One correct member and f faulty ones may have answered, so only administrators can make do with a quorum. */
export const thresholdOf = (why: Grounds): 'size' | 'quorum' => (why === 'ruling' ? 'quorum' : 'size')

export const isProvenVoid = (committee: Committee, keyring: Keyring, claimed: Void): boolean =>
  claimed.position > committee.membership.since &&
  committee.certifies(
    keyring,
    thresholdOf(claimed.grounds),
    voidStatement(committee, claimed, claimed.grounds),
    claimed.signatures,
  )

export const MAX_STUCK_RUNS = 64
export const MAX_VOIDS = 4096

/** A member's word on a run that it has not finished. Without `isOffered`, it cannot rule out that it once did. */
export const stuckRunCodec = struct({
  ...runFields,
  isOffered: bool,
  promises: list(struct({ grounds, signature: signatureCodec }), 2),
})
export type StuckRun = Infer<typeof stuckRunCodec>
