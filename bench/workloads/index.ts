/** The built-in workloads, and a user's own from a module. */
import { ByzgroveError, messageOf } from '../../base/index.js'
import { type ClusterFile, partitionsOf } from '../../config/index.js'
import { loadModule } from '../../runtime/index.js'
import { Random } from '../../sim/world/random.js'
import { discoveredBank, idempotentBank, uniqueIndex } from '../discovery/workloads.js'
import type { Settings } from '../settings.js'
import type { Testbed } from '../testbeds/testbed.js'
import { tpcC } from '../tpc-c/workload.js'
import { bank } from './bank.js'
import { samplerOf } from './distribution.js'
import { duplicates } from './duplicates.js'
import { growing } from './growing.js'
import { compute, list } from './heavy.js'
import { keyValue } from './key-value.js'
import { Keyspace } from './keyspace.js'
import type { Workload, WorkloadContext } from './workload.js'

interface BuiltIn {
  readonly make: (context: WorkloadContext, keys: Keyspace, testbed: Testbed) => Workload
  /** The most partitions that one command can reach, where that is limited. */
  readonly reach?: number
}

const BUILT_IN = new Map<string, BuiltIn>([
  ...['key-value', 'ycsb-a', 'ycsb-b', 'ycsb-c'].map((name): [string, BuiltIn] => [
    name,
    { make: (context, keys) => keyValue(context, keys) },
  ]),
  ['ycsb-d', { make: (context, keys) => growing(context, keys, 'latest'), reach: 1 }],
  ['ycsb-e', { make: (context, keys) => growing(context, keys, 'ranges'), reach: 1 }],
  ['ycsb-f', { make: (context, keys) => keyValue(context, keys, true), reach: 1 }],
  ['bank', { make: (context, keys) => bank(context, keys), reach: 2 }],
  ['bank-discovered', { make: discoveredBank, reach: 2 }],
  ['bank-idempotent', { make: idempotentBank, reach: 2 }],
  ['unique-index', { make: uniqueIndex, reach: 2 }],
  ['duplicates', { make: duplicates }],
  ['list', { make: list, reach: 1 }],
  ['compute', { make: compute, reach: 1 }],
  ['tpc-c', { make: ({ settings }, _keys, { cluster }) => tpcC(settings, cluster) }],
])

export const isModule = (workload: string): boolean => /[./\\]/.test(workload)

/** Finds what can be found wrong before a cluster is started. */
export function checkWorkload({ workload, multiPercent = 0, destinations }: Settings): void {
  if (isModule(workload)) return
  const builtIn = BUILT_IN.get(workload)
  if (!builtIn) {
    const names = [...BUILT_IN.keys()].join(', ')
    throw new ByzgroveError(
      'bad-option',
      `There is no workload "${workload}". Give a module, or one of ${names}.`,
    )
  }
  if (multiPercent === 0 || destinations <= (builtIn.reach ?? Infinity)) return
  const remedy =
    builtIn.reach === 1 ? 'one partition. Leave out --multi' : 'at most two. Leave out --destinations'
  throw new ByzgroveError('bad-option', `A command of ${workload} reaches ${remedy}.`)
}

export function checkReach(
  { workload, multiPercent = 0, destinations }: Settings,
  { groups }: ClusterFile,
): void {
  const partitions = partitionsOf({ groups }).length
  if (isModule(workload) || multiPercent === 0 || destinations <= partitions) return
  const message = `Commands are to reach ${destinations} partitions, and the tree has ${partitions}.`
  throw new ByzgroveError('bad-option', `${message} Give a larger --tree, or --multi 0.`)
}

export async function createWorkload(testbed: Testbed, settings: Settings): Promise<Workload> {
  const source = new Random(settings.seed)
  const random = (): number => source.next()
  const context = {
    settings,
    random,
    sampler: (count: number) => samplerOf(settings.distribution, count, random),
  }
  if (isModule(settings.workload)) return fromModule(settings.workload, context)
  const { name } = testbed.application
  const { make } = BUILT_IN.get(settings.workload)!
  const wanted = settings.workload === 'tpc-c' ? settings.workload : 'bench'
  if (name !== wanted) {
    const message = `The cluster runs ${name}, so it needs a workload of its own. Give a module with --workload.`
    throw new ByzgroveError('bad-option', message)
  }
  const keys = new Keyspace(testbed, context)
  return { greet: (call) => keys.openSessions(call), ...make(context, keys, testbed) }
}

async function fromModule(path: string, context: WorkloadContext): Promise<Workload> {
  const blame = (error: unknown): never => {
    throw new ByzgroveError('bad-workload', `${path}: ${messageOf(error)}`, { cause: error })
  }
  const guarded = <T>(action: () => T | Promise<T>): Promise<T> => Promise.resolve().then(action).catch(blame)
  const make = (await loadModule(path)).default as (context: WorkloadContext) => Workload | Promise<Workload>
  const own = typeof make === 'function' ? await guarded(() => make(context)) : undefined
  if (typeof own?.next !== 'function') return blame('Export by default a function that returns { next }.')
  return {
    payload: String(own.payload ?? 'set by the workload'),
    setup: (call) => guarded(() => own.setup?.(call)),
    next() {
      try {
        const step = own.next()
        if (typeof step?.name === 'string' && Array.isArray(step.args)) return step
      } catch (error) {
        blame(error)
      }
      return blame('next() must return { name, args }.')
    },
    verify: (call, exact) =>
      guarded(async () => [(await own.verify?.(call, exact)) ?? []].flat().map(String)),
  }
}
