/** A worker thread. It imports files rather than folders' indexes, to start quickly and stay small. */
import { parentPort, receiveMessageOnPort, workerData } from 'node:worker_threads'
import { assert } from '../../base/index.js'
import { type Application, applicationOf } from '../../partitions/authoring/application.js'
import { Partitioner } from '../../partitions/routing/partitioner.js'
import { WorkerCore } from '../../partitions/scheduling/worker-core.js'
import { checkThreadZone, enterEnvironment } from '../environment/index.js'
import { evaluateBundle } from './bundle.js'
import { post, type WorkerData } from './worker-data.js'

assert(parentPort, 'the worker entry runs on a worker thread')
const port = parentPort
const { bundles, partitioning, environment, sent } = workerData as WorkerData

// A promise that a body left behind has no effect on any outcome, so it is no reason to end the thread.
process.on('unhandledRejection', () => undefined)

if (environment) enterEnvironment(environment)
checkThreadZone(environment?.timeZone)

const applications = new Map<number, Application>()
for (const bundle of bundles) {
  const application = applicationOf((await evaluateBundle(bundle)).default)
  applications.set(application.version, application)
}

function receive(): Uint8Array {
  for (;;) {
    const seen = Atomics.load(sent, 0)
    const received = receiveMessageOnPort(port)
    if (received) return received.message as Uint8Array
    Atomics.wait(sent, 0, seen)
  }
}

const send = (message: Uint8Array): void => post(port, message)
const core = new WorkerCore(
  { applications, partitioner: new Partitioner(partitioning.scheme, partitioning.partitions) },
  { send, ask: send, receive, nowMs: () => performance.now() },
)
port.on('message', (message: Uint8Array) => core.handle(message))
