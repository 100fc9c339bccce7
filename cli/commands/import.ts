import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { dirname, relative } from 'node:path'
import { ByzgroveError } from '../../base/index.js'
import { type Connection, promised, startCall } from '../../client/index.js'
import { printable } from '../../config/problems.js'
import type { Operation } from '../../partitions/index.js'
import { reduceModel } from '../../response-models/index.js'
import { History, type ImportPlan, keyPrefixOf } from '../import/history.js'
import { type Input, type InputOptions, withInput } from '../import/input.js'
import { Progress } from '../import/progress.js'
import { outputPaths, RefusedFile } from '../import/refused-file.js'
import { Sender } from '../import/sender.js'
import { formatJson } from '../json.js'
import { complain, print, tell, untilStopped, UsageError } from '../output.js'
import { targetOf, type TargetOptions, withConnection } from '../target.js'
import { operationNamed } from './call.js'

interface ImportOptions extends TargetOptions, InputOptions {
  readonly command: string
  readonly refused?: string
  readonly id?: string
  readonly inFlight: number
  readonly timeout: number
  readonly dryRun?: boolean
}

interface Job {
  readonly input: Input
  readonly connection: Connection
  readonly operation: Operation
  readonly keyPrefix: string
  readonly history: History
  readonly refused: RefusedFile
}

export async function importFile(path: string, options: ImportOptions): Promise<void> {
  if (options.dryRun) return withInput(path, options, printRows)
  const target = targetOf(options, true)
  const operation = await operationNamed(options.command, target)
  if (operation.kind === 'multicast') {
    throw new UsageError(
      `${operation.name} is a multicast, which cannot be repeated safely. Import with a @command.`,
    )
  }
  await withInput(path, options, async (input) => {
    const { reader, digest } = input
    const paths = outputPaths(path, reader.format, options.refused)
    reader.notes.forEach(tell)
    const refused = new RefusedFile(paths.refused, reader.refusedHeader)
    try {
      await withConnection(target, async ({ connection, cluster }) => {
        const plan: ImportPlan = {
          file: relative(dirname(paths.history), path),
          digest,
          reading: [reader.format, ...reader.settings].join(' '),
          command: operation.name,
          id: options.id,
          cluster: `${cluster.name} ${cluster.incarnation}`,
          client: connection.keyring.publicKey,
        }
        const history = new History(paths.history, plan)
        const job = { input, connection, operation, keyPrefix: keyPrefixOf(plan), history, refused }
        announce(job)
        await conclude(job, await sendRows(job, options))
      })
    } finally {
      refused.close()
    }
  })
}

async function printRows({ path, reader }: Input): Promise<void> {
  reader.notes.forEach(tell)
  for await (const rows of reader.rows()) {
    for (const { line, content } of rows) {
      if ('value' in content) print(formatJson(content.value))
      else {
        complain('error', `${path}:${line}: ${content.code}: ${content.message}`)
        process.exitCode = 1
      }
    }
    if (process.stdout.writableNeedDrain) await once(process.stdout, 'drain')
  }
}

function announce({ input, history: { earlier, superseded } }: Job): void {
  if (earlier && !earlier.finished) {
    tell(`Resuming the import that began at ${earlier.began}. Rows that have run will not run again.`)
  }
  if (superseded) {
    const what = `${input.path} was imported at ${superseded.began}, with other contents or flags.`
    complain('warning', `${what} This is a new import, so rows that are in both run again.`)
  }
}

async function sendRows(job: Job, { inFlight, timeout }: ImportOptions): Promise<Progress> {
  const { input, connection, operation, keyPrefix, history, refused } = job
  history.begin()
  const progress = new Progress(input.rowCount)
  const interruption = new AbortController()
  const sender = new Sender({
    inFlight,
    timeoutMs: timeout * 1000,
    call(line, value, timeoutMs) {
      const options = {
        idempotencyKey: keyPrefix + line.toString(36),
        timeoutMs,
        signal: interruption.signal,
      }
      return promised((listener) => startCall(connection, operation, reduceModel, [value], options, listener))
    },
    onOutcome(row, reason) {
      progress.count(row.line, reason)
      if (reason) refused.add(row.asRefused(reason))
      // Only a repeat is harmed by the cluster forgetting, so a first run may take as long as it needs.
      if (history.earlier) history.checkAge()
    },
  })
  void untilStopped().then(() => {
    sender.stop(new ByzgroveError('interrupted', 'The import was interrupted.'))
    interruption.abort()
  })
  try {
    await sender.send(input.reader.rows()).finally(() => progress.end())
    return progress
  } catch (error) {
    if (!sender.mayHaveRun) history.withdraw()
    else tell(`Stopped after ${progress.state()}. Run the same command on the same file to resume.`)
    throw error
  }
}

async function conclude({ input, history, refused }: Job, progress: Progress): Promise<void> {
  const aside = await refused.finish()
  history.finish()
  const lines = progress.summary()
  if (history.earlier?.finished) {
    const what = `${input.path} was imported before, at ${history.earlier.began}, and nothing ran again.`
    lines.push(`${what} To run its rows once more, give a new --id.`)
  }
  if (progress.refused > 0) {
    lines.push(`The refused rows are in ${refused.path}. Mend them there, and import that file.`)
    process.exitCode = 1
  } else if (existsSync(refused.path)) complain('warning', `${refused.path} is not from this import.`)
  if (aside !== undefined) complain('warning', `What was in ${refused.path} is now in ${aside}.`)
  for (const line of lines) print(printable(line))
}
