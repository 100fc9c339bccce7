/**
 * Protocol levels. Owners cannot all restart at once, and old logs must replay to the same roots. So whatever
 * changes what replicas certify or send is switched on through the log, by raising the level.
 *
 * At a level, every release that speaks it must give the same bytes for the same log, down to the text of a
 * refusal. That includes what a hostile client sends: what a later level gives a meaning to stays junk until then.
 *
 * All that differs between levels is named in `Rules`. Code asks for a rule, and never compares levels to behave.
 */
import { type Codec, type Infer, optional, struct, text, uint, type ValueForm } from '../codec/index.js'
import type { Tuning } from '../config/cluster.js'
import {
  type BodyTuning,
  DEFAULT_BODY_TUNING,
  faultOfTuning,
  fillBodyTuning,
  MAX_NAME_CHARACTERS,
  withBodyTuning,
} from '../config/index.js'

export const LATEST_LEVEL = 2

export interface Rules {
  /** The first release that speaks this level. */
  readonly release: string
  /** The format of data folders and backups, by which an earlier release knows to leave them alone. */
  readonly format: number
  /** Whether the log holds the settings. If not, tuning comes from cluster files, which must all agree. */
  readonly logHoldsSettings: boolean
  /**
   * Whether an upgrade of the application is tried everywhere before it takes effect anywhere. If not, it takes
   * effect whatever its migration does, and a row migration can be neither followed nor resumed.
   */
  readonly triesUpgrades: boolean
  /** Whether the prepares of all members decide a batch. If not, it always takes a quorum of commits. */
  readonly decidesInTwoSteps: boolean
  /** Whether members share out the checking of clients' signatures. If not, each checks them all. */
  readonly sharesChecking: boolean
  /** Whether members compare the outcomes of their runs, and can void one that none of them finishes. */
  readonly comparesRuns: boolean
  /** Whether the log's clock runs on after the hosts' clocks have gone back. If not, it waits for them. */
  readonly recoversClock: boolean
  /** Whether bodies see the built-ins of every supported Node. If not, they see only those of their host's. */
  readonly sharesBuiltIns: boolean
  /**
   * Whether the primary may put calls off or refuse them, and room among unsettled commands is kept for backups and
   * for sessions that have little. If not, all that is ordered runs, however far behind the group is.
   */
  readonly rationsCalls: boolean
  /** Whether an agenda that is past its limits still lets in the commands that empty it. If not, it may stay full. */
  readonly drainsAgendas: boolean
  /** Whether an acknowledgement that names a signer twice is refused unread. If not, all its signatures are checked. */
  readonly refusesRepeatedSigners: boolean
  /** Whether a read outlasts `readTimeoutMs` while what it waits for is seen to be at work. */
  readonly waitsForBusyGroups: boolean
  /** Whether links between unsettled commands have a budget. If not, N commands can make N² of them. */
  readonly budgetsLinks: boolean
  /**
   * Whether a cross-partition command may pass an earlier one on the same keys, while local ones are parked. If not,
   * each waits for the one before it to settle.
   */
  readonly pipelinesHotKeys: boolean
  /**
   * Whether each client key is sure of a share of the room for sessions, calls and answers, and a group can tell which
   * calls an ended session never saw. If not, room goes to whoever comes first, and an ended session leaves no trace.
   */
  readonly sharesSessions: boolean
  /** How the application's values are encoded. */
  readonly valueForm: ValueForm
  /**
   * Whether there are discovered keys, indexes, pages, views, timers and idempotency keys, and whether delayed
   * follow-ups wait on disk. If not, a cross-partition body is also given all that it declares, however little it reads.
   */
  readonly hasDataModel: boolean
}

const RULES: readonly Rules[] = [
  {
    release: '0.1.0',
    format: 1,
    logHoldsSettings: false,
    triesUpgrades: false,
    decidesInTwoSteps: false,
    sharesChecking: false,
    comparesRuns: false,
    recoversClock: false,
    sharesBuiltIns: false,
    rationsCalls: false,
    drainsAgendas: false,
    refusesRepeatedSigners: false,
    waitsForBusyGroups: false,
    budgetsLinks: false,
    pipelinesHotKeys: false,
    sharesSessions: false,
    valueForm: 'plain',
    hasDataModel: false,
  },
  {
    release: '0.2.0',
    format: 2,
    logHoldsSettings: true,
    triesUpgrades: true,
    decidesInTwoSteps: true,
    sharesChecking: true,
    comparesRuns: true,
    recoversClock: true,
    sharesBuiltIns: true,
    rationsCalls: true,
    drainsAgendas: true,
    refusesRepeatedSigners: true,
    waitsForBusyGroups: true,
    budgetsLinks: true,
    pipelinesHotKeys: true,
    sharesSessions: true,
    valueForm: 'exact',
    hasDataModel: true,
  },
]

export const rulesAt = (level: number): Rules => RULES[level - 1]!

/** The level that a new cluster starts at, if its data folders were set up in this format. */
export const levelOfFormat = (format: number): number =>
  RULES.findLastIndex((rules) => rules.format === format) + 1

const tuningFields = struct({
  viewTimeoutMs: uint,
  readTimeoutMs: uint,
  sessionTimeoutMs: uint,
  checkpointBatches: uint,
  checkpointBytes: uint,
  maxUnsettled: uint,
  maxSteps: optional(uint),
  timeZone: optional(text(MAX_NAME_CHARACTERS)),
  locale: optional(text(MAX_NAME_CHARACTERS)),
} satisfies Record<keyof Tuning, unknown>)

export const tuningCodec: Codec<Tuning> = {
  write: (writer, tuning) => tuningFields.write(writer, tuning as Required<Tuning>),
  read(reader) {
    const tuning = tuningFields.read(reader)
    return withBodyTuning(tuning, tuning)
  },
}

export const settingsCodec = struct({
  level: uint,
  /** Counts the changes to the settings. The root takes only the next. */
  serial: uint,
  tuning: tuningCodec,
})

/** A group's protocol level and tuning. */
export type Settings = Infer<typeof settingsCodec>

/**
 * What a cluster starts with at a level, given the tuning in its file. Only the log can hold a step limit, a time
 * zone or a locale. Where the file names none, they are those of `fallback`.
 */
export function firstSettings(
  level: number,
  inFile: Tuning,
  fallback: BodyTuning = DEFAULT_BODY_TUNING,
): Settings {
  const tuning = rulesAt(level).logHoldsSettings
    ? fillBodyTuning(inFile, fallback)
    : withBodyTuning(inFile, {})
  return { level, serial: 0, tuning }
}

/** Settings as they are stored and sent. At level 1 that is not at all, since release 0.1.0 knows of none. */
export const writtenForm = (settings: Settings): Settings | undefined =>
  rulesAt(settings.level).logHoldsSettings ? settings : undefined

/** The reverse of {@link writtenForm}, given the tuning in the cluster file. */
export const settingsFrom = (written: Settings | undefined, tuning: Tuning): Settings =>
  written ?? firstSettings(1, tuning)

/** Whether another party's word for some settings is one that this release can act on. */
export const areUsable = (written: Settings | undefined): boolean =>
  written === undefined ||
  (written.level > 1 && written.level <= LATEST_LEVEL && faultOfTuning(written.tuning, 1) === undefined)

/** What application code sees of its host. A zone or locale that is absent is the host's own. */
export interface Environment {
  readonly timeZone?: string
  readonly locale?: string
  /** Whether the built-ins of later versions of Node are filled in. */
  readonly hasBuiltIns: boolean
}

export const environmentOf = ({ level, tuning: { timeZone, locale } }: Settings): Environment => ({
  timeZone,
  locale,
  hasBuiltIns: rulesAt(level).sharesBuiltIns,
})

export const isSameEnvironment = (a: Environment, b: Environment): boolean =>
  a.timeZone === b.timeZone && a.locale === b.locale && a.hasBuiltIns === b.hasBuiltIns
