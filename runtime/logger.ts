import { destination, pino, stdTimeFunctions } from 'pino'
import type { Log, LogLevel } from '../base/index.js'

/** One JSON object a line, on stderr. */
export function createLog(base: Record<string, unknown>, level: LogLevel = 'info'): Log {
  const logger = pino(
    {
      base,
      level,
      timestamp: stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
    },
    destination({ fd: 2, sync: true }),
  )
  return (at, message, fields = {}) => logger[at](fields, message)
}
