/** Changes members, clients, settings and the application's version while the storm blows. */
import { groupsFor, submitChange } from '../../client/index.js'
import type { Cluster } from '../../config/cluster.js'
import type { Membership } from '../../crypto/index.js'
import {
  accessOf,
  type Change,
  changeFor,
  firstSettings,
  LATEST_LEVEL,
  rulesAt,
  type Settings,
  type Upgrade,
  UPGRADE_DEFAULTS,
  upgradeIn,
} from '../../wire/index.js'
import type { ClientHost, Random, ReplicaHost, World } from '../world/index.js'
import type { Ledger } from './ledger.js'
import { VERSIONS } from './registers.js'
import { drawTuning } from './scenario.js'

const RETRY_MS = 200
const PASSING_CODES = ['change-in-progress', 'overloaded', 'migration-unfinished']

interface Submission {
  readonly event: string
  readonly subject?: string
  /** The code that it must fail with. */
  readonly failsWith?: string
  /** Called before the next change has its turn. */
  done?(): void
}

export class Administrator {
  /** Each group's members, once every change asked for so far is in force. */
  readonly memberships = new Map<string, Omit<Membership, 'since'>>()
  version: number = VERSIONS.first
  private settings: Settings
  private readonly client: ClientHost
  private readonly queue: (() => void)[] = []
  private waiting = 0

  constructor(
    private readonly world: World,
    private readonly random: Random,
    private readonly ledger: Ledger,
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
      const { epoch, f, replicas: before } = this.memberships.get(group)!
      const action = random.pick(['replace', 'replace', before.length > 3 * f + 1 ? 'remove' : 'add'])
      const leaver = action === 'add' ? undefined : random.pick(before)
      const id = `${group}-new${epoch}`
      const { publicKey: key } = world.keyringOf(`replica ${id}`)
      const joiners = action === 'remove' ? [] : [{ id, key, address: `simulated/${id}`, zone: undefined }]
      const membership = {
        epoch: epoch + 1,
        f,
        replicas: [...before.filter((each) => each !== leaver), ...joiners],
      }
      this.memberships.set(group, membership)
      const startsEarly = random.chance(0.5)
      if (startsEarly && joiners.length > 0) this.join(id, group, world.cluster)
      const done = (): void => {
        if (!startsEarly && joiners.length > 0) this.join(id, group, this.exported(group))
      }
      const subject = `${action} ${leaver?.id ?? id}`
      this.submit({ kind: 'members', group, ...membership }, { event: 'members-changed', subject, done })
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
      const next = { ...UPGRADE_DEFAULTS, version: this.version + 1 }
      const last = isTried ? VERSIONS.sweeping : VERSIONS.migrating
      if (isTried && (next.version > last || random.chance(0.25))) {
        const failing = { ...next, version: VERSIONS.failing, skip: true }
        this.submit(changeFor(failing), { event: 'upgrade-failed', failsWith: 'cannot-migrate' })
      } else if (isTried && random.chance(0.2)) {
        this.submit(changeFor({ ...next, dryRun: true }), { event: 'upgrade-tried' })
      } else if (next.version <= last) this.submitUpgrade(next, isTried && random.chance(0.3))
    })
  }

  private submitUpgrade(upgrade: Upgrade, isHasty: boolean): void {
    const timeoutMs = isHasty ? this.random.pick([1, 20, 200]) : upgrade.timeoutMs
    const done = (): void => void (this.version = upgrade.version)
    const event = upgrade.version === VERSIONS.sweeping ? 'rows-migrated' : 'upgrade-changed'
    this.submit(changeFor({ ...upgrade, timeoutMs }), { event, done })
  }

  private submitSettings(): void {
    const { level, serial, tuning } = this.settings
    const isRaise = level < LATEST_LEVEL
    this.settings = {
      level: LATEST_LEVEL,
      serial: serial + 1,
      tuning: isRaise ? tuning : drawTuning(this.random),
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

  private submit(change: Change, { event, subject, failsWith, done }: Submission): void {
    const { connection } = this.client
    let signed = this.world.signed(change)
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
          const upgrade = upgradeIn(change)
          if (upgrade && code === 'partition-unavailable') {
            this.note('trial-timed-out')
            signed = this.world.signed(changeFor({ ...upgrade, timeoutMs: UPGRADE_DEFAULTS.timeoutMs }))
          } else if (!PASSING_CODES.includes(code)) return end(code, `failed with ${code}: ${message}`)
          this.world.timeline.after(RETRY_MS, () => send(group))
        },
      })
    for (const group of groupsFor(connection, signed)) {
      this.waiting++
      send(group)
    }
  }
}
