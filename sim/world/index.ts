/** The simulated world: time, chance, links, disks, and the processes that run in it. */
export { ClientHost } from './client-host.js'
export { SimulatedDisk } from './disk.js'
export { runningHost, suffer } from './mishaps.js'
export { CALM, type Endpoint } from './network.js'
export { Random } from './random.js'
export { ReplicaHost } from './replica-host.js'
export { SimulatedWorkers } from './simulated-workers.js'
export { DEFAULT_CLIENT, World, type WorldOptions } from './world.js'
