import { MAX_REPLICAS } from '../crypto/index.js'
import { type Endpoint, isLoopback, isWildcard, parseEndpoint, toHostPort, toMultiaddr } from './address.js'
import { defaultReplicaId } from './cluster-file.js'
import type { ReplicaDescription } from './cluster.js'
import type { Node } from './document.js'
import { Claims, Fields, mismatch, readList, readScalar } from './fields.js'
import { plural, type Position, quote, type Report } from './problems.js'
import { replicaCount, replicaSchema } from './schema.js'

type ReplicaFields = Fields<typeof replicaSchema.shape>

/** Windows keeps the device names, and `keys` sits beside the replicas' folders. */
const RESERVED_FOLDER = /^(keys|con|prn|aux|nul|com\d|lpt\d)$/i

/** Reads the replicas of each group in turn, and checks them against those of earlier groups. */
export class ReplicaReader {
  private readonly ids: Claims
  private readonly addresses: Claims

  constructor(
    private readonly keys: Claims,
    private readonly report: Report,
  ) {
    this.ids = new Claims('id', 'Give each replica its own `id`. Case does not tell ids apart.', report)
    this.addresses = new Claims('address', 'Give each its own host or port.', report)
  }

  /** `f` is undefined when the file's is unusable, and then nothing is checked against it. */
  read(
    node: Node | undefined,
    group: string,
    f: number | undefined,
    at: Position,
  ): number | ReplicaDescription[] {
    const what = `\`replicas\` in group ${quote(group)}`
    if (node?.kind === 'list') {
      this.checkCount(node.items.length, group, f, node.at)
      const items = readList(node, MAX_REPLICAS, what, this.report)
      const replicas = items.flatMap(
        (item, index) => this.readOne(item, defaultReplicaId(group, index)) ?? [],
      )
      if (f !== undefined && f > 0) this.checkSpread(replicas, group, f, at)
      return replicas
    }
    if (node !== undefined && (node.kind === 'map' || typeof node.value !== 'number')) {
      return mismatch(node, what, 'a count, or a list of { address, key, zone }', this.report) ?? 0
    }
    const count = node ? readScalar(node, replicaCount, what, this.report) : 3 * (f ?? 0) + 1
    if (count === undefined) return 0
    this.checkCount(count, group, f, node?.at ?? at)
    for (let index = 0; index < count; index++) this.claimId(defaultReplicaId(group, index), at)
    return count
  }

  private checkCount(count: number, group: string, f: number | undefined, at: Position): void {
    if (f === undefined || count >= 3 * f + 1) return
    const lower = count >= 4 ? `, or set \`f: ${Math.floor((count - 1) / 3)}\`` : ''
    this.report.error(
      at,
      `Group ${quote(group)} has ${plural(count, 'replica')}, and f = ${f} needs ${3 * f + 1}.`,
      `Add ${3 * f + 1 - count} more${lower}.`,
    )
  }

  private claimId(id: string, at: Position): void {
    this.ids.claim(id.toLowerCase(), `replica ${quote(id)}`, at)
  }

  private readOne(node: Node, defaultId: string): ReplicaDescription | undefined {
    const written = node.kind === 'map' ? node.entries.get('id')?.node : undefined
    const owner = `replica ${quote(written?.kind === 'scalar' && written.text ? written.text : defaultId)}`
    const fields = new Fields(node, replicaSchema, node.at, owner, this.report)
    const id = fields.value('id') ?? defaultId
    this.claimId(id, fields.positionOf('id'))
    if (RESERVED_FOLDER.test(id)) {
      this.report.error(
        fields.positionOf('id'),
        `${quote(id)} cannot name a replica's folder.`,
        'Pick another id.',
      )
    }
    const key = fields.value('key')?.toLowerCase()
    if (key !== undefined) this.keys.claim(key, owner, fields.positionOf('key'))
    const zone = fields.value('zone')
    const address = this.readEndpoint(fields, 'address')
    const listen = this.readEndpoint(fields, 'listen')
    const metrics = this.readEndpoint(fields, 'metrics')
    if (address === undefined) return undefined
    this.addresses.claim(portKey(address, address), owner, fields.positionOf('address'))
    // A replica with `listen` may be in a container, whose ports are not those of its host.
    if (metrics !== undefined && (listen === undefined || isLoopback(listen))) {
      this.addresses.claim(portKey(address, metrics), `the metrics of ${owner}`, fields.positionOf('metrics'))
    }
    if (key === undefined) return undefined
    return {
      id,
      key,
      address: toMultiaddr(address),
      ...(zone !== undefined && { zone }),
      ...(listen && { listen: toMultiaddr(listen) }),
      ...(metrics && { metrics: toHostPort(metrics) }),
    }
  }

  private readEndpoint(fields: ReplicaFields, name: 'address' | 'listen' | 'metrics'): Endpoint | undefined {
    const text = fields.value(name)
    if (text === undefined) return undefined
    const endpoint = parseEndpoint(text)
    const problem = `${fields.subject(name)} is ${quote(text)}`
    if (endpoint === undefined) {
      const multiaddr = name === 'metrics' ? '' : ', or a multiaddr such as /ip4/192.0.2.1/tcp/7100'
      const remedy = `Write host:port with a port from 1 to 65535, or '[ipv6]:port'${multiaddr}.`
      return this.report.error(fields.positionOf(name), `${problem}, which is not an address.`, remedy)
    }
    if (name === 'address' && isWildcard(endpoint)) {
      const remedy = 'Move it to `listen`, and give an address that others can reach.'
      return this.report.error(fields.positionOf(name), `${problem}, which no one can dial.`, remedy)
    }
    return endpoint
  }

  private checkSpread(replicas: readonly ReplicaDescription[], group: string, f: number, at: Position): void {
    const crowds = new Map<string, { place: string; count: number }>()
    const add = (kind: string, name: string): void => {
      // Owners who each type their own entry may spell one zone differently.
      const spelling = kind + name.normalize('NFKC').trim().toLowerCase()
      const count = (crowds.get(spelling)?.count ?? 0) + 1
      crowds.set(spelling, { place: `${kind} ${quote(name)}`, count })
    }
    for (const { zone, address } of replicas) {
      if (zone !== undefined) add('Zone', zone)
      const endpoint = parseEndpoint(address)
      if (endpoint !== undefined && !isLoopback(endpoint)) add('Host', endpoint.host)
    }
    for (const { place, count } of crowds.values()) {
      if (count <= f) continue
      this.report.warn(
        at,
        `${place} holds ${count} replicas of group ${quote(group)}, which tolerates only ${f} faulty.`,
        `Keep at most ${f} there, so that its loss or capture cannot break the group.`,
      )
    }
  }
}

/** Every machine has a loopback of its own, so ports clash only on one machine. */
function portKey(machine: Endpoint, bound: Endpoint): string {
  const host = isWildcard(bound) ? machine.host : bound.host
  return `${isLoopback(machine) ? 'loopback' : machine.host} ${host} ${bound.port}`
}
