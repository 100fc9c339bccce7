import { ByzgroveError, type LogLevel, type Store, TICK_MS } from '../../base/index.js'
import {
  type Checkpoint,
  Consensus,
  type ConsensusEvent,
  type ConsensusHost,
  Journal,
} from '../../bft/index.js'
import { tryDecode } from '../../codec/index.js'
import type { Committee } from '../../crypto/index.js'
import { entryCodec, requestStatement, rulesAt, type Settings, writtenForm } from '../../wire/index.js'
import type { Context } from '../context.js'
import type { Metadata } from './metadata.js'

const LOGGED: Partial<Record<ConsensusEvent, [LogLevel, string]>> = {
  'primary-suspected': ['warn', 'The primary is not making progress: asking for a new one'],
  'primary-slow': ['warn', 'The primary has been slow for too long'],
  'primary-unfair': ['warn', 'The primary keeps turning calls away without cause'],
  'view-installed': ['info', 'A new view has begun'],
  'clock-disagrees': ['warn', "The primary's clock is far from this host's, so its proposal was refused"],
  'recovery-started': [
    'warn',
    'This replica has no record of its votes, and will not vote until it has recovered',
  ],
  'recovery-finished': ['info', 'Recovered: this replica votes again'],
}

export interface OrderingOptions {
  readonly context: Context
  readonly committee: Committee
  readonly settings: Settings
  readonly store: Store
  readonly metadata: Metadata
  readonly applied: number
  readonly nonce: Uint8Array
  readonly isBusy: () => boolean
  readonly isApplying: () => boolean
  readonly prefaceOf: ConsensusHost['prefaceOf']
  readonly onDecided: () => void
  readonly onStable: (checkpoint: Checkpoint) => void
}

/** Connects the consensus core to a replica's disk, network and log, for one epoch. */
export function startOrdering(options: OrderingOptions): { consensus: Consensus; journal: Journal } {
  const { context, committee, settings, store, metadata, applied, nonce, onDecided, onStable } = options
  const { epoch, keys, membership } = committee
  const { keyring } = context
  const { tuning } = settings
  const defer = (action: () => void): void => context.defer(action)
  const journal = new Journal(store, epoch, defer)
  // Whether any other entry is sound depends on the members of the time, and so on how far a replica has got.
  const checkEntry: ConsensusHost['checkEntry'] = (bytes, own) => {
    const entry = tryDecode(entryCodec, bytes)
    if (entry?.kind !== 'request') return 'not-shared'
    return own || keyring.verify(entry.key, requestStatement(committee, entry.request), entry.signature)
      ? 'good'
      : 'bad'
  }
  let started: Consensus | undefined = undefined
  const consensus = (started = new Consensus({
    committee,
    keyring,
    journal,
    applied,
    firstPrimary: context.layout.firstPrimaryOf(committee),
    nonce,
    defer,
    onDecided,
    onStable,
    start: membership.since,
    checkpointInterval: tuning.checkpointBatches,
    viewTimeoutTicks: Math.ceil(tuning.viewTimeoutMs / TICK_MS),
    limits: context.layout.limits,
    decidesInTwoSteps: rulesAt(settings.level).decidesInTwoSteps,
    after: (delayMs, action) => context.after(delayMs, action),
    now: () => context.now(),
    isBusy: options.isBusy,
    isApplying: options.isApplying,
    prefaceOf: rulesAt(settings.level).rationsCalls ? options.prefaceOf : undefined,
    checkEntry: rulesAt(settings.level).sharesChecking ? checkEntry : undefined,
    send(to, message) {
      const addresses = to.map((place) => keys[place]!)
      const named = message.kind === 'status' ? writtenForm(settings) : undefined
      context.send(addresses, { kind: 'consensus', epoch, message, settings: named })
    },
    onEvidence(evidence) {
      if (!metadata.keepEvidence(committee, evidence)) return
      const replica = membership.replicas[evidence.signer]!.id
      context.note('error', 'evidence-kept', 'A replica has signed two conflicting votes', { replica })
    },
    onEvent(event) {
      const line = LOGGED[event]
      if (line) context.note(line[0], event, line[1], { view: started?.view })
      else context.count(event)
    },
  }))
  if (journal.damage)
    context.note('error', 'journal-damaged', `The journal cannot be trusted: ${journal.damage}`)
  if (!consensus.isVoter) insistOnRecoverable(committee, store, journal.damage)
  journal.removeEarlierEpochs()
  return { consensus, journal }
}

/** For a replica that may not vote. Throws if the others are too few to bring it back. */
export function insistOnRecoverable(committee: Committee, store: Store, damage?: string): void {
  if (committee.size - 1 >= committee.quorum) return
  const cause = damage ?? `${store.location} holds no record of this replica's votes`
  const remedy = 'Restore from a backup or, if this replica has never run, start it with --first-boot.'
  throw new ByzgroveError(
    'data-damaged',
    `Cannot start: ${cause}, and the group is too small to recover it. ${remedy}`,
  )
}
