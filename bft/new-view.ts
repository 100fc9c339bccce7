/** The rule that carries every batch that may have been committed into the next view. */
import { encode } from '../codec/index.js'
import { type Committee, digestOf } from '../crypto/index.js'
import {
  type Certificate,
  type Checkpoint,
  type Claim,
  claimCodec,
  type MessageOf,
  NULL_DIGEST,
  type Plan,
  planCodec,
} from './messages.js'

export const claimStatement = (committee: Committee, view: number, claim: Claim): Uint8Array =>
  committee.statement('view-change', view, 0, digestOf(encode(claimCodec, claim)))

export const planStatement = (committee: Committee, view: number, plan: Plan): Uint8Array =>
  committee.statement('new-view', view, 0, digestOf(encode(planCodec, plan)))

/** The highest stable checkpoint, and above it the certificate from the highest view at each position. */
export function makePlan(changes: ReadonlyMap<number, MessageOf<'view-change'>>): Plan {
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
    claims: [...changes].map(([signer, { claim, signature }]) => ({ signer, claim, signature })),
    stable,
    prepared: [...latest.values()]
      .filter(({ position }) => position > (stable?.position ?? 0))
      .sort((a, b) => a.position - b.position),
  }
}

/**
 * Whether the proofs answer the claims: no claim has a higher stable position, or a higher view at
 * any position above it. A committed batch was prepared by a quorum, so some correct claim names it,
 * and by induction every certificate from that view on is for the same batch.
 */
export function coversClaims(
  proofs: Pick<Plan, 'stable' | 'prepared'>,
  claims: readonly Claim[],
  bounds: { view: number; start: number; window: number },
): boolean {
  const low = proofs.stable?.position ?? bounds.start
  const views = new Map<number, number>()
  let previous = low
  for (const { position, view } of proofs.prepared) {
    if (position <= previous || position > low + bounds.window || view >= bounds.view) return false
    views.set((previous = position), view)
  }
  return claims.every(
    (claim) =>
      claim.stable <= low &&
      claim.prepared.every(({ position, view }) => position <= low || (views.get(position) ?? -1) >= view),
  )
}

/** The digest that a plan puts at each position, with the null batch in the gaps. */
export function assignmentsOf(plan: Plan, start: number): { digests: Map<number, Uint8Array>; last: number } {
  const low = plan.stable?.position ?? start
  const last = plan.prepared.at(-1)?.position ?? low
  const digests = new Map<number, Uint8Array>()
  for (let position = low + 1; position <= last; position++) digests.set(position, NULL_DIGEST)
  for (const { position, digest } of plan.prepared) digests.set(position, digest)
  return { digests, last }
}
