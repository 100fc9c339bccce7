/** What a party tells the transport about its cluster. */
import { encode, toHex } from '../codec/index.js'
import type { Cluster } from '../config/cluster.js'
import { fingerprintOf } from '../config/fingerprint.js'
import { describeSetting, TUNING_NAMES, tuningFingerprintOf } from '../config/index.js'
import { digestOf, type Member } from '../crypto/index.js'
import { type Fingerprint, type PeerAddress, SPEAKS, SUPERSEDED } from '../net/index.js'
import { accessCodec, accessOf, LATEST_LEVEL, type Settings, writtenForm } from '../wire/index.js'

const short = (bytes: Uint8Array): string => toHex(digestOf(bytes)).slice(0, 16)

/** A party's own file says how to reach a replica. The log says so only for those that it does not list. */
export function addressesOf(cluster: Cluster, members: readonly Member[]): PeerAddress[] {
  const listed = new Map(cluster.groups.flatMap(({ replicas }) => replicas.map((each) => [each.key, each])))
  return members.flatMap(({ key, address }) => {
    const known = listed.get(key)?.address ?? address
    return known === '' ? [] : [{ key, address: known }]
  })
}

/**
 * What a client or an observer must agree on with a replica. A party that does not know the `settings` in force
 * takes them to be level 1's, since only a party at that level will compare its tuning.
 */
export function partyFingerprint(cluster: Cluster, settings?: Settings): Fingerprint {
  const tuning = tuningFingerprintOf(cluster.tuning)
  const stated = settings && writtenForm(settings) ? { 'tuning.readTimeoutMs': SUPERSEDED } : tuning
  return { ...fingerprintOf(cluster), ...stated, [SPEAKS]: String(LATEST_LEVEL) }
}

/**
 * Replicas also compare members, clients and settings. Those fields are named by their epoch or serial, so
 * files from before and after a change do not clash, while two accounts of one epoch do.
 */
export function replicaFingerprint(
  cluster: Cluster,
  group: string,
  application: string,
  settings?: Settings,
): Fingerprint {
  const access = accessOf(cluster)
  const fingerprint: Record<string, string> = {
    ...partyFingerprint(cluster, settings),
    application,
    [`the digest of the clients and administrators at change ${access.serial}`]: short(
      encode(accessCodec, access),
    ),
  }
  // Until the log changes them, the settings are what each replica's own file and first boot made them.
  if (settings?.serial === 0) {
    fingerprint['the protocol level at the start'] = String(settings.level)
    for (const name of writtenForm(settings) ? TUNING_NAMES : [])
      fingerprint[`tuning.${name} at the start`] = describeSetting(settings.tuning, name)
  }
  const { parent } = cluster.groups.find(({ name }) => name === group)!
  // The fingerprint goes in the greeting, whose fields are limited, so only the first children are compared.
  const compared = cluster.groups.filter(({ name }) => name === group || name === parent)
  const children = cluster.groups.filter((each) => each.parent === group).slice(0, 32)
  for (const { name, epoch = 0, f, replicas } of [...compared, ...children]) {
    const members = replicas.map(({ id, key }) => `${id} ${key}`).join()
    fingerprint[`the digest of ${name}'s replicas in epoch ${epoch}`] = short(Buffer.from(`${f} ${members}`))
  }
  return fingerprint
}
