/** Takes a backup during the storm, and tries until it has one. That must be a consistent cut, and must restore. */
import type { ByzgroveError } from '../../../base/index.js'
import type { Checkpoint } from '../../../bft/index.js'
import type { Connection, Listener } from '../../../client/index.js'
import { type ClusterFile, DEFAULT_TUNING } from '../../../config/index.js'
import { describeCut, type CutContents } from '../../../machine/index.js'
import {
  cutAndFetch,
  type Fetched,
  fetchState,
  stallOf,
  WORTH_RETRYING,
} from '../../../runtime/backup/cut-and-fetch.js'
import { MARK_BYTES } from '../../../wire/index.js'
import { type Random, SimulatedDisk, StateJob } from '../../world/index.js'
import { checkCut } from './check-cut.js'
import { foremostOf, type Reader, type ReaderOptions } from './reader.js'
import { checkRestore } from './restore.js'
import { endsOf, type Positions, promisedBefore, valuesIn, writesOf } from './writes.js'

const RETRY_MS = 300
/** A backup needs every group up. After these the operator runs the command again. */
const OUTAGE_CODES = ['partition-unavailable', 'outcome-unknown']
/** A shortened `readTimeoutMs` may be less than a deep tree with slow primaries needs, and no attempt then succeeds. */
const MAX_SHORT_TIMEOUTS = 16

export class BackupTaker implements Reader {
  readonly step = 'the backup'
  private readonly file: ClusterFile
  private readonly disks = new Map<string, SimulatedDisk>()
  private readonly values = new Map<string, [key: number, value: number][]>()
  private isAtWork = false
  private shortTimeouts = 0
  private taken: { readonly backup: Fetched; readonly began: Positions } | undefined

  constructor(
    private readonly options: ReaderOptions,
    private readonly random: Random,
  ) {
    const { world, storm } = options
    this.file = { ...world.cluster, apps: [], f: 1, storage: 'memory' }
    storm.sometime(() => {
      this.isAtWork = true
      this.attempt(world.addClient().connection)
    })
  }

  isDone(): boolean {
    return !this.isAtWork
  }

  check(): void {
    if (!this.taken) return
    const { ledger, keyCount, note } = this.options
    const { backup, began } = this.taken
    const values = new Array<number>(keyCount).fill(0)
    const writes = writesOf(ledger, [...values])
    const cut = new Map([...backup.checkpoints].map(([group, { position }]) => [group, position]))
    const held = checkCut({ rows: this.values, writes, began, cut })
    for (const [key, value] of [...this.values.values()].flat()) values[key] = value
    const written = new Set(writes.flat().map(({ writer }) => writer.tag))
    const owed = promisedBefore(ledger, backup.mark).filter((tag) => written.has(tag) && !held.has(tag))
    checkRestore(this.options, this.random, {
      backup,
      file: this.file,
      disks: this.disks,
      values,
      held,
      owed,
    })
    note('backup-restored')
  }

  private get hasShortTimeout(): boolean {
    const { world, ledger } = this.options
    const root = foremostOf(ledger, world.cluster.groups[0]!.name)
    return (
      root !== undefined && root.machine.settings.latest.tuning.readTimeoutMs < DEFAULT_TUNING.readTimeoutMs
    )
  }

  private attempt(connection: Connection): void {
    const { world, ledger, note } = this.options
    const began = endsOf(ledger)
    const reject = ({ code, message }: ByzgroveError): void => {
      if (!WORTH_RETRYING.includes(code) && !OUTAGE_CODES.includes(code))
        return ledger.fail('backup', `it failed with ${code}: ${message}`)
      if (
        code === 'partition-unavailable' &&
        this.hasShortTimeout &&
        ++this.shortTimeouts > MAX_SHORT_TIMEOUTS
      ) {
        this.isAtWork = false
        return note('backup-given-up')
      }
      note('backup-retried', message)
      world.timeline.after(RETRY_MS, () => this.attempt(connection))
    }
    const resolve = (backup: Fetched): void => {
      this.taken = { backup, began }
      this.isAtWork = false
    }
    cutAndFetch(
      {
        connection,
        file: this.file,
        mark: this.random.bytes(MARK_BYTES),
        fetch: (group, checkpoint, listener) => this.fetch(connection, group, checkpoint, listener),
      },
      { resolve, reject },
    )
  }

  /** A later attempt fetches onto what an earlier one left, as it does in a backup's folder. */
  private fetch(
    connection: Connection,
    group: string,
    checkpoint: Checkpoint,
    listener: Listener<CutContents>,
  ): void {
    const { timeline } = this.options.world
    const disk =
      this.disks.get(group) ??
      new SimulatedDisk(`backup/${group}`, this.random.fork(), (action) => timeline.after(0.3, action))
    this.disks.set(group, disk)
    const { ticks, error } = stallOf(group)
    const end = (): void => {
      stopListening()
      job.close()
      disk.settle()
    }
    const giveUp = (): void => {
      end()
      listener.reject(error)
    }
    const onFetched = (): void => {
      const contents = describeCut(job.state)
      this.values.set(group, valuesIn(job.state))
      end()
      listener.resolve(contents)
    }
    const job = new StateJob(timeline, disk, { ticks, giveUp })
    const stopListening = fetchState(connection, job.state, group, checkpoint, () => job.defer(onFetched))
  }
}
