/**
 * One attempt at a backup, free of I/O. One command reads every key and holds them against writers, and each group
 * takes a checkpoint while it does. Those checkpoints are one cut, and are fetched as a lagging replica would.
 */
import type { ByzgroveError } from '../../base/index.js'
import type { Checkpoint } from '../../bft/index.js'
import {
  backupUnsettled,
  type Connection,
  type Cut,
  cutBackupPatiently,
  findCut,
  forAll,
  type Listener,
} from '../../client/index.js'
import { equalBytes } from '../../codec/index.js'
import type { ClusterFile } from '../../config/index.js'
import { savedFormOf, type CutContents } from '../../machine/index.js'
import type { StateStore } from '../../state/index.js'
import { type GroupInfo, NO_ATTEMPTS, rulesAt } from '../../wire/index.js'
import { latestSettings, withGroupInfos } from '../group-info.js'
import type { Backup } from './manifest.js'

const STALL_TICKS = 200
const KEEP_ALIVE_TICKS = 100
/** These pass: follow-ups were between groups, or the members changed meanwhile. */
export const WORTH_RETRYING = ['backup-unsettled', 'overloaded']

export type Fetched = Omit<Backup, 'path' | 'application'>

export interface Attempt {
  readonly connection: Connection
  readonly file: ClusterFile
  readonly mark: Uint8Array
  /** Stores one group's checkpoint, by {@link fetchState}. */
  fetch(group: string, checkpoint: Checkpoint, listener: Listener<CutContents>): void
}

export function cutAndFetch(attempt: Attempt, listener: Listener<Fetched>): void {
  const { connection, mark } = attempt
  const onCut = (): void => {
    const takenAt = new Date(connection.now()).toISOString()
    const stopKeeping = keepCuts(connection)
    const reject = (error: ByzgroveError): void => {
      stopKeeping()
      listener.reject(error)
    }
    const resolve = (fetched: Omit<Fetched, 'takenAt'>): void => {
      stopKeeping()
      listener.resolve({ ...fetched, takenAt })
    }
    forAll<string, Cut>(
      connection.layout.tree.names,
      (group, each) => findCut(connection, group, mark, each),
      {
        resolve: (cuts) => fetchInTurn(attempt, cuts, { resolve, reject }),
        reject,
      },
    )
  }
  cutBackupPatiently(connection, mark, { resolve: onCut, reject: (error) => listener.reject(error) })
}

/** How long a fetch may gain nothing, and what it then fails with. */
export const stallOf = (group: string): { ticks: number; error: ByzgroveError } => ({
  ticks: STALL_TICKS,
  error: backupUnsettled(`${group} stopped serving its checkpoint`),
})

/** The caller ticks `state`, and calls the returned function however the fetch ends. */
export function fetchState(
  connection: Connection,
  state: StateStore,
  group: string,
  checkpoint: Checkpoint,
  done: () => void,
): () => void {
  const send = (peer: string, request: Uint8Array): void =>
    connection.send([peer], { kind: 'state-request', request })
  const peers = connection.committeeOf(group).keys
  state.fetch(savedFormOf(checkpoint), { peers, send, distrust: false, done })
  return connection.listen(
    (from, message) => message.kind === 'state-response' && state.receive(from, message.response),
  )
}

/** Replicas keep a cut for as long as they are asked about it, which is until the returned function is called. */
function keepCuts(connection: Connection): () => void {
  const everyone = connection.committees().flatMap(({ keys }) => keys)
  let ticks = 0
  const { end } = connection.begin({
    tick() {
      if (++ticks % KEEP_ALIVE_TICKS === 0) connection.send(everyone, { kind: 'ask-cut', number: 0 })
    },
    hear: () => {},
    close: () => end(),
  })
  return end
}

function fetchInTurn(
  attempt: Attempt,
  cuts: readonly Cut[],
  listener: Listener<Omit<Fetched, 'takenAt'>>,
): void {
  const { connection, file, mark } = attempt
  const { tree } = connection.layout
  const infos = new Map<string, GroupInfo>()
  const checkpoints = new Map<string, Checkpoint>()
  const refuse = (reason: string): void => listener.reject(backupUnsettled(reason))
  const finish = (): void => {
    const { level } = latestSettings(infos, file.tuning)
    if ([...infos.values()].some(({ more }) => (more?.settings.level ?? 1) !== level))
      return refuse('the protocol level was being raised')
    const { version } = infos.get(tree.root)!
    const { format } = rulesAt(level)
    listener.resolve({ format, mark, checkpoints, file: withGroupInfos(file, infos), version })
  }
  const fetchNext = (): void => {
    const group = tree.names[infos.size]
    if (group === undefined) return finish()
    const { checkpoint, epoch } = cuts[infos.size]!
    const resolve = (contents: CutContents): void => {
      const info = infoOf(contents)
      if (!contents.mark || !equalBytes(contents.mark, mark) || info.membership.epoch !== epoch)
        return refuse(`the members of ${group} were changing`)
      if (!contents.isWhole)
        return refuse(`${group} was in the midst of an upgrade, a follow-up or a saga's step`)
      checkpoints.set(group, checkpoint)
      infos.set(group, info)
      fetchNext()
    }
    attempt.fetch(group, checkpoint, { resolve, reject: (error) => listener.reject(error) })
  }
  fetchNext()
}

const infoOf = ({ directory, settings }: CutContents): GroupInfo => ({
  ...directory,
  membership: directory.memberships[0]!.membership,
  more: settings && {
    settings,
    isComplete: true,
    attempts: NO_ATTEMPTS,
    sweep: undefined,
    clockSerial: 0,
    unbuilt: 0,
  },
})
