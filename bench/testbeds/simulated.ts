/** A testbed on simulated time. Links and disks take time there, and computing takes none. */
import { setImmediate as nextTurn } from 'node:timers/promises'
import { type ClusterFile, EVERY_ROLE } from '../../config/index.js'
import { loadReleases } from '../../runtime/index.js'
import { World } from '../../sim/world/index.js'
import type { Settings } from '../settings.js'
import { OWN_TOOLKIT } from '../toolkit.js'
import type { Testbed } from './testbed.js'

/** How far time moves before promises get a turn. */
const STEP_MS = 1

export async function withSimulatedTestbed<T>(
  file: ClusterFile,
  { clients: count, seed, delayMs = 0, wideDelayMs = delayMs }: Settings,
  use: (testbed: Testbed) => Promise<T>,
): Promise<T> {
  const { application } = (await loadReleases(file)).at(-1)!
  const names = Array.from({ length: count }, (_, place) => `bench-${place}`)
  const world = new World({
    seed,
    file: { ...file, clients: names.map((name) => ({ name, key: '', roles: [EVERY_ROLE] })) },
    applications: [application],
    delayOf: (from, to) => (from.group === to.group ? delayMs : wideDelayMs),
  }).start()
  const { timeline, hosts, network } = world
  let ended = false
  const result = use({
    kind: 'simulated',
    toolkit: OWN_TOOLKIT,
    cluster: world.cluster,
    application,
    ownKeys: true,
    durability: 'synced to a simulated disk',
    withClients(wanted, useClients) {
      const clients = names.slice(0, wanted).map((name) => world.addClient(name))
      return useClients(clients.map(({ connection }) => connection)).finally(() =>
        clients.forEach((client) => client.close()),
      )
    },
    nowMs: () => timeline.nowMs,
    after: (afterMs, action) => timeline.after(afterMs, action),
    read: () =>
      Promise.resolve(
        hosts.flatMap(({ id, replica }) => (replica ? [{ id, report: replica.report() }] : [])),
      ),
    power: {
      kill: (id) => Promise.resolve(world.host(id).crash()),
      restart: (id) => Promise.resolve(world.host(id).start()),
    },
    messages: () => network.delivered,
  })
  const end = (): boolean => (ended = true)
  result.then(end, end)
  try {
    for (await nextTurn(); !ended; await nextTurn()) timeline.run(STEP_MS)
    return await result
  } finally {
    for (const host of hosts) host.crash()
  }
}
