/** Makes a run in a process of its own, so that it inherits no compiled code and no garbage from another. */
import { fork } from 'node:child_process'
import { ByzgroveError } from '../../base/index.js'
import { inPackage } from '../../runtime/package.js'
import type { Result } from '../measure.js'
import type { Run, RunOptions } from '../runs.js'
import type { Build } from './build.js'

export interface Order extends Run, Pick<RunOptions, 'app' | 'profile'> {
  readonly build: Build
}

export type News =
  | { readonly kind: 'progress'; readonly text: string }
  | { readonly kind: 'result'; readonly result: Result }
  | { readonly kind: 'failed'; readonly code: string; readonly message: string }

/** Ends only once the process has gone, and its cluster with it. */
export function measureApart(order: Order, progress: RunOptions['progress']): Promise<Result> {
  const child = fork(inPackage('dist/bin/bench-entry.js'), {
    // Whatever it prints goes to stderr, since stdout is for results.
    stdio: ['ignore', 2, 2, 'ipc'],
    serialization: 'advanced',
  })
  let outcome: News | undefined
  child.on('message', (news: News) => {
    if (news.kind === 'progress') return progress(news.text)
    outcome = news
    child.disconnect()
  })
  child.send(order)
  return new Promise((resolve, reject) => {
    child.on('error', reject).on('exit', (status, signal) => {
      if (outcome?.kind === 'result') return resolve(outcome.result)
      const { code, message } =
        outcome?.kind === 'failed'
          ? outcome
          : { code: 'bench-failed', message: `The process of its clients ended with ${signal ?? status}.` }
      const { release, path } = order.build
      reject(new ByzgroveError(code, `${order.label} (Byzgrove ${release} at ${path}): ${message}`))
    })
  })
}
