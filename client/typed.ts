/** Puts an application's commands on a connection. */
import { ByzgroveError } from '../base/index.js'
import { encodeValue } from '../codec/index.js'
import {
  type Application,
  applicationOf,
  type ApplicationSource,
  type Operation,
  type TableDescription,
} from '../partitions/index.js'
import {
  concatModel,
  confirmModel,
  directModel,
  reduceModel,
  type ResponseModel,
} from '../response-models/index.js'
import type { CallListener, CallRequest } from './call.js'
import type { Connection } from './connection.js'
import { Lease } from './lease.js'
import { DEFAULT_TIMEOUT_MS } from './limits.js'
import { prove, readStale } from './one-node.js'
import { PartStream } from './part-stream.js'
import { type Route, routeCall } from './route.js'
import { snapshotOf } from './snapshot.js'
import type { CallOptions, Client } from './types.js'
import { Watch } from './watch.js'

const ignore = (): void => {}

/** Makes one call. Every outcome, even a mistake in the arguments, goes to the listener. */
export function startCall(
  connection: Connection,
  operation: Operation,
  model: Pick<ResponseModel, 'name' | 'direct'>,
  values: readonly unknown[],
  {
    signal,
    timeoutMs = DEFAULT_TIMEOUT_MS,
    fastReads = true,
    idempotencyKey,
    snapshot,
  }: CallOptions & { readonly snapshot?: number },
  { resolve, reject, onParts = ignore }: CallListener & Partial<Pick<CallRequest, 'onParts'>>,
): void {
  let route: Route
  try {
    const envelope =
      idempotencyKey === undefined && snapshot === undefined ? undefined : { idempotencyKey, snapshot }
    route = routeCall(
      connection,
      operation,
      model.name,
      encodeValue(values, 'args', connection.valueForm),
      envelope,
    )
  } catch (error) {
    if (error instanceof ByzgroveError) return reject(error)
    throw error
  }
  connection.submit({
    name: operation.name,
    model: model.name,
    operation,
    args: route.args,
    entry: route.entry,
    destinations: route.destinations,
    readOnly: route.readOnly,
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

function tableOf(application: Application, table: string | { readonly name: string }): TableDescription {
  const name = typeof table === 'string' ? table : table?.name
  const found = application.tables.get(name)
  if (found) return found
  const known = [...application.tables.keys()].join(', ')
  throw new ByzgroveError(
    'unknown-table',
    `${application.name} has no table ${JSON.stringify(name)}. It has ${known}.`,
  )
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
  const promised = (model: Pick<ResponseModel, 'name' | 'direct'>, how = options, onCall = ignore): unknown =>
    methods(
      application,
      (operation) =>
        (...values: unknown[]) =>
          new Promise((resolve, reject) => {
            onCall()
            startCall(connection, operation, model, values, how, { resolve, reject })
          }),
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
    get stale() {
      return (made.stale ??= methods(
        application,
        (operation) =>
          (...values: unknown[]) =>
            readStale(connection, operation, values, options),
      ))
    },
    using: (model: ResponseModel) => promised(model),
    prove: async (table, key, more) =>
      prove(connection, tableOf(application, table), key, { ...options, ...more }),
    watch: (table, keys, more) =>
      new Watch(connection, tableOf(application, table), keys, { ...options, ...more }),
    snapshot: async (more) => {
      const lease = await Lease.take(connection, { ...options, ...more })
      const reads = { ...options, idempotencyKey: undefined, snapshot: lease.id }
      return snapshotOf<App>(lease, (table) => tableOf(application, table), {
        call: promised(reduceModel, reads, () => lease.keep()),
        concat: promised(concatModel, reads, () => lease.keep()),
      })
    },
    with: (more: CallOptions) => typedClient(source, connection, close, { ...options, ...more }),
    close,
    [Symbol.asyncDispose]: close,
  } as Client<App>
}
