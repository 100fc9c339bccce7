/** Upgrades a simulated cluster's application, as its owners and an administrator would. */
import { ByzgroveError } from '../base/index.js'
import { readGroupInfo, upgradeApplication } from '../client/index.js'
import type { Application } from '../partitions/index.js'
import { modelsOf } from '../response-models/index.js'
import { changeFor, type MigrationReport, numbered, type Upgrade } from '../wire/index.js'
import type { Driver } from './driver.js'
import type { World } from './world/index.js'

const ADMINISTRATION_TIMEOUT_MS = 60_000

/** Each replica gets the version in place of any with its number, so that a test can mend one that failed. */
function load(world: World, next: Application): void {
  const { name } = world.applications[0]!
  if (next.name !== name)
    throw new ByzgroveError(
      'invalid-application',
      `The cluster runs ${name}, and cannot be upgraded to ${next.name}.`,
    )
  modelsOf(next)
  for (const host of world.hosts.filter(({ applications }) => !applications.includes(next))) {
    host.applications = [...host.applications.filter(({ version }) => version !== next.version), next]
    if (!host.replica) continue
    host.crash()
    host.start()
  }
}

export async function upgradeTo(
  world: World,
  driver: Driver,
  next: Application,
  options: Pick<Upgrade, 'skip' | 'dryRun'>,
): Promise<MigrationReport[]> {
  const administrator = world.addClient()
  const { connection } = administrator
  try {
    const { version, more } = await readGroupInfo(connection, connection.layout.tree.root)
    const isLoaded = world.hosts.every(({ applications }) => applications.includes(next))
    if (next.version <= version && !isLoaded)
      throw new ByzgroveError(
        'invalid-change',
        `Version ${version} is in force. Give the new class a higher \`version\`.`,
      )
    load(world, next)
    const change = changeFor(numbered({ ...options, version: next.version }, version, more?.attempts))
    const host = { connection, timeoutMs: ADMINISTRATION_TIMEOUT_MS, sleep: (ms: number) => driver.sleep(ms) }
    return await upgradeApplication(host, world.signed(change))
  } finally {
    administrator.close()
  }
}
