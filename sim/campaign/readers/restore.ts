/** Restores a fresh cluster from a backup, on a calm network, and checks what it serves. */
import { startCall } from '../../../client/index.js'
import type { Cluster, ClusterFile } from '../../../config/index.js'
import { reduceModel } from '../../../response-models/index.js'
import type { Fetched } from '../../../runtime/backup/cut-and-fetch.js'
import { restoredFile, restoreState } from '../../../runtime/backup/restore.js'
import { Layout } from '../../../wire/index.js'
import {
  ClientHost,
  DEFAULT_CLIENT,
  type Random,
  type SimulatedDisk,
  StateJob,
  World,
} from '../../world/index.js'
import { Ledger } from '../ledger.js'
import { inOrder } from '../register-model.js'
import type { Pairs } from '../registers.js'
import { moodyService } from '../service.js'
import { areIndexesBuilt, checkIndexes } from '../shelves/index.js'
import { Violation } from '../violation.js'
import type { ReaderOptions } from './reader.js'
import { writesOf } from './writes.js'

const PROPERTY = 'restore'
const STEP_LIMIT_MS = 90_000
const CHECK_EVERY_MS = 20
/** No call of the first incarnation has it. */
const NEW_TAG = 2 ** 30

export interface Restorable {
  readonly backup: Fetched
  /** The cluster file that the run began with. */
  readonly file: ClusterFile
  readonly disks: ReadonlyMap<string, SimulatedDisk>
  /** Each register in the backup. */
  readonly values: readonly number[]
  /** The tags of the calls whose writes it holds. */
  readonly held: ReadonlySet<number>
  /** Those of calls whose writes it must hold as tasks. */
  readonly owed: readonly number[]
}

class RestoredCluster {
  readonly world: World
  readonly ledger: Ledger
  private readonly cluster: Cluster

  constructor(old: World, random: Random, file: ClusterFile) {
    const { applications, log } = old
    const world = (this.world = new World({
      seed: random.below(2 ** 32),
      file,
      applications,
      log,
      limits: old.cluster.limits,
    }))
    const groups = world.cluster.groups.map((group, place) => ({
      ...file.groups[place]!,
      replicas: group.replicas,
    }))
    this.cluster = { ...world.cluster, groups }
    this.ledger = new Ledger(world)
    world.timeline.nowMs = old.timeline.nowMs
    world.outside = moodyService(world, random.fork())
  }

  restore({ backup, disks }: Restorable): void {
    const { world, cluster } = this
    const layout = new Layout(cluster)
    for (const [group, disk] of disks) {
      const original = new StateJob(world.timeline, disk)
      for (const host of world.hostsOf(group)) {
        const target = host.disks.state
        const job = new StateJob(world.timeline, target)
        let isRestored: boolean | undefined
        const done = (outcome: boolean): void => void (isRestored = outcome)
        restoreState(original.state, job.state, { backup, layout, group, defer: job.defer, done })
        if (!world.timeline.runUntil(() => isRestored !== undefined, STEP_LIMIT_MS) || !isRestored)
          throw new Violation(PROPERTY, `the state of ${group} could not be restored`)
        job.close()
        target.settle()
        host.cluster = cluster
        this.ledger.watch(host)
      }
      original.close()
    }
    world.start()
  }

  /** The follow-ups, effects and sagas in a backup go on by themselves, and so does a row migration. */
  finishTasks(): void {
    this.runUntil('the tasks in the backup', () =>
      this.world.hosts.every(({ replica }) => {
        const machine = replica?.applier.machine
        return machine && machine.sizes.tasks + machine.sizes.unsettled === 0 && !machine.sweep
      }),
    )
  }

  /** A timer may go off at any moment, but with nothing unsettled the partitions agree. */
  checkIndexes(): void {
    this.runUntil('building indexes', () => areIndexesBuilt(this.ledger))
    this.finishTasks()
    checkIndexes(this.ledger)
  }

  stir(keys: readonly number[]): Pairs {
    const { world, ledger } = this
    const client = new ClientHost(
      world,
      DEFAULT_CLIENT,
      world.keyringOf(`client ${DEFAULT_CLIENT}`),
      this.cluster,
    )
    const operation = world.applications[0]!.operations.get('stir')!
    let answer: Pairs | undefined
    startCall(
      client.connection,
      operation,
      reduceModel,
      [NEW_TAG, keys],
      { timeoutMs: Infinity },
      {
        resolve: (pairs) => (answer = inOrder(pairs as Pairs)),
        reject: ({ code, message }) => ledger.fail(PROPERTY, `a new call failed with ${code}: ${message}`),
      },
    )
    this.runUntil('a new call', () => answer !== undefined)
    return answer!
  }

  private runUntil(step: string, done: () => boolean): void {
    const { timeline } = this.world
    const limitMs = timeline.nowMs + STEP_LIMIT_MS
    while (!done()) {
      if (timeline.nowMs > limitMs)
        throw new Violation(PROPERTY, `${step} did not end within ${STEP_LIMIT_MS} ms`)
      timeline.run(CHECK_EVERY_MS)
      if (this.ledger.violation) throw this.ledger.violation
    }
  }
}

/** A write of every register answers with values that depend on all that the registers held before. */
export function checkRestore({ world, note }: ReaderOptions, random: Random, restorable: Restorable): void {
  const { backup, file, values, held, owed } = restorable
  const restored = new RestoredCluster(world, random, restoredFile(backup, file, 'restored'))
  restored.restore(restorable)
  restored.finishTasks()
  restored.checkIndexes()
  const answer = restored.stir([...values.keys()])
  const writes = writesOf(restored.ledger, values)
  const resumed = writes.flat().filter(({ writer }) => writer.tag !== NEW_TAG)
  const repeated = resumed.find(({ writer }) => held.has(writer.tag))
  if (repeated)
    throw new Violation(PROPERTY, `call ${repeated.writer.tag} wrote before the backup, and again after`)
  const finished = new Set(resumed.map(({ writer }) => writer.tag))
  const lost = owed.find((tag) => !finished.has(tag))
  if (lost !== undefined)
    throw new Violation(PROPERTY, `call ${lost} began before the backup, and never wrote`)
  if (resumed.length > 0) note('restore-resumed-tasks')
  const expected = writes.map((all, key) => [key, all.at(-1)?.value])
  if (String(answer) !== String(expected))
    throw new Violation(
      PROPERTY,
      `a new call gave ${JSON.stringify(answer)}, and not ${JSON.stringify(expected)}`,
    )
}
