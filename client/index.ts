/** The client, free of I/O: sessions and retries (`connection.ts`), and the typed calls on top. */
export { type Administration, applyAt, changeSettings, upgradeApplication } from './administration.js'
export { Connection } from './connection.js'
export { backupUnsettled, cutBackupPatiently, findCut } from './cuts.js'
export { inquire } from './questions.js'
export { askGroup, cutBackup, groupsFor, readGroupInfo, submitChange } from './reserved.js'
export { commandsOf, startCall, typedClient, unknownCommand } from './typed.js'
export type { CallOptions, Client } from './types.js'
export { ReplicaHint } from './call.js'
