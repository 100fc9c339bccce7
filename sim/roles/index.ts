/** Byzantine replicas and hostile clients. They hold real keys, and sign whatever they make up. */
export { corrupt, LOAD_ROLES, type RoleName, ROLES } from './cast.js'
export { HOSTILE_CLIENT, HostileClient } from './hostile-client.js'
export { LinkMultiplier } from './link-multiplier.js'
export { lieToReaders } from './reader-liar.js'
export { startSessionHogs } from './session-abusers.js'
