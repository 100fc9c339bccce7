import type { Client } from '../client/types.js'
import type { ApplicationSource } from '../partitions/api.js'
import type { ConnectOptions } from './connect-options.js'

/** Connects to a running cluster. The client keeps the process alive until it is closed. */
export async function connect<App extends ApplicationSource>(
  application: App,
  options: ConnectOptions,
): Promise<Client<App>> {
  // Loaded late, so that an application's own file does not pull in libp2p.
  const { openClient } = await import('./open-client.js')
  return openClient(application, options)
}
