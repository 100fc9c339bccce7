/** Kills replicas: backups for good before a run, or primaries during one, each of which is started again. */
import { ByzgroveError } from '../base/index.js'
import type { ClusterFile } from '../config/index.js'
import { plural } from '../config/problems.js'
import type { Load } from './load.js'
import type { Scorecard } from './scorecard.js'
import type { Settings } from './settings.js'
import { type Reading, sleepOn, type Testbed } from './testbeds/testbed.js'

/** Long enough for the group to choose another primary. */
const DOWN_MS = 3000
const POLL_MS = 50
/** A replica that is down in another group must not hold up the search for this group's primary. */
const READ_TIMEOUT_MS = 1000
const WHOLE_WITHIN_MS = 60_000

export interface Kill {
  readonly replica: string
  /** Counted from the end of the warm-up. */
  readonly seconds: number
}

export function checkKills({ kills = 0, deadBackups = 0 }: Settings, { groups }: ClusterFile): void {
  const small = groups.find(({ f }) => f < deadBackups)
  if (small) {
    const fault = `${small.name} has f = ${small.f}, so it would not outlive ${plural(deadBackups, 'dead backup')}.`
    throw new ByzgroveError('bad-option', `${fault} Give --f ${deadBackups}.`)
  }
  if (kills > 0 && deadBackups > 0) {
    const message =
      '--kill-primaries waits until all replicas of a group serve, so it does not go with --dead-backups.'
    throw new ByzgroveError('bad-option', message)
  }
  const frail = groups.slice(0, kills).find(({ f }) => f === 0)
  if (!frail) return
  throw new ByzgroveError(
    'bad-option',
    `${frail.name} has f = 0, so it would not outlive its primary. Give --f 1.`,
  )
}

/** Nothing, unless all the group's replicas serve. So a kill is never a group's second fault. */
function primaryOfWhole(readings: readonly Reading[], group: string, size: number): string | undefined {
  const serving = readings.filter(({ report }) => report.group === group && report.phase === 'serving')
  return serving.length === size ? serving.find(({ report }) => report.primary)?.id : undefined
}

/** Kills the last `count` backups of each group, once all its replicas serve. */
export async function killBackups(testbed: Testbed, count = 0): Promise<void> {
  if (count === 0) return
  const deadlineMs = testbed.nowMs() + WHOLE_WITHIN_MS
  for (const { name, replicas } of testbed.cluster.groups) {
    let primary: string | undefined
    while (!(primary = primaryOfWhole(await testbed.read(READ_TIMEOUT_MS), name, replicas.length))) {
      if (testbed.nowMs() > deadlineMs)
        throw new ByzgroveError('unreachable', `Not all replicas of ${name} serve, so none was killed.`)
      await sleepOn(testbed, POLL_MS)
    }
    for (const { id } of replicas.filter(({ id }) => id !== primary).slice(-count))
      await testbed.power!.kill(id)
  }
}

export const describeDead = (count: number): string =>
  `${plural(count, 'backup')} of each group dead from before the warm-up`

/** Spreads `count` kills evenly over the measured time, and gives those that it could make while the load ran. */
export async function killPrimaries(
  testbed: Testbed,
  count: number,
  { fromMs, toMs }: Pick<Scorecard, 'fromMs' | 'toMs'>,
  load: Pick<Load, 'running'>,
): Promise<Kill[]> {
  const { groups } = testbed.cluster
  const kills: Kill[] = []
  const isUnderLoad = (): boolean => load.running && testbed.nowMs() < toMs
  const killIn = async ({ name, replicas }: (typeof groups)[number], first: number): Promise<void> => {
    for (let turn = first; turn < count; turn += groups.length) {
      const dueMs = fromMs + ((toMs - fromMs) * (turn + 1)) / (count + 1)
      let replica: string | undefined
      while (replica === undefined && isUnderLoad()) {
        await sleepOn(testbed, POLL_MS)
        if (testbed.nowMs() >= dueMs)
          replica = primaryOfWhole(await testbed.read(READ_TIMEOUT_MS), name, replicas.length)
      }
      if (replica === undefined || !isUnderLoad()) return
      kills.push({ replica, seconds: (testbed.nowMs() - fromMs) / 1000 })
      await testbed.power!.kill(replica)
      await sleepOn(testbed, DOWN_MS)
      await testbed.power!.restart(replica)
    }
  }
  await Promise.all(groups.map(killIn))
  return kills
}

export function describeKills(kills: readonly Kill[]): string {
  const each = kills.map(({ replica, seconds }) => `${replica} at ${seconds.toFixed(1)} s`)
  return `primaries killed, and started again ${DOWN_MS / 1000} s later: ${each.join(', ') || 'none'}`
}
