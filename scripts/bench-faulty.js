// How slow one faulty replica can make a group. Simulated, with the default tuning and limits, so every run gives the
// same figures. Usage: npm run bench:faulty [-- --clients N --seconds N]
import { parseArgs } from 'node:util'
import { startCall } from '../dist/client/index.js'
import { DEFAULT_LIMITS, parseClusterFile } from '../dist/config/index.js'
import { applicationOf } from '../dist/partitions/index.js'
import { reduceModel } from '../dist/response-models/index.js'
import { registersAt } from '../dist/sim/campaign/registers.js'
import { corrupt, HOSTILE_CLIENT } from '../dist/sim/roles/index.js'
import { Random, serverCosts, withDeepSockets, World } from '../dist/sim/world/index.js'

const { values } = parseArgs({
  options: { clients: { type: 'string', default: '32' }, seconds: { type: 'string', default: '20' } },
})
const [CLIENTS, DURATION_MS] = [Number(values.clients), 1000 * Number(values.seconds)]
const LINK_MS = 1
const FAR = 1_000_000
const TREE = `name: bench\npartitioning: range\ntree: { near: { children: { far: { from: ${FAR} } } } }`

/** A stuffer draws its kind of junk and how far ahead of calls it puts it, so it is tried with several seeds. */
const CASES = [
  { name: 'none', roles: [], durationMs: 1000 },
  { name: 'ignores all but its backups', roles: ['gatekeeper'] },
  { name: 'delays every batch', roles: ['dawdler'] },
  { name: 'both', roles: ['gatekeeper', 'dawdler'] },
  { name: 'delays up to the timeout', roles: ['slow-primary'] },
  { name: 'fills the log with junk', roles: ['stuffer'], seeds: 8 },
]

/** Each client calls again as soon as it is answered. The faulty primary is that of the last group that a call reaches. */
function measure({ roles, durationMs = DURATION_MS }, spans, seed) {
  const clients = ['local', HOSTILE_CLIENT].map((name) => ({ name, key: '', roles: ['*'] }))
  const application = applicationOf(registersAt(1))
  const world = new World({
    seed,
    file: { ...parseClusterFile(TREE, 'bench.yaml').file, clients },
    applications: [application],
    limits: DEFAULT_LIMITS,
    costs: withDeepSockets(serverCosts()),
    delayOf: () => LINK_MS,
  })
  const { timeline } = world
  const group = spans ? 'far' : 'near'
  const primary = world.start().primaryOf(group)
  corrupt(world, primary, roles, new Random(seed))
  primary.costs = roles.length > 0 ? primary.costs : world.costs
  const [latencies, startedAtMs] = [[], []]
  const call = (connection, key) => {
    const next = (isAnswered) => () => {
      if (isAnswered) latencies.push(timeline.nowMs - startedAtMs[key])
      timeline.after(0, () => call(connection, key))
    }
    startedAtMs[key] = timeline.nowMs
    const [operation, keys] = [application.operations.get('stirEach'), spans ? [key, FAR + key] : [key]]
    const listener = { resolve: next(true), reject: next(false) }
    startCall(connection, operation, reduceModel, [1, keys], { timeoutMs: Infinity }, listener)
  }
  for (let key = 0; key < CLIENTS; key++) call(world.addClient().connection, key)
  timeline.run(durationMs)
  latencies.sort((a, b) => a - b)
  return {
    'calls/s': Math.round((1000 * latencies.length) / durationMs),
    'median ms': Math.round(latencies[latencies.length >> 1]),
    'longest ms': Math.round(Math.max(latencies.at(-1) ?? 0, durationMs - Math.min(...startedAtMs))),
    replaced: world.primaryOf(group) !== primary,
  }
}

for (const spans of [false, true]) {
  console.log(spans ? 'Writes to two partitions' : 'Writes to one partition')
  for (const each of CASES) {
    for (let seed = 1; seed <= (each.seeds ?? 1); seed++)
      console.log(`  ${each.name.padEnd(30)}${JSON.stringify(measure(each, spans, seed))}`)
  }
}
