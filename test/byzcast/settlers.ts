/** A tree of bare settlers, one for each group. A test says when each item arrives, and bodies do nothing. */
import {
  type Command,
  commandId,
  type Executor,
  itemCodec,
  parkingCodec,
  passingCodec,
  Settler,
  type SettlingItem,
  Tree,
  unsettledCodec,
} from '../../byzcast/index.js'
import { decode, encode, NO_BYTES, optional, toHex } from '../../codec/index.js'
import { DEFAULT_LIMITS, type Limits } from '../../config/index.js'
import { digestOf } from '../../crypto/index.js'
import { type Claim, encodeKey, NO_EXTENSION, Partitioner } from '../../partitions/index.js'
import { normalizeClaims } from '../../partitions/routing/claims.js'
import { LATEST_LEVEL, rulesAt } from '../../wire/index.js'

/** Keys from a lie in east, from m in west, from t in far and from x in dead. West is the parent of the last two. */
const tree = new Tree([
  { name: 'hub' },
  { name: 'east', parent: 'hub' },
  { name: 'west', parent: 'hub' },
  { name: 'far', parent: 'west' },
  { name: 'dead', parent: 'west' },
])
export const partitioner = new Partitioner('range', [
  { name: 'east' },
  { name: 'west', from: 'm' },
  { name: 'far', from: 't' },
  { name: 'dead', from: 'x' },
])
export const GROUPS = tree.names
export const READ_TIMEOUT_MS = 1000

const claimOf =
  (write: boolean) =>
  (from: string, to?: string): Claim => ({
    from: encodeKey(from),
    to: to === undefined ? undefined : encodeKey(to),
    write,
  })
export const [read, write] = [claimOf(false), claimOf(true)]

/** Marks a command as claiming more than it declares. */
export const A_TRY = { ...NO_EXTENSION, declared: [] }

export interface Event {
  readonly what: 'ordered' | 'ran' | 'wrote' | 'previewed' | 'answered' | 'refused'
  readonly group: string
  readonly id: number
}

export interface Setup {
  level?: number
  limits?: Partial<Limits>
  maxUnsettled?: number
}

export class Settlers {
  readonly events: Event[] = []
  /** Every item sent so far. */
  readonly sent: { from: string; to: string; bytes: Uint8Array }[] = []
  /** Groups that take no items. */
  readonly down = new Set<string>()
  readonly byGroup = new Map<string, Settler>()
  readonly limits: Limits
  level: number
  now = 0
  private readonly edges = new Map<string, { from: string; to: string; items: Uint8Array[]; taken: number }>()
  private readonly draining = new Set<string>()
  private serial = 0

  constructor(private readonly setup: Setup = {}) {
    this.level = setup.level ?? LATEST_LEVEL
    this.limits = { ...DEFAULT_LIMITS, ...setup.limits }
    for (const group of GROUPS) this.byGroup.set(group, this.create(group))
  }

  /** The edges on which an item could arrive. */
  get busyEdges() {
    return [...this.edges.values()].filter(
      ({ to, items, taken }) => taken < items.length && !this.down.has(to),
    )
  }

  at(group: string): Settler {
    return this.byGroup.get(group)!
  }

  multicast(...claims: Claim[]): Command {
    return this.enter(claims, {})
  }

  atomic(...claims: Claim[]): Command {
    return this.enter(claims, { atomic: true })
  }

  enter(declared: Claim[], fields: Partial<Command>): Command {
    const claims = normalizeClaims([...declared])
    const destinations = partitioner.destinations('multicast', claims)
    const entry = GROUPS.findLast((group) =>
      destinations.every((each) => tree.ancestorOf(each, tree.depthOf(group)) === group),
    )!
    const serial = ++this.serial
    const command: Command = {
      id: commandId(serial, tree.depthOf(entry)),
      version: 1,
      name: 'call',
      args: NO_BYTES,
      model: 'direct',
      atomic: false,
      claims,
      destinations,
      now: this.now,
      seed: Buffer.from(digestOf(Buffer.from(String(serial)))).toString('latin1'),
      caller: { key: 'ab'.repeat(32), name: undefined, roles: [] },
      callsOut: false,
      origin: { instance: 'cd'.repeat(16), session: 1, number: serial },
      issued: undefined,
      ...fields,
    }
    if (!this.at(entry).enter(command)) this.events.push({ what: 'refused', group: entry, id: command.id })
    return command
  }

  /** Has a group take up to `most` of the items that a neighbour has sent it. */
  deliver(from: string, to: string, most = Infinity): void {
    const edge = this.edges.get(`${from} ${to}`)
    for (; edge && edge.taken < edge.items.length && most > 0; most--)
      this.at(to).receive(from, decode(itemCodec, edge.items[edge.taken++]) as SettlingItem)
    this.endBatch()
  }

  /** Delivers items until only groups that are down have any to take. */
  drain(afterEach = () => {}): void {
    for (let edge = this.busyEdges[0]; edge; edge = this.busyEdges[0]) {
      this.deliver(edge.from, edge.to)
      afterEach()
    }
  }

  advance(ms: number): void {
    this.now += ms
    for (const settler of this.byGroup.values()) settler.expire(this.now)
    this.endBatch()
  }

  checkpoint(group: string): Uint8Array[] {
    const { unsettled, parking, passing } = this.at(group).records()
    return [
      encode(optional(parkingCodec), parking),
      encode(optional(passingCodec), passing),
      ...unsettled.map((record) => encode(unsettledCodec, record)),
    ]
  }

  restart(group: string): void {
    const [parking, passing, ...unsettled] = this.checkpoint(group)
    this.byGroup.set(group, this.create(group))
    this.at(group).restore({
      parking: decode(optional(parkingCodec), parking),
      passing: decode(optional(passingCodec), passing),
      unsettled: unsettled.map((bytes) => decode(unsettledCodec, bytes)),
    })
  }

  has(what: Event['what'], { id }: Command, group?: string): boolean {
    return this.events.some(
      (event) => event.what === what && event.id === id && (group ?? event.group) === event.group,
    )
  }

  /** What one group has told another about a command. */
  itemsAbout({ id }: Command, from: string, to: string): SettlingItem[] {
    return this.sent
      .filter((each) => each.from === from && each.to === to)
      .map(({ bytes }) => decode(itemCodec, bytes) as SettlingItem)
      .filter((item) => (item.kind === 'relay' ? item.command.id : item.id) === id)
  }

  /** All that has been done, sent and kept, for comparing two runs. */
  trace(): string[] {
    return [
      ...this.events.map(({ what, group, id }) => `${group} ${what} ${id}`),
      ...this.sent.map(({ from, to, bytes }) => `${from} to ${to}: ${toHex(bytes)}`),
      ...GROUPS.flatMap((group) => this.checkpoint(group).map((bytes) => `${group} keeps ${toHex(bytes)}`)),
    ]
  }

  endBatch(): void {
    for (const settler of this.byGroup.values()) settler.unpark()
    for (const group of this.draining) if (this.draining.delete(group)) this.at(group).takeIn()
  }

  private create(group: string): Settler {
    const note = (what: Event['what'], { id }: Command) => void this.events.push({ what, group, id })
    const layout = { tree, partitioner }
    const share = { value: NO_BYTES, failures: [] }
    const answer = { kind: 'value', value: NO_BYTES }
    const job = { done: true, value: { ok: true, result: NO_BYTES, writes: [] } }
    const executor = {
      layout,
      group,
      run: (command) => (note('ran', command), job),
      runOver: () => job,
      // An atomic command asks for this once in each destination, as it reads its keys.
      applicationOf: (command) => note('ran', command),
      step: () => ({ job: undefined, get: () => share }),
      failureOfSnapshot: () => undefined,
      write: (command) => note('wrote', command),
      writesFor: () => NO_BYTES,
      modelOf: () => ({ direct: true }),
      answering: () => ({
        lift: () => share,
        combine: () => share,
        finish: () => answer,
        answerFor: () => answer,
      }),
    }
    return new Settler({
      layout,
      group,
      executor: executor as unknown as Executor,
      limits: this.limits,
      tuning: () => ({ maxUnsettled: this.setup.maxUnsettled ?? 100_000, readTimeoutMs: READ_TIMEOUT_MS }),
      now: () => this.now,
      rules: () => rulesAt(this.level),
      askForDrain: () => this.draining.add(group),
      onOrdered: (command) => note('ordered', command),
      send: (to, item) => {
        const [name, bytes] = [`${group} ${to}`, encode(itemCodec, item.get())]
        if (!this.edges.has(name)) this.edges.set(name, { from: group, to, items: [], taken: 0 })
        this.edges.get(name)!.items.push(bytes)
        this.sent.push({ from: group, to, bytes })
      },
      answer: (command, conclusion) =>
        note(conclusion.get().answer?.kind === 'value' ? 'answered' : 'refused', command),
      onBarrier: (command) => note('ran', command),
      preview: (command) => note('previewed', command),
    })
  }
}
