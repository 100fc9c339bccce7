/**
 * Orders opaque entries in one group, for one epoch, by PBFT (Castro and Liskov). It knows nothing of trees or
 * applications, and does no I/O. `consensus.ts` is the way in, and `core.ts` is what the parts share.
 *
 * Of n members at most f are faulty. Any two *quorums* share a correct member, and a *weak quorum* of f + 1
 * holds one. A *ballot* is a view, a position and a batch's digest. A *vote* is a signature on a ballot, its
 * phase and its committee, and a *certificate* is a quorum of equal votes. Nothing that binds a replica is
 * sent until its journal holds it.
 *
 * The *frontier* is the end of the unbroken run of decided positions, or the stable checkpoint if that is
 * later. The *window* is four checkpoint intervals above the stable checkpoint, and the *lookahead* is 32
 * positions above the frontier (`limits.ts`).
 *
 * The normal case (`agreement.ts`):
 *
 * 1. The primary (`primary.ts`) takes entries from its pool and sends `propose`, which counts as its prepare.
 *    It keeps at most eight undecided, with only so many entries, and stops one interval short of the window's end.
 * 2. A backup *accepts* a proposal, and sends `prepare`, if it is from the primary of its view, lies above both the
 *    frontier and all that the view began with, is within the window and the lookahead, has a time near its own
 *    clock, and is the first that it has seen for that position in that view. It withholds the vote while too many
 *    entries that it has voted for wait to be applied (`backlog.ts`).
 * 3. With a quorum of prepares for the ballot that it accepted, in its current view, a replica is *prepared*.
 *    It journals the certificate, and then sends `commit`.
 * 4. A quorum of commits *decides* the position, whatever view the replica is in. The host is given batches
 *    in order, each once its body is at hand (`bodies.ts`).
 *
 * In two steps, where the host asks for that (after SBFT, by Golan Gueta and others): a prepare is *firm* unless its
 * batch's time is far from the last one's, and the firm prepares of all members decide too. A replica counts its own among
 * those only once it is on disk. While batches are *unanimous* so, it holds its commit back for a moment
 * (`unanimity.ts`). If it has decided without casting one, it sends `decision` to peers that do.
 *
 * Members may also `vouch` for the entries of a batch, so that each need not check them all (`vouching.ts`).
 *
 * Checkpoints (`checkpoints.ts`): the host gives a summary of its state at a position, and a quorum of equal
 * `checkpoint` votes makes that *stable*. The log up to and including it may then be truncated.
 *
 * A change of view (`watchdog.ts`, `views.ts`, `new-view.ts`):
 *
 * 5. A backup sends the primary, in `forward`, the entries that it waits for, and times them unless it is
 *    itself behind. A full window or backlog stops the timer too, until a correct primary would
 *    have ordered the entry. It *wishes* for the next view if one times out, if they are late or
 *    *overtaken* by too many others for long, if the primary is recovering, or if the primary signs two ballots for
 *    one position, which `dispute` brings to light. It does so too if a new view does not begin in time. The timeout
 *    doubles, up to a limit, with each view that decides nothing. A wish goes out in each `status`, and only a lost
 *    disk takes it back. Peers forget it if it is not repeated.
 * 6. A replica joins the wish of a weak quorum, and goes on voting until a quorum wishes to leave. It then
 *    sends the new primary `view-change`: a signed *attestation* of its stable position and of the last view
 *    in which it prepared each later one, with the certificates that prove it. For two steps it also names the last
 *    ballot that it accepted at each, if its prepare was firm.
 * 7. From a quorum of those the primary makes a *justification*: the attestations, the highest stable
 *    checkpoint, and above it the certificate from the highest view at each position. It sends `new-view`.
 * 8. A replica takes a `new-view` for any view that it has yet to begin, from any peer, if every signature
 *    holds and a quorum has attested. No attestation may name a later checkpoint than the justification's,
 *    nor above that a later view than its certificate's. The replica adopts the checkpoint, and prepares the
 *    certified digests again, with the empty batch in each gap. It skips positions that it knows are decided.
 *    A digest that f + 1 attest to having accepted is prepared in place of a certificate's, if f + 1 of those did so
 *    in views above the certificate's, or if there is none. The replica first gets its body.
 *
 * A decided batch was prepared by a quorum, or accepted by all. So any later justification has one correct
 * attestation that names it as prepared, f + 1 that name it as accepted, or a checkpoint past it, and step 8 can put
 * no other batch there. `models/agreement.pml` checks both paths.
 *
 * Lost messages (`repair.ts`): members exchange `status` on a timer. A peer that is behind is sent the votes,
 * the `stable` checkpoint and the `new-view` that it lacks, and itself sends `fetch` for decided batches.
 * Whatever makes a link carry large batches again is done less and less often (`backoff.ts`).
 *
 * A lost disk (`recovery.ts`): the replica sends `recover`, and learns from a quorum of `horizon` answers how
 * far its lost votes can reach. Peers fill the log with empty entries until a stable checkpoint is past that.
 * It then votes again, in a view that it does not lead and that is no lower than any it may have left for.
 *
 * It departs from the paper in signing votes, so that certificates can be passed on, and in the wishes, the
 * pulling of lost messages and the recovery above.
 */
export type { Decision } from './bodies.js'
export * from './certificates.js'
export * from './consensus.js'
export type { ConsensusEvent, ConsensusHost } from './core.js'
export { declareFirstBoot, forgetVotes, FRAME_PREFIX, Journal, mayVote } from './journal.js'
export * from './limits.js'
export * from './messages.js'
export { attestationStatement, justificationStatement } from './new-view.js'
export { entryId, type Submission } from './pool.js'
