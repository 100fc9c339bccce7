/*
 * Agreement and the change of view (bft/) at one position of the log, for the Spin model checker.
 * `npm run check:model` searches every state.
 *
 * Four members, one of them faulty, go through views 0, 1 and 2. Member v is the primary of view v.
 *
 *   - A member accepts at most one ballot (a view and a digest) in each view. It journals that, and sends its
 *     prepare after a sync.
 *   - With a quorum of prepares for that ballot, in its current view, it is prepared. Its own prepare counts
 *     here even if it is not synced. It journals the certificate, and may send its commit after a sync.
 *   - A quorum of commits decides, in three steps. Firm prepares from all members decide too, in two, and there
 *     a member counts its own only once it is synced. Its prepare of a fresh proposal may be firm or plain,
 *     and that of a digest that the view carries is firm.
 *   - On leaving a view a member attests, after a sync, the last view in which it prepared and the last ballot
 *     that it accepted, if that was firm. This is its claim. `plan` says what the next view may then order.
 *   - A crash loses the records that are not synced.
 *
 * The property is that no two digests are ever decided, by a member or by anyone who collects the votes.
 *
 * Abstractions. Each keeps every run of the protocol, and some add more.
 *
 *   - There are no channels. What a synced record allows a member to send counts as sent, and anyone may use it
 *     at any later time, or never. That covers loss, delay, reordering and a commit that is held back.
 *   - The faulty member has no state. Its vote is counted for every ballot, and its claim is chosen afresh for
 *     each justification. It attests no prepared view, since that could only rule certificates out.
 *   - A certificate exists as soon as its votes do, and any primary may use it, whether or not it is attested.
 *   - No step is forced, and a member may leave its view at any time. That covers timeouts, wishes and a member
 *     that stops voting because it knows the decision. One that jumps to a later view attests on the way, and
 *     nobody need use those attestations.
 *   - Members take turns, and a turn is any number of steps followed by a sync or a crash. Nobody else can see
 *     an unsynced step, and nothing that others do can disable it, so in any run it can be put off until just
 *     before that sync or crash. A crash that spares some records is a sync of those and then a crash.
 *   - A digest is a small number. The empty batch is one of them, since it is ordered only where any may be.
 *
 * Liveness, bodies, checkpoints, epochs, weights and lost disks are left out.
 *
 * Flags, as in `spin -DFAULTY=0 -a agreement.pml`:
 *
 *   FAULTY=m   Which member is faulty. Member 3 leads no view. Without the flag all four are tried.
 *   VIEWS=k    Another number of views.
 *   PLAIN      Lets prepares be plain. That multiplies the states, so there are then two digests and not three.
 *   WEAK_...   Breaks one rule, so that two digests are decided. Each is explained where it applies.
 *   REACH_...  Fails at a decision of one kind, to show that there is one. See `decide`.
 */

#define N       4
#define F       1
#define QUORUM  3
#ifdef PLAIN
#define DIGESTS 2
#define MAY_BE_PLAIN 1
#else
#define DIGESTS 3 /* They are numbered from 1. `choose` lists them. */
#define MAY_BE_PLAIN 0
#endif
#ifndef VIEWS
#define VIEWS   3
#endif

#define NONE    0    /* No digest. */
#define NEVER   (-1) /* No view. */

/* WEAK_ONE_PREPARE_SHORT: n - 1 prepares decide. */
#ifdef WEAK_ONE_PREPARE_SHORT
#define UNANIMOUS (N - 1)
#else
#define UNANIMOUS N
#endif

/* WEAK_PLAIN_PREPARE_COUNTS: a prepare that is not firm counts toward n too. */
#ifdef WEAK_PLAIN_PREPARE_COUNTS
#define COUNTS(firm) 1
#else
#define COUNTS(firm) firm
#endif

/* WEAK_F_CLAIMS: f claims carry a digest, at the f-th highest of their views. */
#ifdef WEAK_F_CLAIMS
#define ENOUGH_CLAIMS F
#else
#define ENOUGH_CLAIMS (F + 1)
#endif

/* What a member has written, by view. It writes only under its current view. */
typedef Journal {
  byte view;
  byte proposed[VIEWS]; /* As the primary: the digest that its proposal or its new-view puts here. */
  bool isFresh[VIEWS];  /* As the primary: whether that may be a fresh proposal. */
  byte accepted[VIEWS];
  bool firm[VIEWS];
  bool prepared[VIEWS]
}

Journal journal[N]; /* All of it is synced, but for what `me` has added in this turn. */
Journal disk;       /* The synced part of journal[me]. */
byte faulty;
byte decided;       /* The first digest that anyone could decide. */

/* These matter only within a turn, and are zero between turns. */
byte me;
byte allowed;       /* The digests that `me` may take up in its view, one bit each. */
byte chosen;
bool isFirm;

/* These matter only within one d_step, and are no part of the state. */
hidden int m, v, d, i, votes, commits;
hidden int signers, attested, lie, certificate, certifiedView, certifiedDigest;
hidden int claims, claimedView, bestView, bestDigest, planned;
hidden int lastPrepared[N], claimView[N], claimDigest[N], isCertified[VIEWS * DIGESTS];

#define MINE        journal[me]
#define VIEW        journal[me].view
#define PRIMARY     (VIEW % N)
#define BIT(x)      (1 << (x))
#define HAS(set, x) (((set) >> (x)) & 1)
#define DIGEST_BITS (BIT(DIGESTS + 1) - 2)
#define FRESH       (DIGESTS + 1) /* In a set of digests: nothing is carried, so a proposal is made afresh. */
#define ANY_DIGEST  (DIGEST_BITS | (MAY_BE_PLAIN << FRESH))
#define SUM(term, a, b) (term(0, a, b) + term(1, a, b) + term(2, a, b) + term(3, a, b))

/* The prepares for a ballot that `me` can hold. Its own may be unsynced. */
#define HAS_PREPARE(who, w, x) (who == faulty || journal[who].accepted[w] == x)
#define PREPARES(w, x)         SUM(HAS_PREPARE, w, x)

/* Ballots in one row, so that a loop can go through them. NEVER stands for no ballot. */
#define VIEW_OF(ballot)   (ballot == NEVER -> NEVER : ballot / DIGESTS)
#define DIGEST_OF(ballot) (ballot == NEVER -> NONE : ballot % DIGESTS + 1)

/* ---- Deciding ---- */

inline decide(steps) {
  if
  :: decided != d -> printf("digest %d is decided in view %d, in %d steps\n", d, v, steps)
  :: else
  fi;
  assert(decided == NONE || decided == d);
  /* REACH_STEPS=s with REACH_VIEW=w: the first decision can be one of s steps in view w. */
#ifdef REACH_STEPS
  assert(!(decided == NONE && steps == REACH_STEPS && v == REACH_VIEW));
#endif
  decided = d
}

/* Makes every decision for which there are enough synced votes. No member can decide sooner than this. */
inline decideAll() {
  for (v : 0 .. VIEWS - 1) {
    for (d : 1 .. DIGESTS) {
      votes = 0;
      commits = 0;
      for (m : 0 .. N - 1) {
        if
        :: m == faulty -> votes++; commits++
        :: m != faulty && m != me && journal[m].accepted[v] == d ->
          votes = votes + COUNTS(journal[m].firm[v]);
          commits = commits + journal[m].prepared[v]
        :: m == me && disk.accepted[v] == d ->
          votes = votes + COUNTS(disk.firm[v]);
          commits = commits + disk.prepared[v]
        /* WEAK_UNSYNCED_PREPARE: a member counts its own prepare toward n before it is synced. */
#ifdef WEAK_UNSYNCED_PREPARE
        :: m == me && disk.accepted[v] != d && MINE.accepted[v] == d -> votes = votes + MINE.firm[v]
#endif
        :: else
        fi
      }
      if :: votes >= UNANIMOUS -> decide(2) :: else fi;
      if :: commits >= QUORUM -> decide(3) :: else fi
    }
  }
}

/* ---- Changing the view ---- */

/* How many of the signers claim digest x in view w or later, and how many in view w itself. */
#define CLAIMS_FROM(who, w, x) (HAS(signers, who) && claimDigest[who] == x && claimView[who] >= w)
#define CLAIMS_AT(who, w, x)   (HAS(signers, who) && claimDigest[who] == x && claimView[who] == w)

/*
 * Whether the claims vouch for digest d in view v. The last view for which they do is the digest's view: the
 * (f + 1)-th highest among its claims.
 */
#if defined(WEAK_HIGHEST_CLAIM) /* The digest's view is the highest that is claimed for it. */
#define IS_VOUCHED (SUM(CLAIMS_FROM, 0, d) >= ENOUGH_CLAIMS && SUM(CLAIMS_FROM, v, d) > 0)
#elif defined(WEAK_LOWEST_CLAIM) /* It is the lowest. */
#define IS_VOUCHED (SUM(CLAIMS_FROM, v, d) >= ENOUGH_CLAIMS && SUM(CLAIMS_FROM, v, d) == SUM(CLAIMS_FROM, 0, d))
#elif defined(WEAK_SAME_VIEW_CLAIMS) /* Claims count together only if their views are equal too. */
#define IS_VOUCHED (SUM(CLAIMS_AT, v, d) >= ENOUGH_CLAIMS)
#else
#define IS_VOUCHED (SUM(CLAIMS_FROM, v, d) >= ENOUGH_CLAIMS)
#endif

/* Of the digests with enough claims, finds the one with the highest view, and of those the lowest. */
inline weighClaims() {
  bestView = NEVER;
  bestDigest = NONE;
  for (d : 1 .. DIGESTS) {
    for (v : 0 .. VIEW) {
      if :: v > bestView && IS_VOUCHED -> bestView = v; bestDigest = d :: else fi
    }
  }
}

/* Whether that digest goes before the certificate's. Without a certificate, certifiedView is NEVER. */
#if defined(WEAK_EQUAL_VIEW) /* It also wins in the certificate's own view. */
#define CLAIMS_WIN (bestView >= certifiedView)
#elif defined(WEAK_CERTIFICATE_WINS) /* It never wins against a certificate. */
#define CLAIMS_WIN (certifiedView == NEVER)
#elif defined(WEAK_CLAIMS_WIN) /* It always wins. */
#define CLAIMS_WIN true
#elif defined(WEAK_CLAIMS_IGNORED) /* It never wins, as in PBFT. */
#define CLAIMS_WIN false
#else
#define CLAIMS_WIN (bestView > certifiedView)
#endif

/* The digests that one justification lets the new view order. */
inline plan() {
  if
  :: bestDigest != NONE && CLAIMS_WIN -> planned = BIT(bestDigest)
  :: else -> planned = (certifiedDigest != NONE -> BIT(certifiedDigest) : ANY_DIGEST)
  fi
}

/* What each correct member attests on entering the view that `me` is in. */
inline readAttestations() {
  for (m : 0 .. N - 1) {
    lastPrepared[m] = NEVER;
    claimView[m] = NEVER;
    claimDigest[m] = NONE;
    for (v : 0 .. VIEW - 1) {
      if :: journal[m].prepared[v] -> lastPrepared[m] = v :: else fi;
      if
      :: journal[m].firm[v] -> claimView[m] = v; claimDigest[m] = journal[m].accepted[v]
      :: journal[m].accepted[v] != NONE && !journal[m].firm[v] -> claimView[m] = NEVER; claimDigest[m] = NONE
      :: else
      fi
    }
  }
}

/* Puts a justification in the printed run. */
inline explain() {
  printf("member %d has attestations from", me);
  for (m : 0 .. N - 1) {
    if :: HAS(signers, m) -> printf(" %d", m) :: else fi
  }
  if
  :: lie != NEVER -> printf(", a faulty claim of digest %d in view %d", claimDigest[faulty], claimView[faulty])
  :: else
  fi;
  if
  :: certificate != NEVER -> printf(", a certificate for digest %d in view %d", certifiedDigest, certifiedView)
  :: else
  fi;
  printf("\n")
}

#define HAS_ATTESTED(who, set, w) (HAS(set, who) && (who == faulty || journal[who].view >= w))
#define ATTESTED(w)               SUM(HAS_ATTESTED, signers, w)

/*
 * Allows whatever some valid justification allows. It tries every quorum of attestations, with every claim of
 * the faulty member, and with every certificate that is no older than any attested prepared view.
 */
inline justify() {
  readAttestations();
  for (i : 0 .. VIEW * DIGESTS - 1) {
    v = VIEW_OF(i);
    d = DIGEST_OF(i);
    isCertified[i] = (PREPARES(v, d) >= QUORUM)
  }
  for (signers : 0 .. BIT(N) - 1) {
    if
    :: ATTESTED(VIEW) >= QUORUM && ATTESTED(VIEW) == ATTESTED(0) -> /* Enough signers, and none is behind. */
      attested = NEVER;
      for (m : 0 .. N - 1) {
        if :: HAS(signers, m) && lastPrepared[m] > attested -> attested = lastPrepared[m] :: else fi
      }
      /* The new view itself stands for all the views that lie too high to be true. */
      for (lie : NEVER .. (HAS(signers, faulty) -> (VIEW + 1) * DIGESTS - 1 : NEVER)) {
        claimView[faulty] = VIEW_OF(lie);
        claimDigest[faulty] = DIGEST_OF(lie);
        weighClaims();
        for (certificate : NEVER .. VIEW * DIGESTS - 1) {
          certifiedView = VIEW_OF(certificate);
          certifiedDigest = DIGEST_OF(certificate);
          if
          :: certifiedView >= attested && (certificate == NEVER || isCertified[certificate]) ->
            plan();
            if :: chosen != NONE && HAS(planned & ~allowed, chosen) -> explain() :: else fi;
            allowed = allowed | planned
          :: else
          fi
        }
      }
    :: else
    fi
  }
}

/* ---- A member's turn ---- */

#define MUST_PROPOSE (me == PRIMARY && MINE.proposed[VIEW] == NONE)

/* A correct primary settles on one digest for everyone. A faulty one can show each backup something else. */
inline findAllowed() {
  allowed = 0;
  if
  :: MINE.accepted[VIEW] != NONE
  :: MINE.accepted[VIEW] == NONE && (MUST_PROPOSE || PRIMARY == faulty) ->
    if :: VIEW == 0 -> allowed = ANY_DIGEST :: else -> justify() fi
  :: else ->
    allowed = (BIT(journal[PRIMARY].proposed[VIEW]) & DIGEST_BITS) | (journal[PRIMARY].isFresh[VIEW] << FRESH)
  fi
}

inline choose() {
  if
  :: HAS(allowed, 1) -> chosen = 1
  :: HAS(allowed, 2) -> chosen = 2
  :: DIGESTS > 2 && HAS(allowed, 3) -> chosen = 3
  fi;
  if
  :: isFirm = true
  :: HAS(allowed, FRESH) -> isFirm = false
  fi
}

inline accept() {
  MINE.accepted[VIEW] = chosen;
  MINE.firm[VIEW] = isFirm;
  printf("member %d accepts digest %d in view %d\n", me, chosen, VIEW)
}

/* A proposal in view 0 is the primary's prepare. A new-view is not, and its sender need never vote. */
inline propose() {
  MINE.proposed[VIEW] = chosen;
  MINE.isFresh[VIEW] = HAS(allowed, FRESH);
  printf("member %d proposes digest %d in view %d\n", me, chosen, VIEW);
  if :: VIEW == 0 -> accept() :: else fi
}

inline copy(from, to) {
  to.view = from.view;
  for (i : 0 .. VIEWS - 1) {
    to.proposed[i] = from.proposed[i];
    to.isFresh[i] = from.isFresh[i];
    to.accepted[i] = from.accepted[i];
    to.firm[i] = from.firm[i];
    to.prepared[i] = from.prepared[i]
  }
}

inline turn() {
  d_step { copy(MINE, disk); findAllowed() }
  do
  :: allowed != 0 ->
    choose();
    d_step {
      findAllowed(); /* Now that a digest is chosen, this explains it. */
      if :: MUST_PROPOSE -> propose() :: else -> accept() fi;
      chosen = NONE;
      isFirm = false;
      findAllowed()
    }
  :: d_step {
      MINE.accepted[VIEW] != NONE && !MINE.prepared[VIEW] && PREPARES(VIEW, MINE.accepted[VIEW]) >= QUORUM ->
      MINE.prepared[VIEW] = true;
      printf("member %d is prepared in view %d\n", me, VIEW)
    }
  :: d_step {
      VIEW < VIEWS - 1 ->
      VIEW++;
      printf("member %d attests for view %d\n", me, VIEW);
      findAllowed()
    }
  :: d_step {
      printf("member %d syncs\n", me);
      copy(MINE, disk);
      decideAll();
      skip
    }
    break
  :: d_step {
      decideAll();
      printf("member %d crashes\n", me);
      copy(disk, MINE);
      skip
    }
    break
  od;
  /* The faulty member's journal is always empty. */
  d_step { copy(journal[faulty], disk); me = 0; allowed = 0 }
}

active proctype group() {
#ifdef FAULTY
  faulty = FAULTY;
#else
  if :: faulty = 0 :: faulty = 1 :: faulty = 2 :: faulty = 3 fi;
#endif
  printf("member %d is faulty\n", faulty);
  do
  :: atomic {
      if
      :: me = (faulty + 1) % N
      :: me = (faulty + 2) % N
      :: me = (faulty + 3) % N
      fi;
      turn()
    }
  od
}
