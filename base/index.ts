/** What every layer shares: errors, small collections, quotas, limits, and the ports through which all I/O goes. */
export * from './errors.js'
export * from './lists.js'
export * from './ports.js'
export * from './quota.js'
export * from './sorted-map.js'
export * from './state-limits.js'
