/**
 * Orders opaque entries in one group, for one epoch, by PBFT (Castro and Liskov). It knows nothing of trees or
 * applications, and does no I/O. `consensus.ts` is the way in, and `core.ts` is what the parts share.
 *
 * Of n members at most f are faulty. Any two *quorums* share a correct member, and a *weak quorum* of f + 1
 * holds one. A *ballot* is a view, a position and a batch's digest. A *vote* is a signed ballot, and a
 * *certificate* is a quorum of equal votes. Nothing that binds a replica is sent until its journal holds it.
 *
 * The normal case (`agreement.ts`):
 *
 * 1. The primary (`primary.ts`) takes entries from its pool and sends `propose`, which counts as its prepare.
 * 2. A backup sends `prepare` if the proposal is from the primary of its view, lies above all that is decided
 *    or was carried into the view, is within the window and the lookahead, has a time near its own clock, and
 *    is the first that it has seen for that position in that view.
 * 3. With a quorum of prepares for the ballot that it accepted, in its current view, a replica is *prepared*.
 *    It journals the certificate, and then sends `commit`.
 * 4. A quorum of commits *decides* the position, whatever view the replica is in. The host is given batches
 *    in order, each once its body is at hand (`bodies.ts`).
 *
 * Checkpoints (`checkpoints.ts`): the host gives a summary of its state at a position, and a quorum of equal
 * `checkpoint` votes makes that *stable*. The window starts at the latest stable position, and the log below
 * it may be truncated.
 *
 * A change of view (`watchdog.ts`, `views.ts`, `new-view.ts`):
 *
 * 5. A backup sends the primary, in `forward`, the entries that it has waited for. If they are still not
 *    ordered in time, or the primary signs two ballots for one position, it *wishes* for the next view. A wish
 *    goes out in `status`, binds it to nothing, and is never taken back.
 * 6. A replica joins the wish of a weak quorum, and leaves its view only when a quorum wishes to. It then sends
 *    the new primary `view-change`: a signed *attestation* of its stable position and of the last view in which
 *    it prepared each later one, with the certificates that prove it.
 * 7. From a quorum of those the primary makes a *justification*: the attestations, the highest stable
 *    checkpoint, and above it the certificate from the highest view at each position. It sends `new-view`.
 * 8. A backup checks every signature, and that the certificates cover every attestation. It then prepares
 *    their digests again in the new view, with the empty batch in each gap.
 *
 * A decided batch was prepared by a quorum, so a correct attestation in any later justification names its
 * position, and step 8 can put no other batch there.
 *
 * Lost messages (`repair.ts`): members exchange `status` on a timer. A peer that is behind is sent the votes,
 * the `stable` checkpoint and the `new-view` that it lacks, and itself sends `fetch` for decided batches.
 *
 * A lost disk (`recovery.ts`): the replica sends `recover`, learns from a quorum of `horizon` answers how far
 * its lost votes can reach, and votes again only past that.
 *
 * It departs from the paper in signing votes, so that certificates can be passed on, and in the wishes, the
 * pulling of lost messages and the recovery above.
 */
export type { Decision } from './bodies.js'
export * from './certificates.js'
export * from './consensus.js'
export type { ConsensusEvent, ConsensusHost } from './core.js'
export { declareFirstBoot, forgetVotes, FRAME_PREFIX, Journal } from './journal.js'
export * from './limits.js'
export * from './messages.js'
export { attestationStatement, justificationStatement } from './new-view.js'
export { entryId, type Submission } from './pool.js'
