/** The simulated world: time, chance, links, disks, and the processes that run in it. */
export * from './client-host.js'
export * from './disk.js'
export * from './keyring.js'
export * from './network.js'
export * from './random.js'
export * from './replica-host.js'
export * from './timeline.js'
export * from './world.js'
