/** One run: a cluster, a workload and faults, all drawn from a seed, and every check on the outcome. */
import { type Log, messageOf } from '../../base/index.js'
import { encodeEntries } from '../../byzcast/index.js'
import { decodeValue, toHex } from '../../codec/index.js'
import { digestOf } from '../../crypto/index.js'
import { applicationOf, describeKey, KEYS_END } from '../../partitions/index.js'
import { LATEST_LEVEL, Layout } from '../../wire/index.js'
import { addCounters } from '../counters.js'
import { corrupt, HostileClient, ROLES } from '../roles/index.js'
import { Random, type ReplicaHost, World } from '../world/index.js'
import { Administrator } from './administrator.js'
import { Ledger } from './ledger.js'
import { checkMulticast } from './multicast-properties.js'
import { drawReaders, type ReaderName } from './readers/index.js'
import { isStoredAt, registersAt, VERSIONS } from './registers.js'
import { drawScenario, HOSTILE_CLIENT, type Scenario, type ScenarioOptions } from './scenario.js'
import { moodyService } from './service.js'
import { Storm } from './storm.js'
import { Violation } from './violation.js'
import { Workload } from './workload.js'
import { Wrecker, WRECKING_TAG } from './wrecker.js'

/** After the storm, each of the run's last steps must end within this, with the faulty replicas still at work. */
const CALM_LIMIT_MS = 90_000
const CHECK_EVERY_MS = 100

export interface RunOptions extends ScenarioOptions {
  readonly log?: Log
  /** By default each is drawn for one seed in four. */
  readonly readers?: readonly ReaderName[]
}

export interface RunResult {
  readonly seed: number
  /** The first property that did not hold, and how. */
  readonly failure: { readonly property: string; readonly message: string } | undefined
  /** A hash of every message delivered, and its time. */
  readonly trace: number
  readonly simulatedMs: number
  /** How often each fault struck, and each rare path was taken. */
  readonly counters: Record<string, number>
}

const APPLICATIONS = Object.values(VERSIONS).map((version) => applicationOf(registersAt(version)))

class Run {
  private readonly world: World
  private readonly ledger: Ledger
  private readonly random: Random
  private readonly scenario: Scenario
  private readonly workload: Workload
  private readonly administrator: Administrator
  private readonly counters: Record<string, number> = {}
  private readonly faultyKeys = new Set<string>()
  private hostile: HostileClient | undefined
  private wrecker: Wrecker | undefined

  constructor(
    private readonly seed: number,
    private readonly options: RunOptions = {},
  ) {
    const random = (this.random = new Random(seed).fork())
    const scenario = (this.scenario = drawScenario(random, options))
    const delays = new Map<string, number>()
    const world = (this.world = new World({
      seed,
      file: scenario.file,
      applications: APPLICATIONS,
      level: scenario.level,
      log: options.log,
      delayOf(from, to, chance) {
        const edge = `${from.group} ${to.group}`
        const isEdge = from.group !== to.group && from.group !== undefined && to.group !== undefined
        if (!delays.has(edge)) delays.set(edge, isEdge ? scenario.slowestLinkMs * chance.next() ** 3 : 0)
        return delays.get(edge)! + 0.1 + 2 * chance.next() ** 3
      },
    }))
    this.ledger = new Ledger(world)
    this.workload = new Workload(world, scenario, random.fork())
    this.administrator = new Administrator(world, random.fork(), this.ledger, this.note)
    world.outside = moodyService(world, random.fork())
    world.onFatal = (host, error) => {
      if (this.faultyKeys.has(host.address)) return
      const detail = error instanceof Error ? (error.stack ?? error.message) : messageOf(error)
      this.ledger.fail('no crash', `${host.id} stopped: ${detail}`)
    }
  }

  execute(): RunResult {
    const { world, seed } = this
    let failure: RunResult['failure']
    try {
      this.play()
    } catch (error) {
      const isViolation = error instanceof Violation
      failure = isViolation
        ? { property: error.property, message: error.message }
        : { property: 'no crash', message: (error as Error).stack ?? messageOf(error) }
    }
    const counters = { ...this.counters, ...this.workload.counters }
    for (const host of this.ledger.correctHosts) addCounters(counters, host.counters)
    return {
      seed,
      failure,
      trace: world.network.trace,
      simulatedMs: Math.round(world.timeline.nowMs),
      counters,
    }
  }

  private readonly note = (event: string, subject = ''): void => {
    this.counters[event] = (this.counters[event] ?? 0) + 1
    this.world.log('warn', `Fault: ${event} ${subject}`)
  }

  private play(): void {
    const { world, scenario, workload, administrator, random, note } = this
    const onlyLinks = this.options.faults === 'links'
    const [chance, fragile] = [random.fork(), this.cast(onlyLinks)]
    const storm = new Storm({ world, scenario, random: chance, note, fragile })
    if (onlyLinks) storm.scheduleViewChanges()
    else this.scheduleFaults(storm, fragile)
    const stage = { world, ledger: this.ledger, keyCount: scenario.keyCount, storm, note }
    const readers = drawReaders(this.seed, stage, this.options.readers ?? (onlyLinks ? [] : undefined))
    world.start()
    this.runUntil('the storm', () => world.timeline.nowMs >= scenario.stormMs)
    storm.end()
    this.hostile?.stop()
    note('calm')
    this.runUntil(
      'the calls',
      () => workload.isIdle && administrator.isIdle && this.wrecker?.isIdle !== false,
    )
    this.runUntil('migrating rows', () => this.stragglers().length === 0)
    this.checkVersion()
    workload.finish()
    this.runUntil('a write of every key', () => workload.isIdle)
    this.runUntil('catching up', () => this.stragglers().length === 0)
    this.runUntil('agreeing on the tables', () => this.haveEqualTables())
    for (const reader of readers) this.runUntil(reader.step, () => reader.isDone())
    workload.check()
    this.checkOrder()
    for (const reader of readers) reader.check()
    for (const { id, replica } of this.ledger.correctHosts) {
      const accused = replica?.report().evidence.find(({ key }) => !this.faultyKeys.has(key))
      if (accused) throw new Violation('evidence', `${id} accuses ${accused.replica}, which is correct`)
    }
  }

  /** Spends each group's f on Byzantine replicas and on those that may lose data, and returns the latter. */
  private cast(allCorrect: boolean): ReplicaHost[] {
    const { world, random, note } = this
    const fragile: ReplicaHost[] = []
    for (const { name, f } of allCorrect ? [] : world.cluster.groups) {
      const hosts = random.some(world.hostsOf(name), Infinity)
      const layout = new Layout(world.cluster)
      const committee = layout.committeeOf(name)
      const primary = committee.keys[layout.firstPrimaryOf(committee)]
      // The first f hosts become faulty. A primary can do the most harm, so it is often put first.
      if (random.chance(0.6))
        hosts.sort((a, b) => Number(b.address === primary) - Number(a.address === primary))
      for (const host of hosts.slice(0, f)) {
        if (random.chance(0.25)) fragile.push(host)
        else {
          const roles = random.some(ROLES, random.between(1, 2))
          for (const role of roles) note(`role-${role}`, host.id)
          this.faultyKeys.add(host.address)
          corrupt(world, host, roles, random.fork())
        }
      }
    }
    for (const host of world.hosts) {
      if (!this.faultyKeys.has(host.address)) this.ledger.watch(host)
      if (random.chance(0.15)) host.workers = random.between(1, 4)
      if (random.chance(0.15)) host.syncMs = random.pick([3, 20])
    }
    return fragile
  }

  private scheduleFaults(storm: Storm, fragile: readonly ReplicaHost[]): void {
    const { world, random, administrator, workload, note } = this
    storm.scheduleAll()
    if (random.chance(0.3)) storm.sometime(() => workload.vanish())
    const some = (chance: number, most: number, change: () => void): void => {
      for (let count = random.chance(chance) ? random.between(1, most) : 0; count > 0; count--)
        storm.sometime(change)
    }
    some(0.3, 4, () => administrator.upgrade())
    some(world.level < LATEST_LEVEL ? 0.6 : 0.15, 2, () => administrator.changeSettings())
    some(0.1, 1, () => administrator.changeAccess())
    some(0.25, 4, () => administrator.changeMembers())
    const { keyCount } = this.scenario
    if (random.chance(0.3)) {
      note('hostile-client')
      this.hostile = new HostileClient(world, HOSTILE_CLIENT, keyCount, random.fork())
    }
    if (world.level < LATEST_LEVEL || !random.chance(0.4)) return
    const wrecker = new Wrecker({
      world,
      random: random.fork(),
      ledger: this.ledger,
      keyCount,
      fragile,
      note,
    })
    storm.sometime(() => (this.wrecker = wrecker).act())
  }

  private runUntil(step: string, done: () => boolean): void {
    const { world, ledger } = this
    const limitMs = world.timeline.nowMs + CALM_LIMIT_MS
    while (!done()) {
      if (world.timeline.nowMs > limitMs) {
        const states = this.stragglers().join('; ')
        throw new Violation('liveness', `${step} did not end within ${CALM_LIMIT_MS} ms. ${states}`)
      }
      world.timeline.run(CHECK_EVERY_MS)
      ledger.checkBounds()
      if (ledger.violation) throw ledger.violation
    }
  }

  /** The correct members that are behind, are not voting, or still hold something. */
  private stragglers(): string[] {
    return this.ledger.correctHosts.flatMap(({ id, group, address, replica }) => {
      const membership = this.administrator.memberships.get(group)!
      if (!membership.replicas.some(({ key }) => key === address)) return []
      if (!replica) return [`${id} is down`]
      const { phase, epoch, view, executed, unsettled, tasks, channels, sweep } = replica.report()
      const last = this.ledger.logs.get(group)!.findLastIndex((commands) => commands?.length > 0)
      const backlog = channels.reduce((sum, { unacknowledged }) => sum + unacknowledged, 0)
      const isDone =
        phase === 'serving' &&
        epoch === membership.epoch &&
        executed >= last &&
        !sweep &&
        unsettled + tasks + backlog === 0
      const state = `${phase} in epoch ${epoch}, view ${view}, at ${executed} of ${last}`
      return isDone
        ? []
        : [`${id} is ${state}, with ${unsettled} unsettled, ${tasks} tasks and ${backlog} unacknowledged`]
    })
  }

  private haveEqualTables(): boolean {
    const digests = new Map<string, string>()
    return this.ledger.correctHosts.every(({ group, address, replica }) => {
      if (!this.administrator.memberships.get(group)!.replicas.some(({ key }) => key === address)) return true
      if (!replica?.applier.machine) return false
      const { machine, state } = replica.applier
      const rows = [...machine.application.tables.values()].flatMap(({ prefix }) => [
        ...state.scan(prefix, prefix + KEYS_END),
      ])
      const digest = toHex(digestOf(encodeEntries(rows)))
      return digest === (digests.get(group) ?? digests.set(group, digest).get(group))
    })
  }

  /** An upgrade has taken effect everywhere, on every row, or else nowhere. */
  private checkVersion(): void {
    const { version, memberships } = this.administrator
    for (const { id, group, address, replica } of this.ledger.correctHosts) {
      if (!memberships.get(group)!.replicas.some(({ key }) => key === address)) continue
      const { machine, state } = replica!.applier
      if (machine!.directory.version !== version)
        throw new Violation(
          'one version',
          `${id} is at version ${machine!.directory.version}, and not ${version}`,
        )
      const { prefix } = machine!.application.tables.get('values')!
      for (const [key, stored] of state.scan(prefix, prefix + KEYS_END)) {
        if (!isStoredAt(version, decodeValue(stored)))
          throw new Violation(
            'one version',
            `${id} has not migrated row ${describeKey(key.slice(prefix.length))}`,
          )
      }
    }
  }

  private checkOrder(): void {
    const orders = new Map([...this.ledger.logs].map(([group, log]) => [group, log.flat()]))
    checkMulticast(new Layout(this.world.cluster).tree, orders, (name, [tag, keys]) => {
      const call =
        tag === WRECKING_TAG
          ? this.wrecker?.issued
          : (this.workload.issued.get(tag as number) ?? this.hostile?.issued.get(tag as number))
      return call?.name === name && String(call.keys) === String(keys)
    })
  }
}

export const runSeed = (seed: number, options?: RunOptions): RunResult => new Run(seed, options).execute()
