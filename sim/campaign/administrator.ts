/** Changes members, f, clients, settings and the application's version while the storm blows. */
import { groupsFor, submitChange } from '../../client/index.js'
import type { Cluster } from '../../config/cluster.js'
import type { Member, Membership } from '../../crypto/index.js'
import {
  accessOf,
  type Attempts,
  type Change,
  changeFor,
  firstSettings,
  LATEST_LEVEL,
  NO_ATTEMPTS,
  numbered,
  rulesAt,
  type Settings,
  type UpgradeRequest,
  withAttempt,
} from '../../wire/index.js'
import type { ClientHost, Random, ReplicaHost, World } from '../world/index.js'
import type { Faulty } from './faulty.js'
import type { Ledger } from './ledger.js'
import { VERSIONS } from './registers.js'
import { drawTuning } from './scenario.js'

const RETRY_MS = 200
const PASSING_CODES = ['change-in-progress', 'overloaded']
/** The trial took place, and another may pass. */
const RETRIED_TRIAL_CODES = ['partition-unavailable', 'migration-unfinished']

interface Submission {
  readonly event: string
  readonly subject?: string
  /** The code that it must fail with. */
  readonly failsWith?: string
  /** Called before the next change has its turn. */
  done?(): void
  /** Called in place of `done` if an upgrade's trial is worth making again. */
  retry?(code: string): void
}

export class Administrator {
  /** Each group's members, once every change asked for so far is in force. */
  readonly memberships = new Map<string, Omit<Membership, 'since'>>()
  version: number = VERSIONS.first
  private attempts: Attempts = NO_ATTEMPTS
  private settings: Settings
  private readonly client: ClientHost
  private readonly queue: (() => void)[] = []
  private waiting = 0

  constructor(
    private readonly world: World,
    private readonly random: Random,
    private readonly ledger: Ledger,
    private readonly faulty: Faulty,
    private readonly note: (event: string, subject?: string) => void,
  ) {
    this.settings = firstSettings(world.level, world.cluster.tuning)
    this.client = world.addClient()
    for (const { group, membership } of this.client.connection.committees())
      this.memberships.set(group, membership)
  }

  get isIdle(): boolean {
    return this.waiting === 0
  }

  /** Replaces, adds or removes one replica. */
  changeMembers(): void {
    this.inTurn(() => {
      const { world, random } = this
      const group = random.pick(world.cluster.groups).name
      const { f, replicas } = this.memberships.get(group)!
      const action = random.pick(['replace', 'replace', replicas.length > 3 * f + 1 ? 'remove' : 'add'])
      const leaver = action === 'add' ? undefined : random.pick(replicas)
      const stayers = replicas.filter((each) => each !== leaver)
      this.submitMembers(group, f, stayers, Number(action !== 'remove'), 'members-changed')
    })
  }

  /** Raises f from 1 to 2, with as many new replicas as that needs, or else lowers it and keeps one faulty member. */
  changeF(): void {
    this.inTurn(() => {
      const { world, random, faulty } = this
      const group = random.pick(world.cluster.groups).name
      const { f, replicas } = this.memberships.get(group)!
      if (f === 1) return this.submitMembers(group, 2, replicas, Math.max(0, 7 - replicas.length), 'f-raised')
      const kept = [
        ...random.some(
          replicas.filter(({ key }) => faulty.countsAmongF(key)),
          1,
        ),
        ...random.some(
          replicas.filter(({ key }) => !faulty.countsAmongF(key)),
          Infinity,
        ),
      ].slice(0, 4)
      this.submitMembers(
        group,
        1,
        replicas.filter((each) => kept.includes(each)),
        0,
        'f-lowered',
      )
    })
  }

  changeAccess(): void {
    this.inTurn(() => {
      const access = accessOf(this.world.cluster)
      const newcomer = { name: 'newcomer', key: this.world.keyringOf('client newcomer').publicKey, roles: [] }
      const clients = [...access.clients, newcomer]
      this.submit({ kind: 'access', access: { ...access, serial: 1, clients } }, { event: 'access-changed' })
    })
  }

  /** Raises the protocol level, or else changes the tuning. */
  changeSettings(): void {
    this.inTurn(() => this.submitSettings())
  }

  /** Goes to the next version. Where the level allows, it may instead ask for what must change nothing. */
  upgrade(): void {
    this.inTurn(() => {
      const { random } = this
      const isTried = rulesAt(this.settings.level).triesUpgrades
      const version = this.version + 1
      const last = isTried ? VERSIONS.sweeping : VERSIONS.migrating
      if (isTried && (version > last || random.chance(0.25))) {
        const failing = { version: VERSIONS.failing, skip: true }
        this.submitUpgrade(failing, { event: 'upgrade-failed', failsWith: 'cannot-migrate' })
      } else if (isTried && random.chance(0.2)) {
        this.submitUpgrade({ version, dryRun: true }, { event: 'upgrade-tried' })
      } else if (version <= last) {
        const timeoutMs = isTried && random.chance(0.3) ? random.pick([1, 20, 200]) : undefined
        const event = version === VERSIONS.sweeping ? 'rows-migrated' : 'upgrade-changed'
        this.submitUpgrade({ version, timeoutMs }, { event })
      }
    })
  }

  private submitMembers(
    group: string,
    f: number,
    stayers: readonly Member[],
    joining: number,
    event: string,
  ): void {
    const { world, random } = this
    const epoch = this.memberships.get(group)!.epoch + 1
    const joiners = Array.from({ length: joining }, (_, index): Member => {
      const id = `${group}-new${epoch}-${index}`
      return {
        id,
        key: world.keyringOf(`replica ${id}`).publicKey,
        address: `simulated/${id}`,
        zone: undefined,
      }
    })
    const membership = { epoch, f, replicas: [...stayers, ...joiners] }
    this.memberships.set(group, membership)
    const startsEarly = random.chance(0.5)
    if (startsEarly) for (const { id } of joiners) this.join(id, group, world.cluster)
    const done = (): void => {
      if (!startsEarly) for (const { id } of joiners) this.join(id, group, this.exported(group))
    }
    const subject = membership.replicas.map(({ id }) => id).join()
    this.submit({ kind: 'members', group, ...membership }, { event, subject, done })
  }

  /** One that changes nothing is then sent again, as anyone who has seen it could. */
  private submitUpgrade(request: UpgradeRequest, submission: Submission): void {
    const upgrade = numbered(request, this.version, this.attempts)
    const change = changeFor(upgrade)
    this.attempts = withAttempt(this.attempts, upgrade)
    const done = (): void => {
      if (upgrade.dryRun || submission.failsWith)
        return this.submit(change, { event: 'upgrade-replayed', failsWith: 'invalid-change' })
      this.version = upgrade.version
      this.attempts = NO_ATTEMPTS
    }
    const retry = (code: string): void => {
      if (code === 'partition-unavailable') this.note('trial-timed-out')
      this.submitUpgrade({ ...request, timeoutMs: undefined }, submission)
    }
    this.submit(change, { ...submission, done, retry })
  }

  private submitSettings(): void {
    const { level, serial, tuning } = this.settings
    const isRaise = level < LATEST_LEVEL
    this.settings = {
      level: LATEST_LEVEL,
      serial: serial + 1,
      tuning: isRaise ? tuning : { ...tuning, ...drawTuning(this.random) },
    }
    const done = (): void => (this.random.chance(0.25) ? this.submitSettings() : this.awaitEpochs())
    this.submit(
      { kind: 'settings', settings: this.settings },
      { event: isRaise ? 'level-raised' : 'tuning-changed', done },
    )
  }

  /** New settings begin an epoch in every group, and a change of members must name the next. */
  private awaitEpochs(): void {
    this.waiting++
    const unknown = new Set(this.memberships.keys())
    const look = (): void => {
      for (const { group, replica } of this.ledger.correctHosts) {
        const machine = replica?.applier.machine
        if (machine?.settings.inEpoch.serial === this.settings.serial && unknown.delete(group))
          this.memberships.set(group, machine.directory.own.membership)
      }
      if (unknown.size > 0) return this.world.timeline.after(RETRY_MS, look)
      this.waiting--
      this.takeTurns()
    }
    look()
  }

  private inTurn(change: () => void): void {
    this.queue.push(change)
    this.takeTurns()
  }

  private takeTurns(): void {
    while (this.waiting === 0 && this.queue.length > 0) this.queue.shift()!()
  }

  private join(id: string, group: string, cluster: Cluster): void {
    const host: ReplicaHost = this.world.addHost(id, group)
    host.cluster = cluster
    this.ledger.watch(host)
    host.start()
  }

  /** The cluster file with one group brought up to date, as `members export` would give it. */
  private exported(group: string): Cluster {
    const { cluster } = this.world
    const membership = this.memberships.get(group)!
    const known = this.ledger.correctHosts.map(({ replica }) => replica?.applier.machine?.directory.own)
    const since = known.find((own) => own?.group === group && own.epoch === membership.epoch)?.membership
      .since
    if (since === undefined) return cluster
    return {
      ...cluster,
      groups: cluster.groups.map((each) => (each.name === group ? { ...each, ...membership, since } : each)),
    }
  }

  private get slowTrials(): number {
    return this.world.hosts.reduce((sum, { counters }) => sum + (counters['migration-too-slow'] ?? 0), 0)
  }

  private submit(change: Change, { event, subject, failsWith, done, retry }: Submission): void {
    const { connection } = this.client
    const signed = this.world.signed(change)
    const slowBefore = this.slowTrials
    // A trial needs a quorum, so one correct member that runs out of time and one that lies can fail it between them.
    const isWorthRetry = (code: string): boolean =>
      RETRIED_TRIAL_CODES.includes(code) || (code === 'effect-disagreement' && this.slowTrials > slowBefore)
    const end = (code: string | undefined, message: string): void => {
      if (code !== failsWith) return this.ledger.fail('changes', `a change of ${change.kind} ${message}`)
      if (--this.waiting > 0) return
      this.note(event, subject)
      done?.()
      this.takeTurns()
    }
    const send = (group: string): void =>
      submitChange(connection, group, signed, Infinity, {
        resolve: () => end(undefined, 'succeeded'),
        reject: ({ code, message }) => {
          if (PASSING_CODES.includes(code)) return this.world.timeline.after(RETRY_MS, () => send(group))
          if (!retry || !isWorthRetry(code)) return end(code, `failed with ${code}: ${message}`)
          this.world.timeline.after(RETRY_MS, () => {
            this.waiting--
            retry(code)
          })
        },
      })
    for (const group of groupsFor(connection, signed)) {
      this.waiting++
      send(group)
    }
  }
}
