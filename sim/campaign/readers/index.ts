/** Those who read a cluster without calling its commands: observers, watchers of the change feed, and backups. */
import { lieToReaders } from '../../roles/index.js'
import { Random } from '../../world/index.js'
import { BackupTaker } from './backup-taker.js'
import { Observers } from './observers.js'
import type { Reader, ReaderOptions } from './reader.js'
import { Watcher } from './watcher.js'

/** They are waited for in this order. The first two have batches ordered, which observers must then reach. */
const READERS = { backup: BackupTaker, feed: Watcher, observer: Observers } satisfies Record<
  string,
  new (options: ReaderOptions, random: Random) => Reader
>
export type ReaderName = keyof typeof READERS

const SHARE_OF_SEEDS = 0.25
/** Gives readers a sequence of their own, so that a seed that draws none runs as it would without them. */
const SEED_OFFSET = 2 ** 48

/** Call it once the faulty replicas are cast, and before the world starts. */
export function drawReaders(
  seed: number,
  options: ReaderOptions,
  wanted: readonly ReaderName[] | undefined,
): Reader[] {
  const { world, ledger, note } = options
  const random = new Random(seed + SEED_OFFSET)
  const readers = (Object.keys(READERS) as ReaderName[]).flatMap((name) => {
    const [isDrawn, own] = [random.chance(SHARE_OF_SEEDS), random.fork()]
    return (wanted?.includes(name) ?? isDrawn) ? [new READERS[name](options, own)] : []
  })
  const { correctHosts } = ledger
  const liars = world.hosts.filter((host) => !correctHosts.includes(host))
  if (readers.length > 0) lieToReaders(world, liars, random.fork(), note)
  return readers
}
