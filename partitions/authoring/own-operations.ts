/** The commands that Byzgrove adds to every application. Only a group can issue them. */
import { decode, decodeValue, encodeValue } from '../../codec/index.js'
import { endingCodec, withEnding } from '../execution/idempotency.js'
import type { CommandRequest } from '../execution/request.js'
import { currentBody, currentPlanner, type OwnBody } from '../execution/running.js'
import { type DueTimer, timerAfter, timerWith } from '../execution/timers.js'
import type { Failure } from '../failure.js'
import { ANSWERS, TIMERS } from '../own-tables.js'
import { decodeKey, encodeKey, type Key } from '../routing/keys.js'
import { context } from './context.js'
import { type CommandDefinition, defineCommand } from './definition.js'

export const REINDEX = '@reindex'
const [TIMER_FAILED, TIMER_MULTICAST, KEEP_ANSWER] = ['@timer-failed', '@timer-multicast', '@keep-answer']

const ownBody = (): OwnBody => currentBody('A table') as OwnBody
const ofFirstKey = { roles: [], writes: (key: Key, ..._rest: unknown[]): Key[] => [key] }

export function ownOperations(bodyOf: (name: string) => unknown): Record<string, CommandDefinition> {
  return {
    // It needs further keys even in a version that has dropped every index.
    [REINDEX]: defineCommand({ ...ofFirstKey, discover: true }, (key: Key, table: string) =>
      ownBody().reindex(table, key),
    ),

    [TIMER_FAILED]: defineCommand(ofFirstKey, (id: Key, token: string, code: string, message: string) => {
      const { rows } = ownBody()
      const stored = TIMERS + encodeKey(id)
      const timer = timerWith(token, rows.read(stored))
      if (timer) rows.write(stored, timerAfter(timer, context().now, { code, message }))
    }),

    // A multicast is not atomic, so it cannot take its timer's row with it. This does, and then issues it.
    [TIMER_MULTICAST]: defineCommand({ roles: [], callsOut: true }, (name: string, args: Uint8Array) =>
      currentPlanner('A timer').followUp({ target: bodyOf(name), args: decodeValue(args) as unknown[] }, 0),
    ),

    [KEEP_ANSWER]: defineCommand(ofFirstKey, (key: Key, ending: Uint8Array) => {
      const { rows } = ownBody()
      const stored = ANSWERS + encodeKey(key)
      rows.write(stored, withEnding(rows.read(stored)!, decode(endingCodec, ending), context().now))
    }),
  }
}

/** Whether a command's body may read or write timers. */
export const usesTimers = ({ name, callsOut }: { name: string; callsOut: boolean }): boolean =>
  callsOut || name === TIMER_FAILED

export const usesAnswers = ({ name }: { name: string }): boolean => name === KEEP_ANSWER

export const timerFailed = ({ key, token }: DueTimer, { code, message }: Failure): CommandRequest => ({
  name: TIMER_FAILED,
  args: encodeValue([decodeKey(key), token, code, message]),
})

export const timerMulticast = ({ name, args }: CommandRequest): CommandRequest => ({
  name: TIMER_MULTICAST,
  args: encodeValue([name, args]),
})

export const keepAnswer = (key: string, ending: Uint8Array): CommandRequest => ({
  name: KEEP_ANSWER,
  args: encodeValue([decodeKey(key), ending]),
})
