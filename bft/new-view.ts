/** The rule that carries every batch that may have been decided into the next view. */
import { compareText } from '../base/index.js'
import { encode, equalBytes, toBinary } from '../codec/index.js'
import { type Committee, digestOf, type Tally } from '../crypto/index.js'
import {
  type Attestation,
  attestationCodec,
  type Ballot,
  type Certificate,
  type Checkpoint,
  type Justification,
  justificationCodec,
  type MessageOf,
  NULL_DIGEST,
} from './messages.js'

export const attestationStatement = (
  committee: Committee,
  view: number,
  attestation: Attestation,
): Uint8Array => committee.statement('view-change', view, 0, digestOf(encode(attestationCodec, attestation)))

export const justificationStatement = (
  committee: Committee,
  view: number,
  justification: Justification,
): Uint8Array => committee.statement('new-view', view, 0, digestOf(encode(justificationCodec, justification)))

/** The highest stable checkpoint, and above it the certificate from the highest view at each position. */
export function justify(
  changes: readonly [signer: number, change: MessageOf<'view-change'>][],
): Justification {
  let stable: Checkpoint | undefined
  const latest = new Map<number, Certificate>()
  for (const [, change] of changes) {
    if (change.stable && change.stable.position > (stable?.position ?? 0)) stable = change.stable
    for (const certificate of change.prepared) {
      const rival = latest.get(certificate.position)
      if (!rival || certificate.view > rival.view) latest.set(certificate.position, certificate)
    }
  }
  return {
    attestations: changes.map(([signer, { attestation, signature }]) => ({
      signer,
      attestation,
      signature,
    })),
    stable,
    prepared: [...latest.values()]
      .filter(({ position }) => position > (stable?.position ?? 0))
      .sort((a, b) => a.position - b.position),
  }
}

interface Bounds {
  readonly view: number
  readonly start: number
  readonly window: number
  readonly decidesInTwoSteps: boolean
}

/**
 * Whether the proofs answer the attestations: no attestation has a higher stable position, or a higher view at
 * any position above it. A committed batch was prepared by a quorum, so some correct attestation names it,
 * and by induction every certificate from that view on is for the same batch.
 */
export function coversAttestations(
  proofs: Pick<Justification, 'stable' | 'prepared'>,
  attestations: readonly Attestation[],
  bounds: Bounds,
): boolean {
  const low = proofs.stable?.position ?? bounds.start
  const views = new Map<number, number>()
  let previous = low
  for (const { position, view } of proofs.prepared) {
    if (position <= previous || position > low + bounds.window || view >= bounds.view) return false
    views.set((previous = position), view)
  }
  return attestations.every(
    (attestation) =>
      attestation.stable <= low &&
      hasSoundBallots(attestation, bounds) &&
      attestation.prepared.every(
        ({ position, view }) => position <= low || (views.get(position) ?? -1) >= view,
      ),
  )
}

/** One ballot for each position at most, so that no member counts twice and a new view fits its message. */
function hasSoundBallots({ accepted, prepared, stable }: Attestation, bounds: Bounds): boolean {
  if (!bounds.decidesInTwoSteps) return !accepted
  const areSound = (ballots: Attestation['prepared']): boolean =>
    ballots.every(
      ({ view, position }, at) =>
        view < bounds.view &&
        position > (ballots[at - 1]?.position ?? stable) &&
        position <= stable + bounds.window,
    )
  return areSound(accepted ?? []) && areSound(prepared)
}

export interface Assignment {
  readonly digest: Uint8Array
  /** Present if no certificate is for this digest: the members that attest to having accepted it. */
  readonly holders?: readonly number[]
}

/** What a view begins with: a batch for each position above the stable checkpoint, up to `last`. */
export interface Assignments {
  readonly byPosition: ReadonlyMap<number, Assignment>
  readonly last: number
}

const GAP: Assignment = { digest: NULL_DIGEST }
export const isUncertified = ({ holders }: Assignment): boolean => holders !== undefined
export const isGap = (assignment: Assignment): boolean => assignment === GAP

/**
 * A batch that all members prepared is the last that each correct one accepted, so f + 1 attestations name it, and no
 * other batch is named by as many. It loses only to a certificate from its own view or later, which is then for itself.
 * It must not win at the certificate's view: there a faulty primary may have had another batch committed.
 * `models/agreement.pml` checks this.
 */
export function assignmentsOf(
  justification: Justification,
  committee: Committee,
  start: number,
): Assignments {
  const low = justification.stable?.position ?? start
  const certified = new Map(justification.prepared.map((certificate) => [certificate.position, certificate]))
  const byPosition = new Map<number, Assignment>()
  for (const [position, { digest }] of certified) byPosition.set(position, { digest })
  for (const { position, view, digest, holders } of acceptedByEnough(justification, committee)) {
    const certificate = certified.get(position)
    if (position <= low || (certificate && certificate.view >= view)) continue
    if (!certificate || !equalBytes(certificate.digest, digest)) byPosition.set(position, { digest, holders })
  }
  const last = [...byPosition.keys()].reduce((a, b) => Math.max(a, b), low)
  for (let position = low + 1; position < last; position++)
    if (!byPosition.has(position)) byPosition.set(position, GAP)
  return { byPosition, last }
}

/** Each batch that f + 1 last accepted, in the highest view that f + 1 reach. Of rivals for a position, the strongest comes last. */
function acceptedByEnough(
  { attestations }: Justification,
  committee: Committee,
): (Ballot & Required<Assignment>)[] {
  const named = new Map<string, Tally<Ballot>>()
  for (const { signer, attestation } of attestations) {
    for (const ballot of attestation.accepted ?? []) {
      const name = `${ballot.position} ${toBinary(ballot.digest)}`
      named.set(name, (named.get(name) ?? committee.tally<Ballot>()).add(signer, ballot))
    }
  }
  return [...named.values()]
    .filter((ballots) => ballots.reaches('weakQuorum'))
    .map((ballots) => ({
      ...ballots.values()[0]!,
      view: ballots.highest('weakQuorum', ({ view }) => view),
      holders: [...ballots].map(([signer]) => signer),
    }))
    .sort((a, b) => a.view - b.view || compareText(toBinary(b.digest), toBinary(a.digest)))
}
