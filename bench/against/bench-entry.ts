/** The process that `measureApart` starts: this build's load and scorecard, on one build's replicas and client. */
import { leaveRoomForGarbage } from '../../runtime/heap.js'
import { runAll } from '../runs.js'
import { isOfAnyBuild } from '../toolkit.js'
import type { News, Order } from './apart.js'
import { loadToolkit } from './build.js'

const tell = (news: News): void => void (process.connected && process.send!(news))

async function obey({ build, label, settings, app, profile }: Order): Promise<void> {
  const progress = (text: string): void => tell({ kind: 'progress', text })
  try {
    const toolkit = await loadToolkit(build)
    const { results, failure } = await runAll([{ label, settings }], { toolkit, app, profile, progress })
    if (failure) throw failure
    tell({ kind: 'result', result: results[0]! })
  } catch (error) {
    if (!isOfAnyBuild(error)) throw error
    tell({ kind: 'failed', code: error.code, message: error.message })
  }
}

leaveRoomForGarbage()
process.once('message', (order: Order) => void obey(order))
// The parent has its answer, or has gone. A cluster that is still up removes itself at this signal.
process.once('disconnect', () => process.kill(process.pid, 'SIGTERM'))
