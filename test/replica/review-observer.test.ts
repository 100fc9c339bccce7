/** A finding of a review of voids. The test states what should hold, and fails. Helpers are those of observer.test.ts. */
import { expect, onTestFinished, test } from 'vitest'
import { clientAddress } from '../../base/index.js'
import { Archive, Audit, Observer } from '../../observer/index.js'
import { SimulatedDisk } from '../../sim/world/index.js'
import { codeOf, type Counters, type startCluster } from './support.js'
import { startTroubled } from './troubled.js'

const setup = {
  tuning: { checkpointBatches: 4 },
  clients: { first: ['observer'], second: ['observer'], nobody: [] },
}
type Cluster = ReturnType<typeof startCluster<typeof Counters>>

const diskIn = ({ world }: Cluster) =>
  new SimulatedDisk('disk', world.random.fork(), (task) => world.timeline.after(0.3, task))
const clockOf = ({ world }: Cluster) => ({
  now: () => world.epochMs + Math.floor(world.timeline.nowMs),
  defer: (task) => world.timeline.after(0.01, task),
})

function ticking({ world }: Cluster, tick: () => void) {
  const again = () => {
    tick()
    world.timeline.after(50, again)
  }
  world.timeline.after(1, again)
}

/** An observer is a client to its sources, and is reached by its bare key. */
function observe(
  cluster: Cluster,
  name: string,
  { group = 'main', upstream = undefined as string[] | undefined } = {},
) {
  const { world } = cluster
  const keyring = world.keyringOf(`client ${name}`)
  const stores = { log: diskIn(cluster), state: diskIn(cluster) }
  const deliver = (from, bytes) => node.observer?.receive(from, bytes)
  const [asServer, asClient] = [keyring.publicKey, clientAddress(keyring.publicKey, '0'.repeat(32))].map(
    (address) => ({ id: name, address, group: undefined, deliver, dials: () => true }),
  )
  const network = {
    send: (to, bytes) => world.network.send(to.includes(':') ? asServer : asClient, to, bytes),
  }
  const node = {
    stores,
    key: keyring.publicKey,
    observer: undefined as Observer | undefined,
    start() {
      const onFatal = (error) => expect.fail(error.stack)
      const options = {
        cluster: world.cluster,
        applications: world.applications,
        clock: clockOf(cluster),
        log: world.log,
      }
      node.observer = new Observer({
        ...options,
        group,
        keyring,
        stores,
        network,
        upstream,
        onFatal,
        archive: true,
      })
    },
    crash() {
      node.observer!.close()
      node.observer = undefined
      for (const disk of Object.values(stores)) disk.crash()
    },
    async caughtUp(like = `${group}-1`) {
      const theirs = () => world.host(like).replica!.applier
      await cluster.simulation.advance(100)
      await cluster.until(
        `${name} has caught up`,
        () =>
          node.observer!.applier.position === theirs().position &&
          node.observer!.applier.savedPosition === theirs().savedPosition,
      )
      await cluster.simulation.advance(200)
    },
  }
  for (const endpoint of [asServer, asClient]) world.network.attach(endpoint)
  node.start()
  ticking(cluster, () => node.observer?.tick())
  return node
}

async function audit(
  cluster: Cluster,
  node: ReturnType<typeof observe>,
  applications = cluster.world.applications,
  file = cluster.world.cluster,
) {
  const { world } = cluster
  let outcome
  const given = {
    cluster: file,
    group: node.observer!.context.group,
    archive: new Archive(node.stores.log),
  }
  const running = new Audit({
    ...given,
    applications,
    scratch: diskIn(cluster),
    keyring: world.keyringOf('anyone'),
    clock: clockOf(cluster),
    done: (each) => (outcome = each),
  })
  ticking(cluster, () => running.tick())
  await cluster.until('the audit ends', () => outcome !== undefined)
  return outcome instanceof Error ? outcome.message : outcome
}

async function work({ call, simulation }: Cluster, batches: number) {
  for (let n = 0; n < batches; n++) {
    await call.add(`key${n % 5}`)
    await simulation.advance(20)
  }
}

test('one member cannot have an observer run a voided command, by serving its batch early', async () => {
  const cluster = startTroubled(setup)
  const { call, world, ledger } = cluster
  const node = observe(cluster, 'first')
  await call.add('a')
  await node.caughtUp()
  const faulty = world.host('main-3')
  ledger.forget(faulty)
  // It serves what is decided, and no voids. In all else it is correct.
  const prototype = Object.getPrototypeOf(faulty.replica)
  const { logSource } = prototype
  onTestFinished(() => void (prototype.logSource = logSource))
  prototype.logSource = function () {
    const source = logSource.call(this)
    const { consensus } = this.epochs
    if (this.context.keyring.publicKey !== faulty.address) return source
    const decisionAt = (position: number) => consensus.decisionAt(position)
    return { ...source, decided: consensus.decided, decisionAt, voids: { between: () => [] } }
  }
  expect(await codeOf(call.wreck(['a'], 'time'))).toBe('did-not-finish')
  await work(cluster, 10)
  await node.caughtUp()
  const { counters } = node.observer!.context
  expect([counters['run-voided'], counters['state-diverged'], await audit(cluster, node)]).toEqual([
    1,
    undefined,
    expect.objectContaining({ gaps: [] }),
  ])
})
