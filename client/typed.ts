/** Puts an application's commands on a connection. */
import { ByzgroveError, decodeValue, encodeValue } from '../codec/index.js'
import {
  type Application,
  applicationOf,
  type ApplicationSource,
  type Operation,
  prepare,
} from '../partitions/index.js'
import {
  concatModel,
  confirmModel,
  directModel,
  reduceModel,
  type ResponseModel,
} from '../response-models/index.js'
import type { CallRequest } from './call.js'
import type { Connection } from './connection.js'
import { PartStream } from './part-stream.js'
import type { CallOptions, Client } from './types.js'

export const DEFAULT_TIMEOUT_MS = 30_000

type Listener = Pick<CallRequest, 'resolve' | 'reject'> & Partial<Pick<CallRequest, 'onParts'>>
const ignore = (): void => {}

/** Makes one call. Every outcome, even a mistake in the arguments, goes to the listener. */
export function startCall(
  connection: Connection,
  operation: Operation,
  model: Pick<ResponseModel, 'name' | 'direct'>,
  values: readonly unknown[],
  { signal, timeoutMs = DEFAULT_TIMEOUT_MS, fastReads = true }: CallOptions,
  { resolve, reject, onParts = ignore }: Listener,
): void {
  let args: Uint8Array
  try {
    args = encodeValue(values, 'args')
  } catch (error) {
    if (error instanceof ByzgroveError) return reject(error)
    throw error
  }
  // The entry group checks the original arguments again. Here they are checked to find that group.
  const prepared = prepare(operation, args)
  if (!prepared.ok) {
    const { code, message, detail, hint } = prepared.failure
    return reject(
      new ByzgroveError(code, hint ? `${message} ${hint}` : message, { detail: decodeValue(detail) }),
    )
  }
  const { claims } = prepared.value
  const { partitioner, tree } = connection.layout
  const destinations = partitioner.destinations(operation.kind, claims)
  connection.submit({
    name: operation.name,
    model: model.name,
    args,
    entry: tree.entryFor(destinations),
    destinations,
    readOnly: !claims.some((claim) => claim.write),
    fast: fastReads,
    timeoutMs,
    signal,
    onParts: model.direct ? onParts : undefined,
    resolve,
    reject,
  })
}

export function commandsOf(application: Application): Operation[] {
  return [...application.operations.values()].filter(({ name }) => !name.startsWith('@'))
}

export function unknownCommand(application: Application, name: string): ByzgroveError {
  const names = commandsOf(application).map((operation) => operation.name)
  const message = `${application.name} has no command ${JSON.stringify(name)}. Its commands are ${names.join(', ')}.`
  return new ByzgroveError('unknown-command', message)
}

/** What promises, printers and test runners look for on any object. */
const PROBED = /^(then|toJSON|constructor|asymmetricMatch|nodeType|tagName|inspect|\$\$.*|@@.*|_.*)$/

function methods(application: Application, make: (operation: Operation) => unknown): unknown {
  const known = Object.fromEntries(
    commandsOf(application).map((operation) => [operation.name, make(operation)]),
  )
  // A method that is not a command has a type too, so calling it must say what is wrong.
  const missing = new Proxy(
    {},
    {
      get(target, name) {
        if (typeof name === 'symbol' || name in target || PROBED.test(name))
          return Reflect.get(target, name) as unknown
        return () => Promise.reject(unknownCommand(application, name))
      },
    },
  )
  return Object.freeze(Object.setPrototypeOf(known, missing))
}

export function typedClient<App extends ApplicationSource>(
  source: App,
  connection: Connection,
  close: () => Promise<void>,
  options: CallOptions = {},
): Client<App> {
  const { timeoutMs } = options
  if (timeoutMs !== undefined && !(timeoutMs > 0)) {
    throw new ByzgroveError('bad-option', `timeoutMs must be a positive number, not ${String(timeoutMs)}.`)
  }
  const application = applicationOf(source)
  const promised = (model: Pick<ResponseModel, 'name' | 'direct'>): unknown =>
    methods(
      application,
      (operation) =>
        (...values: unknown[]) =>
          new Promise((resolve, reject) =>
            startCall(connection, operation, model, values, options, { resolve, reject }),
          ),
    )
  const streamed = (operation: Operation, values: unknown[]): PartStream<unknown> => {
    const stream = new PartStream()
    startCall(connection, operation, directModel, values, options, {
      onParts: (parts) => stream.push(parts),
      resolve: () => stream.end(),
      reject: (error) => stream.end(error),
    })
    return stream
  }
  const made: Partial<Record<keyof Client<App>, unknown>> = {}
  return {
    get call() {
      return (made.call ??= promised(reduceModel))
    },
    get concat() {
      return (made.concat ??= promised(concatModel))
    },
    get confirm() {
      return (made.confirm ??= promised(confirmModel))
    },
    get direct() {
      return (made.direct ??= methods(
        application,
        (operation) =>
          (...values: unknown[]) =>
            streamed(operation, values),
      ))
    },
    using: promised,
    with: (more: CallOptions) => typedClient(source, connection, close, { ...options, ...more }),
    close,
    [Symbol.asyncDispose]: close,
  } as Client<App>
}
