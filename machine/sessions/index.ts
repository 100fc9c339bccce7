/**
 * Exactly-once calls. A session is named by the log position of its opening, so a replay cannot revive it. Within
 * it, each call number runs at most once, and its answer is kept until the client is done.
 *
 * Sessions, records of calls and kept answers all take room. Under the rule `sharesSessions`:
 *
 * 1. A key may use what others leave free. When the group is full, the key that holds most gives way (`shares.ts`).
 * 2. A faulty replica can order an old opening again. So a session is *unconfirmed* until something shows that its
 *    client is there, and until then it can push out only others that are unconfirmed (`shared-room.ts`).
 * 3. The group remembers which calls an ended session never saw, so that its client can safely make them again in a
 *    new one (`ended.ts`).
 */
export type { Session } from './session.js'
export { Sessions } from './sessions.js'
