import type { ByzgroveError } from '../../base/index.js'
import { commandsOf, startCall, unknownCommand } from '../../client/index.js'
import type { Operation } from '../../partitions/index.js'
import { concatModel, confirmModel, directModel, reduceModel } from '../../response-models/index.js'
import { loadReleases } from '../../runtime/releases.js'
import { explained, missingArguments } from '../advice.js'
import { formatJson, parseArgument } from '../json.js'
import { complain, print } from '../output.js'
import { type Target, targetOf, type TargetOptions, withConnection } from '../target.js'

const MODELS = { a: directModel, b: concatModel, c: reduceModel, confirm: confirmModel }

interface CallOptions extends TargetOptions {
  readonly model: keyof typeof MODELS
  readonly timeout: number
}

/** While versions run side by side, the newest that has the command routes it. */
export async function operationNamed(name: string, { file }: Target): Promise<Operation> {
  const applications = (await loadReleases(file)).map(({ application }) => application).reverse()
  const operation = applications.flatMap(commandsOf).find((each) => each.name === name)
  if (!operation) throw unknownCommand(applications[0]!, name)
  return operation
}

export async function call(name: string, args: string[], options: CallOptions): Promise<void> {
  const target = targetOf(options, true)
  const operation = await operationNamed(name, target)
  const warning = missingArguments(operation, args.length)
  if (warning) complain('warning', warning)
  const values = args.map(parseArgument)
  const timeoutMs = options.timeout * 1000
  const result = await withConnection(target, ({ connection }) =>
    new Promise((resolve, reject) => {
      startCall(connection, operation, MODELS[options.model], values, { timeoutMs }, { resolve, reject })
    }).catch((error: ByzgroveError) => Promise.reject(explained(error))),
  )
  print(formatJson(result))
}
