/** All that a measurement needs of the build that it measures. Release 0.1.0 has the same functions in the same files. */
import type { ByzgroveError } from '../base/index.js'
import { startCall } from '../client/index.js'
import { toCluster } from '../config/index.js'
import { concatModel, directModel, reduceModel } from '../response-models/index.js'
import { inspectCluster, loadReleases, openConnection, withTemporaryCluster } from '../runtime/index.js'
import { clusterFileOf } from './trees.js'

/** This build's own, by the file under `dist` that exports each. */
export const TOOLS_BY_FILE = {
  'bench/trees.js': { clusterFileOf },
  'client/index.js': { startCall },
  'config/index.js': { toCluster },
  'response-models/index.js': { concatModel, directModel, reduceModel },
  'runtime/index.js': { inspectCluster, loadReleases, openConnection, withTemporaryCluster },
} as const

type Files = typeof TOOLS_BY_FILE

export type Toolkit = Files['bench/trees.js'] &
  Files['client/index.js'] &
  Files['config/index.js'] &
  Files['response-models/index.js'] &
  Files['runtime/index.js']

export const OWN_TOOLKIT = Object.assign({}, ...Object.values(TOOLS_BY_FILE)) as Toolkit

/** Each build has a `ByzgroveError` of its own, so `instanceof` does not tell. */
export const isOfAnyBuild = (error: unknown): error is ByzgroveError =>
  error instanceof Error && 'code' in error && ['ByzgroveError', 'ConfigError'].includes(error.name)
