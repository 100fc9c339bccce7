/** Byzantine replicas and hostile clients. They hold real keys, and sign whatever they make up. */
export * from './cast.js'
export * from './hostile-client.js'
