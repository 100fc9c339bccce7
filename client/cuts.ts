/** A backup's waits. Each lasts for as long as the group is seen to be at it, since a large state takes long. */
import { ByzgroveError } from '../base/index.js'
import { type Checkpoint, isStable } from '../bft/index.js'
import { equalBytes } from '../codec/index.js'
import type { PublicKey } from '../crypto/index.js'
import type { Connection } from './connection.js'
import type { Listener } from './listener.js'
import { startInquiry } from './questions.js'
import { startCut } from './reserved.js'

/** How long a group may give no sign of work. */
const SILENCE_MS = 20_000
/** The root gives a barrier up by itself. This is for a root that answers questions, and yet orders nothing. */
const BARRIER_TIMEOUT_MS = 15 * 60_000

export const backupUnsettled = (reason: string): ByzgroveError =>
  new ByzgroveError('backup-unsettled', `The backup could not be cut: ${reason}.`)

/** Calls `renew` each time that a quorum has been heard from anew. */
function onEachQuorum(connection: Connection, group: string): (from: PublicKey, renew: () => void) => void {
  const heard = new Set<PublicKey>()
  return (from, renew) => {
    heard.add(from)
    const members = connection.committeeOf(group).poll((key) => heard.has(key) || undefined)
    if (!members.reaches('quorum')) return
    heard.clear()
    renew()
  }
}

const askCut = (connection: Connection, group: string, number: number): void =>
  connection.send(connection.committeeOf(group).keys, { kind: 'ask-cut', number })

/** As {@link startCut}, but it waits its turn for as long as the root group is up. */
export function cutBackupPatiently(connection: Connection, mark: Uint8Array, listener: Listener<void>): void {
  const { root } = connection.layout.tree
  const ended = new AbortController()
  const hear = onEachQuorum(connection, root)
  startInquiry<never>(
    connection,
    { timeoutMs: SILENCE_MS, signal: ended.signal },
    {
      what: `Waiting for a quorum of ${root}`,
      ask: (number, ticks) => ticks % 20 === 19 && askCut(connection, root, number),
      hear: (from, _answer, renew) => void hear(from, renew),
    },
    { resolve: () => {}, reject: (error) => ended.abort(error) },
  )
  startCut(
    connection,
    mark,
    { timeoutMs: BARRIER_TIMEOUT_MS, signal: ended.signal },
    {
      resolve() {
        ended.abort()
        listener.resolve()
      },
      reject(error) {
        ended.abort()
        listener.reject(error)
      },
    },
  )
}

export interface Cut {
  readonly checkpoint: Checkpoint
  readonly epoch: number
}

/** The checkpoint that a group took for the backup with this mark, once it is saved. */
export function findCut(
  connection: Connection,
  group: string,
  mark: Uint8Array,
  listener: Listener<Cut>,
): void {
  const offers = new Map<string, number>()
  const hearOfWork = onEachQuorum(connection, group)
  startInquiry(
    connection,
    { timeoutMs: SILENCE_MS },
    {
      what: `Waiting for the checkpoint of ${group}`,
      ask: (number) => askCut(connection, group, number),
      hear(from, answer, renew) {
        const committee = connection.committeeOf(group)
        const { keys, epoch } = committee
        if (answer.kind === 'declined' && answer.code === 'busy') hearOfWork(from, renew)
        if (answer.kind !== 'cut' || !keys.includes(from) || !equalBytes(answer.mark, mark)) return undefined
        hearOfWork(from, renew)
        const { checkpoint } = answer
        offers.set(from, checkpoint.position)
        const positions = committee.poll((key) => offers.get(key))
        if (!positions.reaches('weakQuorum', (position) => position === checkpoint.position)) return undefined
        if (isStable(committee, connection.keyring, checkpoint)) return { checkpoint, epoch }
        // Offers from members since replaced count here, since this only decides to try again.
        if (offers.size >= committee.quorum) throw backupUnsettled(`the members of ${group} were changing`)
        return undefined
      },
    },
    listener,
  )
}
