/** One run: a cluster, a workload and faults, all drawn from a seed, and every check on the outcome. */
import { type Log, messageOf } from '../../base/index.js'
import { decodeValue, toHex } from '../../codec/index.js'
import { digestOf } from '../../crypto/index.js'
import { applicationOf, describeKey, KEYS_END } from '../../partitions/index.js'
import { LATEST_LEVEL, Layout } from '../../wire/index.js'
import { addCounters } from '../counters.js'
import { Random, World } from '../world/index.js'
import { Administrator } from './administrator.js'
import { Faulty } from './faulty.js'
import { Gauges, IDLE_TAG } from './gauges.js'
import { Hostiles } from './hostiles.js'
import { Ledger } from './ledger.js'
import { checkMulticast } from './multicast-properties.js'
import { drawReaders, type ReaderName } from './readers/index.js'
import { Observers } from './readers/observers.js'
import type { Reader } from './readers/reader.js'
import { isStoredAt, registersAt, VERSIONS } from './registers.js'
import { rowsOf } from './rows.js'
import { drawScenario, drawShelves, type Scenario, type ScenarioOptions } from './scenario.js'
import { moodyService } from './service.js'
import { checkService, type Service, serviceOf } from './service-level.js'
import {
  areIndexesBuilt,
  areTimersOver,
  checkIndexes,
  shelvesAt,
  ShelfWorkload,
  slowSomeWorkers,
} from './shelves/index.js'
import { SlowLink } from './slow-link.js'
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
  /** Of a long run: how its clients were served while the network was calm, and the most that one replica held. */
  readonly service?: Service
  readonly mostBytes?: number
}

const APPLICATIONS = Object.values(VERSIONS).map((version) => applicationOf(registersAt(version)))
const WITH_SHELVES = Object.values(VERSIONS).map((version) =>
  applicationOf(registersAt(version, shelvesAt(version))),
)

class Run {
  private readonly world: World
  private readonly ledger: Ledger
  private readonly random: Random
  private readonly scenario: Scenario
  private readonly workload: Workload
  private readonly administrator: Administrator
  private readonly counters: Record<string, number> = {}
  private readonly faulty: Faulty
  private readonly hostiles: Hostiles
  private readonly shelves: ShelfWorkload | undefined
  private gauges: Gauges | undefined
  private service: Service | undefined
  private wrecker: Wrecker | undefined

  constructor(
    private readonly seed: number,
    private readonly options: RunOptions = {},
  ) {
    const random = (this.random = new Random(seed).fork())
    const scenario = (this.scenario = drawScenario(random, options))
    const forShelves = drawShelves(seed, scenario, options)
    const delays = new Map<string, number>()
    const world = (this.world = new World({
      seed,
      file: scenario.file,
      applications: forShelves ? WITH_SHELVES : APPLICATIONS,
      level: scenario.level,
      costs: scenario.costs,
      limits: scenario.limits,
      log: options.log,
      delayOf(from, to, chance) {
        const edge = `${from.group} ${to.group}`
        const isEdge = from.group !== to.group && from.group !== undefined && to.group !== undefined
        if (!delays.has(edge)) delays.set(edge, isEdge ? scenario.slowestLinkMs * chance.next() ** 3 : 0)
        return delays.get(edge)! + 0.1 + 2 * chance.next() ** 3
      },
    }))
    this.ledger = new Ledger(world)
    this.faulty = new Faulty({ world, scenario, random, ledger: this.ledger, note: this.note })
    this.workload = new Workload(world, scenario, random.fork())
    this.shelves = forShelves && new ShelfWorkload(world, scenario, forShelves, this.count)
    this.administrator = new Administrator(world, random.fork(), this.ledger, this.faulty, this.note)
    this.hostiles = new Hostiles(world, scenario, random, this.note)
    world.outside = moodyService(world, random.fork())
    world.onFatal = (host, error) => {
      if (this.faulty.isByzantine(host.address)) return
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
      service: this.service,
      mostBytes: this.gauges?.mostBytes,
    }
  }

  private readonly count = (event: string): void => {
    this.counters[event] = (this.counters[event] ?? 0) + 1
  }

  private readonly note = (event: string, subject = ''): void => {
    this.count(event)
    this.world.log('warn', `Fault: ${event} ${subject}`)
  }

  private play(): void {
    const { world, scenario, workload, administrator, random, note } = this
    const onlyLinks = this.options.faults === 'links'
    const storm = new Storm({ world, scenario, random: random.fork(), note, fragile: this.faulty.fragile })
    const calmMs = scenario.steady?.calmMs ?? 0
    if (!onlyLinks) this.faulty.cast()
    this.equipHosts()
    if (onlyLinks) storm.scheduleViewChanges()
    else this.scheduleFaults(storm)
    const stage = { world, ledger: this.ledger, keyCount: scenario.keyCount, storm, note }
    const readers = drawReaders(this.seed, stage, this.options.readers ?? (onlyLinks ? [] : undefined))
    world.start()
    if (calmMs > 0) this.runCalm(calmMs, readers)
    this.runUntil('the storm', () => world.timeline.nowMs >= calmMs + scenario.stormMs)
    storm.end()
    this.hostiles.stop()
    note('calm')
    this.runUntil(
      'the calls',
      () => workload.isIdle && administrator.isIdle && this.hostiles.isIdle && this.wrecker?.isIdle !== false,
    )
    this.runUntil('the shelf calls', () => this.shelves?.isIdle !== false)
    this.runUntil('migrating rows', () => this.stragglers().length === 0 && this.canReadTables())
    this.checkVersion()
    if (this.shelves) this.finishShelves(this.shelves)
    workload.finish()
    this.runUntil('a write of every key', () => workload.isIdle)
    this.runUntil('catching up', () => this.stragglers().length === 0)
    this.runUntil('agreeing on the tables', () => this.haveEqualTables())
    for (const reader of readers) this.runUntil(reader.step, () => reader.isDone())
    workload.check()
    this.checkOrder()
    for (const reader of readers) reader.check()
    for (const { id, replica } of this.ledger.correctHosts) {
      const accused = replica?.report().evidence.find(({ key }) => !this.faulty.hasBeenByzantine(key))
      if (accused) throw new Violation('evidence', `${id} accuses ${accused.replica}, which is correct`)
    }
  }

  private finishShelves(shelves: ShelfWorkload): void {
    const { ledger } = this
    this.runUntil('building indexes', () => areIndexesBuilt(ledger))
    this.runUntil('the timers', () => this.canReadTables() && areTimersOver(ledger))
    shelves.finish()
    this.runUntil(
      'the last look at the shelves',
      () => shelves.isIdle && this.stragglers().length === 0 && this.canReadTables(),
    )
    shelves.check()
    checkIndexes(ledger)
    this.counters['rows-fetched'] = ledger.fetches
    this.counters['holder-passed'] = ledger.passes
    this.counters['command-parked'] = ledger.parkings
    for (const { extension } of [...ledger.logs.values()].flat(2))
      if (extension?.guess?.tries) this.count('keys-discovered')
  }

  private equipHosts(): void {
    const { world, random } = this
    for (const host of world.hosts) {
      if (!this.faulty.isByzantine(host.address)) this.ledger.watch(host)
      if (random.chance(0.15)) host.workers = random.between(1, 4)
      if (random.chance(0.15)) host.syncMs = random.pick(this.scenario.steady ? [1, 3] : [3, 20])
    }
    if (this.shelves) slowSomeWorkers(world, this.seed)
  }

  private runCalm(calmMs: number, readers: readonly Reader[]): void {
    const { world, scenario, workload, faulty } = this
    this.gauges = new Gauges(
      world,
      this.ledger,
      readers.some((reader) => reader instanceof Observers),
      this.note,
    )
    const slow = faulty.sparedBackups().map((host) => new SlowLink(world, this.ledger, host))
    if (slow.length > 0) this.note('slow-link')
    this.runUntil('the calm', () => world.timeline.nowMs >= calmMs)
    for (const link of slow) link.end()
    checkService((this.service = serviceOf(scenario, workload.timings)), faulty.roles)
  }

  private scheduleFaults(storm: Storm): void {
    const { world, random, administrator, workload, faulty, note } = this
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
    some(0.08, 2, () => administrator.changeF())
    some(0.2, 2, () => faulty.move((group) => administrator.memberships.get(group)!))
    this.hostiles.start()
    if (world.level < LATEST_LEVEL || !random.chance(0.4)) return
    const wrecker = new Wrecker({
      world,
      random: random.fork(),
      ledger: this.ledger,
      keyCount: this.scenario.keyCount,
      fragile: faulty.fragile,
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

  /** A flipped bit is found only when its record is read. The replica then repairs itself. */
  private canReadTables(): boolean {
    return this.ledger.correctHosts.every(({ replica }) => {
      const machine = replica?.applier.machine
      if (!machine) return true
      const { applier } = replica
      applier.protect(() => void rowsOf(applier.state))
      return applier.machine === machine
    })
  }

  private haveEqualTables(): boolean {
    const digests = new Map<string, string>()
    return this.ledger.correctHosts.every(({ group, address, replica }) => {
      if (!this.administrator.memberships.get(group)!.replicas.some(({ key }) => key === address)) return true
      if (!replica?.applier.machine) return false
      const { state } = replica.applier
      const digest = toHex(digestOf(rowsOf(state)))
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
    const isIssued = (name: string, [tag, keys]: unknown[]): boolean => {
      if (tag === IDLE_TAG) return name === 'read'
      const call =
        tag === WRECKING_TAG
          ? this.wrecker?.issued
          : (this.workload.issued.get(tag as number) ?? this.hostiles.issued(tag as number))
      return call?.name === name && String(call.keys) === String(keys)
    }
    checkMulticast(
      new Layout(this.world.cluster).tree,
      orders,
      isIssued,
      (name) => !APPLICATIONS[0]!.operations.has(name),
    )
  }
}

export const runSeed = (seed: number, options?: RunOptions): RunResult => new Run(seed, options).execute()
