#!/usr/bin/env node
import { CommanderError } from 'commander'
import { ByzgroveError } from '../base/index.js'
import { ConfigError, formatProblem } from '../config/problems.js'
import { leaveRoomForGarbage } from '../runtime/heap.js'
import { complain, UsageError } from './output.js'
import { createProgram } from './program.js'

function exitCodeOf(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2
  if (error instanceof ConfigError)
    for (const problem of error.problems) complain('error', formatProblem(problem))
  // An error from the system names its own cause and path. Anything else is a bug, and needs its stack.
  else if (error instanceof ByzgroveError || (error instanceof Error && 'syscall' in error))
    complain('error', error.message)
  else console.error(error)
  return error instanceof UsageError ? 2 : 1
}

// A reader that has had enough, such as `head`, is no failure.
process.stdout.on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1))

leaveRoomForGarbage()

try {
  await createProgram().parseAsync()
} catch (error) {
  process.exitCode = exitCodeOf(error)
}
if (process.connected) process.disconnect()
