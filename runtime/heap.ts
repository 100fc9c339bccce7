import { getHeapStatistics, setFlagsFromString } from 'node:v8'

/** V8's own choice for a busy process, which it makes only if the heap's limit is at least this. */
const GROWTH = { percent: 300, limitBytes: 2 * 1024 ** 3 } as const

/**
 * V8 counts buffers against the room that it leaves for garbage, but not when it decides how much to leave.
 * A process that mostly moves bytes can then look idle, and run one full collection after another.
 * This affects the whole process, so it is for our own commands, and never for the library.
 */
export function leaveRoomForGarbage(): void {
  const isChosen = process.execArgv.some((argument) => /^--heap[-_]growing[-_]percent/.test(argument))
  if (isChosen || getHeapStatistics().heap_size_limit < GROWTH.limitBytes) return
  setFlagsFromString(`--heap-growing-percent=${GROWTH.percent}`)
}
