/** Byzantine replicas and hostile clients. They hold real keys, and sign whatever they make up. */
export { corrupt, type RoleName, ROLES } from './cast.js'
export { HostileClient } from './hostile-client.js'
export { lieToReaders } from './reader-liar.js'
