/** The rule that carries every batch that may have been committed into the next view. */
import { encode } from '../codec/index.js'
import { type Committee, digestOf, type Tally } from '../crypto/index.js'
import {
  type Attestation,
  attestationCodec,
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
export function justify(changes: Tally<MessageOf<'view-change'>>): Justification {
  let stable: Checkpoint | undefined
  const latest = new Map<number, Certificate>()
  for (const change of changes.values()) {
    if (change.stable && change.stable.position > (stable?.position ?? 0)) stable = change.stable
    for (const certificate of change.prepared) {
      const rival = latest.get(certificate.position)
      if (!rival || certificate.view > rival.view) latest.set(certificate.position, certificate)
    }
  }
  return {
    attestations: [...changes].map(([signer, { attestation, signature }]) => ({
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

/**
 * Whether the proofs answer the attestations: no attestation has a higher stable position, or a higher view at
 * any position above it. A committed batch was prepared by a quorum, so some correct attestation names it,
 * and by induction every certificate from that view on is for the same batch.
 */
export function coversAttestations(
  proofs: Pick<Justification, 'stable' | 'prepared'>,
  attestations: readonly Attestation[],
  bounds: { view: number; start: number; window: number },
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
      attestation.prepared.every(
        ({ position, view }) => position <= low || (views.get(position) ?? -1) >= view,
      ),
  )
}

/** The digest that a justification puts at each position, with the null batch in the gaps. */
export function assignmentsOf(
  justification: Justification,
  start: number,
): { digests: Map<number, Uint8Array>; last: number } {
  const low = justification.stable?.position ?? start
  const last = justification.prepared.at(-1)?.position ?? low
  const digests = new Map<number, Uint8Array>()
  for (let position = low + 1; position <= last; position++) digests.set(position, NULL_DIGEST)
  for (const { position, digest } of justification.prepared) digests.set(position, digest)
  return { digests, last }
}
