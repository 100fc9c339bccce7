/**
 * How the members agree that a run which none of them finishes has failed. Time and memory differ between hosts, so
 * none may decide that alone, and the log cannot carry it, since it may be full.
 *
 * 1. A member that is stuck says so, and goes on trying. It *offers* to give the run up only if its records show
 *    that no life of it has finished the run. An offer binds it to nothing.
 * 2. Once every member offers, each *promises*, durably, never to finish the run, and signs that.
 * 3. The promises of all members make a *void*, and the run then acts as a throw. A quorum would not do, since one
 *    correct member and f faulty ones may have answered.
 * 4. On a ruling of the administrators, a member that is stuck promises whatever the others do, and a quorum of such
 *    promises makes a void too.
 *
 * A member that has promised, and finds that a quorum got past the run, fetches their checkpoint.
 */
import { Quota } from '../../base/index.js'
import type { Committee, Tally } from '../../crypto/index.js'
import { MIGRATION } from '../../partitions/index.js'
import {
  type Grounds,
  isProvenVoid,
  isSameRun,
  MAX_STUCK_RUNS,
  type MessageOf,
  type RunName,
  type StuckRun,
  thresholdOf,
  type Void,
  voidStatement,
} from '../../wire/index.js'
import type { Stuck } from '../runs/supervisor.js'
import type { HealthHost } from './host.js'

const RESEND_TICKS = 5
/** A member's word counts for this long, since it may have finished the run since. */
const FRESH_TICKS = 4 * RESEND_TICKS

/** A migration has passed its trial and taken effect in other partitions, so members do not give it up by themselves. */
export const needsRuling = ({ command }: Stuck): boolean => command === MIGRATION

export class Voiding {
  private readonly committee: Committee
  /** Each peer's last word, and when it came. */
  private readonly words: Tally<{ runs: readonly StuckRun[]; tick: number }>
  /** Signatures that are this replica's own and durable, or a peer's and checked, by the run and the grounds. */
  private promises = new Map<string, Tally<Uint8Array>>()
  private readonly informed = new Quota<number>(1)
  private readonly voidsChecked = new Quota<number>(MAX_STUCK_RUNS)
  private wasStuck = false

  constructor(private readonly host: HealthHost) {
    this.committee = host.committee
    this.words = this.committee.tally()
    for (const stuck of this.stuck) for (const why of stuck.promised) this.sign(stuck, why)
  }

  tick(): void {
    const { context } = this.host
    const isStuck = this.stuck.length > 0
    this.informed.tick()
    this.voidsChecked.tick()
    if (isStuck) for (const stuck of this.stuck) this.review(stuck)
    else if (this.promises.size > 0) this.promises = new Map()
    if (isStuck !== this.wasStuck || (isStuck && context.ticks % RESEND_TICKS === 0)) this.announce()
    this.wasStuck = isStuck
  }

  /** A member that was away should hear of a void before it is sent the batch, whose run it may be able to finish. */
  inform(member: number, from: number): void {
    const first = Math.max(from, this.committee.membership.since + 1)
    const voids = this.host.supervisor.voids.between(first, Infinity).slice(0, MAX_STUCK_RUNS)
    if (voids.length > 0 && this.informed.take(member))
      for (const proven of voids) this.send([this.committee.keys[member]!], proven)
  }

  onStuck(from: number, { runs }: MessageOf<'stuck'>): void {
    this.words.add(from, { runs, tick: this.host.context.ticks })
  }

  onVoid(from: number, { void: claimed }: MessageOf<'void'>): void {
    const { context, supervisor, applier } = this.host
    if (claimed.position <= applier.savedPosition || supervisor.voids.get(claimed)) return
    if (this.voidsChecked.take(from) && isProvenVoid(this.committee, context.keyring, claimed))
      supervisor.takeVoid(claimed)
  }

  /** The administrators have ruled that this run is void. Without a step limit, it may not yet count as stuck. */
  onRuling(run: RunName): void {
    const { supervisor, applier } = this.host
    const slowest = applier.machine?.slowest?.run
    if (slowest && isSameRun(slowest, run) && slowest.isVoidable) supervisor.onStuck(slowest, 'time')
    const stuck = this.stuck.find((each) => isSameRun(each, run))
    if (stuck && !stuck.promised.includes('ruling')) this.promise(stuck, 'ruling')
  }

  /** Whether this replica may give the run up. */
  offers(stuck: Stuck): boolean {
    const { supervisor, consensus } = this.host
    if (stuck.promised.includes('unanimity')) return true
    if (needsRuling(stuck)) return false
    if (!consensus.isVoter || stuck.position <= (consensus.stable?.position ?? 0)) return false
    return supervisor.isUnanswered(stuck)
  }

  /** The peers that say they are stuck after the stable checkpoint, each with the earliest position. */
  get stuckPeers(): Tally<number> {
    const { context, consensus } = this.host
    const peers = this.committee.tally<number>()
    for (const [member, { runs, tick }] of this.words) {
      const run = runs.find(({ position }) => position > (consensus.stable?.position ?? 0))
      if (run && context.ticks - tick <= FRESH_TICKS) peers.add(member, run.position)
    }
    return peers
  }

  /** The members that do not offer to give the run up. */
  missingFor(stuck: Stuck): string[] {
    const offers = this.offersFor(stuck)
    return this.committee.membership.replicas.flatMap(({ id }, place) => (offers.has(place) ? [] : id))
  }

  private get stuck(): Stuck[] {
    const { since } = this.committee.membership
    const all = this.host.supervisor.stuck
    return all.filter(({ isVoidable, position }) => isVoidable && position > since).slice(0, MAX_STUCK_RUNS)
  }

  private wordsOn(run: RunName): [member: number, word: StuckRun][] {
    return [...this.words].flatMap(([member, { runs, tick }]) => {
      const word = this.host.context.ticks - tick <= FRESH_TICKS && runs.find((each) => isSameRun(each, run))
      return word ? [[member, word]] : []
    })
  }

  private offersFor(stuck: Stuck): Tally<true> {
    const offers = this.committee.tally<true>()
    if (this.offers(stuck)) offers.add(this.host.place, true)
    for (const [member, { isOffered }] of this.wordsOn(stuck)) if (isOffered) offers.add(member, true)
    return offers
  }

  private review(stuck: Stuck): void {
    const { context, supervisor } = this.host
    if (this.offersFor(stuck).reaches('size') && !stuck.promised.includes('unanimity'))
      this.promise(stuck, 'unanimity')
    for (const [member, { promises }] of this.wordsOn(stuck)) {
      for (const { grounds: why, signature } of promises) {
        const [tally, statement] = [this.tallyOf(stuck, why), voidStatement(this.committee, stuck, why)]
        if (!tally.has(member) && this.committee.signedBy(context.keyring, member, statement, signature))
          tally.add(member, signature)
      }
    }
    const why = stuck.promised.find((each) => this.tallyOf(stuck, each).reaches(thresholdOf(each)))
    if (!why) return
    const signatures = [...this.tallyOf(stuck, why)].map(([signer, signature]) => ({ signer, signature }))
    const proven = { position: stuck.position, id: stuck.id, grounds: why, signatures }
    supervisor.takeVoid(proven)
    this.send(this.host.peers, proven)
  }

  private promise(stuck: Stuck, why: Grounds): void {
    this.host.supervisor.promise(stuck, why, () => {
      this.sign(stuck, why)
      this.announce()
    })
  }

  private sign(run: RunName, why: Grounds): void {
    const { context, place } = this.host
    this.tallyOf(run, why).add(place, context.keyring.sign(voidStatement(this.committee, run, why)))
  }

  private tallyOf({ position, id }: RunName, why: Grounds): Tally<Uint8Array> {
    const name = `${position} ${id} ${why}`
    if (!this.promises.has(name)) this.promises.set(name, this.committee.tally())
    return this.promises.get(name)!
  }

  private announce(): void {
    const { context, peers, place } = this.host
    const runs = this.stuck.map((stuck) => {
      const promises = stuck.promised.flatMap((why) => {
        const signature = this.tallyOf(stuck, why).get(place)
        return signature ? { grounds: why, signature } : []
      })
      return { position: stuck.position, id: stuck.id, isOffered: this.offers(stuck), promises }
    })
    context.send(peers, { kind: 'stuck', epoch: this.committee.epoch, runs })
  }

  private send(to: readonly string[], proven: Void): void {
    this.host.context.send(to, { kind: 'void', epoch: this.committee.epoch, void: proven })
  }
}
