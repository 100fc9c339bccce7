import type { Administrators, ClientDescription, Cluster } from './cluster.js'
import { isEmpty, type Node } from './document.js'
import { Claims, Fields, mismatch, readList, readScalar } from './fields.js'
import { plural, quote, type Report } from './problems.js'
import {
  administratorsSchema,
  clientSchema,
  label,
  MAX_ADMINISTRATORS,
  MAX_CLIENTS,
  MAX_ROLES,
  publicKey,
} from './schema.js'

/** `keys` already holds the replicas' keys, which no client may share. */
export function readClients(node: Node | undefined, keys: Claims, report: Report): Cluster['clients'] {
  if (node === undefined || isEmpty(node)) return []
  if (node.kind === 'scalar' && node.value === 'anyone') {
    const message = 'Anyone who can reach a replica may call this cluster.'
    report.warn(node.at, message, 'List `clients` unless the service is meant to be public.')
    return 'anyone'
  }
  if (node.kind !== 'list') {
    return mismatch(node, '`clients`', '`anyone`, or a list of { name, key, roles }', report) ?? []
  }
  const names = new Claims('name', 'Give each client its own name.', report)
  return readList(node, MAX_CLIENTS, '`clients`', report).flatMap((item, index): ClientDescription[] => {
    const fields = new Fields(item, clientSchema, item.at, `client ${index + 1}`, report)
    const name = fields.value('name')
    const key = fields.value('key')?.toLowerCase()
    const owner = `client ${name === undefined ? index + 1 : quote(name)}`
    if (name !== undefined) names.claim(name, owner, fields.positionOf('name'))
    if (key !== undefined) keys.claim(key, owner, fields.positionOf('key'))
    const listed = fields.node('roles')
    const roles = (listed ? readList(listed, MAX_ROLES, fields.subject('roles'), report) : []).flatMap(
      (role) => readScalar(role, label, `A role of ${owner}`, report) ?? [],
    )
    return name === undefined || key === undefined ? [] : [{ name, key, roles: [...new Set(roles)] }]
  })
}

export function readAdministrators(node: Node | undefined, report: Report): Administrators | undefined {
  if (node === undefined) return undefined
  const fields = new Fields(node, administratorsSchema, node.at, '`administrators`', report)
  const threshold = fields.value('threshold')
  const listed = fields.node('keys')
  if (listed === undefined) return undefined
  const items = readList(listed, MAX_ADMINISTRATORS, fields.subject('keys'), report)
  const seen = new Claims('key', 'List each key once.', report)
  const keys = items.flatMap((item, index) => {
    const owner = `administrator ${index + 1}`
    const key = readScalar(item, publicKey, `The key of ${owner}`, report)?.toLowerCase()
    return key !== undefined && seen.claim(key, owner, item.at) ? [key] : []
  })
  if (threshold === undefined || listed.kind !== 'list') return undefined
  if (threshold > items.length) {
    report.error(
      fields.positionOf('threshold'),
      `A change needs ${plural(threshold, 'signature')}, but \`keys\` lists ${items.length}.`,
      'Lower `threshold`, or list more keys.',
    )
  }
  return { threshold, keys }
}
