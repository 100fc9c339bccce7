/** What every suite runs on: its chosen cases, its clusters, and what it has found. */
import type { Tuning } from '../../config/index.js'
import type { LocalCluster } from '../../runtime/index.js'
import type { Against, Comparison } from '../against/compare.js'
import { measure, type Result } from '../measure.js'
import type { Chart } from '../output/charts.js'
import { type Settings, settingsOf } from '../settings.js'
import { withLocalTestbed } from '../testbeds/real.js'
import type { Testbed } from '../testbeds/testbed.js'
import { clusterFileOf } from '../trees.js'
import { type Figure, type Finding, judge } from './findings.js'

const MAX_CLIENTS = 64

export interface Suite {
  readonly cases: readonly string[]
  /** These run only when they are asked for. */
  readonly casesOnRequest?: readonly string[]
  run(trial: Trial): Promise<void>
}

export interface TrialOptions {
  /** Multiplies every duration. */
  readonly scale: number
  /** In place of each run's own. */
  readonly times?: Partial<Pick<Settings, 'warmUpSeconds' | 'durationSeconds'>>
  readonly against?: Against
  readonly profile?: string
  readonly progress: (text: string) => void
}

/** A started cluster, and the settings that shaped it. */
export interface Site {
  readonly shape: Partial<Settings>
  readonly testbed: Testbed
  readonly local: LocalCluster
}

export interface SiteOptions {
  readonly tuning?: Partial<Tuning>
  readonly nodeArguments?: readonly string[]
}

/** One run of a suite. */
export class Trial {
  /** The runs that are in no comparison. */
  readonly results: Result[] = []
  readonly comparisons: Comparison[] = []
  readonly findings: Finding[] = []
  readonly charts: Chart[] = []

  constructor(
    private readonly cases: ReadonlySet<string>,
    readonly options: TrialOptions,
  ) {}

  wants(...names: string[]): boolean {
    return names.some((name) => this.cases.has(name))
  }

  withSite<T>(shape: Partial<Settings>, use: (site: Site) => Promise<T>, more: SiteOptions = {}): Promise<T> {
    const { profile, progress } = this.options
    const file = clusterFileOf(settingsOf(shape), false)
    progress(`starting ${settingsOf(shape).tree}, f = ${file.f}`)
    return withLocalTestbed(
      { ...file, tuning: { ...file.tuning, ...more.tuning } },
      { clients: MAX_CLIENTS, profile, nodeArguments: more.nodeArguments },
      (testbed, local) => use({ shape, testbed, local }),
    )
  }

  /** Two clusters that are up together, so that their runs can follow each other closely. */
  withPair<T>(
    shapes: [Partial<Settings>, Partial<Settings>],
    use: (first: Site, second: Site) => Promise<T>,
  ): Promise<T> {
    return this.withSite(shapes[0], (first) => this.withSite(shapes[1], (second) => use(first, second)))
  }

  /** A run's settings, at the size that was asked for. */
  settingsOf(given: Partial<Settings>): Settings {
    const { scale, times } = this.options
    const full = settingsOf({ ...given, ...times })
    const scaled = (seconds: number): number => Math.round(seconds * scale * 1000) / 1000
    return {
      ...full,
      warmUpSeconds: scaled(full.warmUpSeconds),
      durationSeconds: scaled(full.durationSeconds),
    }
  }

  /** `during` is given the measured time, as that starts. */
  async measure(
    { shape, testbed }: Site,
    label: string,
    given: Partial<Settings>,
    during?: (durationMs: number) => Promise<unknown>,
  ): Promise<Result> {
    const { progress } = this.options
    const settings = this.settingsOf({ ...shape, ...given })
    const result = await measure(testbed, settings, {
      label,
      progress,
      during: during && (() => during(settings.durationSeconds * 1000)),
    })
    this.results.push(result)
    return result
  }

  find(found: Figure, basis: readonly Result[] = []): void {
    this.findings.push(judge(found, basis))
  }
}
