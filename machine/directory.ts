import { type Checkpoint, checkpointCodec } from '../bft/index.js'
import { type Command, MAX_GROUPS, nameCodec } from '../byzcast/index.js'
import { decode, encode, type Infer, list, optional, struct, uint } from '../codec/index.js'
import { EVERY_ROLE } from '../config/cluster.js'
import type { Committee, Keyring, Membership, PublicKey } from '../crypto/index.js'
import type { StateView, WritableState } from '../state/index.js'
import {
  type Access,
  accessCodec,
  accessOf,
  type Layout,
  membershipCodec,
  successorOf,
} from '../wire/index.js'
import { recordsUnder, setRecord, systemKey } from './keys.js'

/** Administrators may connect, to make changes and backups, even if they may not call the application. */
export const admits = ({ anyone, clients, administrators }: Access, key: PublicKey): boolean =>
  anyone || administrators.includes(key) || clients.some((client) => client.key === key)

export const directoryCodec = struct({
  version: uint,
  access: accessCodec,
  /** This group's, then its neighbours'. */
  memberships: list(struct({ group: nameCodec, membership: membershipCodec }), MAX_GROUPS),
  /** This group's last membership, until the certificate that ended it has been ordered. */
  previous: optional(membershipCodec),
})
export type DirectoryRecord = Infer<typeof directoryCodec>

/** What a group starts from, before its log says otherwise. */
export function genesisOf(layout: Layout, group: string, version: number): DirectoryRecord {
  const memberships = [group, ...layout.tree.neighboursOf(group)].map((name) => ({
    group: name,
    membership: layout.membershipOf(name),
  }))
  return { version, access: accessOf(layout.cluster), memberships, previous: undefined }
}

export const isOriginal = ({ access, memberships }: DirectoryRecord): boolean =>
  access.serial === 0 && memberships.every(({ membership }) => membership.epoch === 0)

/** The replicated record of who is who: members, neighbours, clients, and the version in force. */
export class Directory {
  version: number
  access!: Access
  previous: Committee | undefined
  /** Counts changes, so that those who copy from here can tell when to look again. */
  revision = 0
  private readonly committees = new Map<string, Committee>()
  private readonly callers = new Map<PublicKey, Command['caller']>()
  private readonly handovers = new Map<string, Uint8Array>()
  private savedRevision = -1

  constructor(
    private readonly layout: Layout,
    private readonly group: string,
    private readonly state: StateView,
    genesis: DirectoryRecord,
  ) {
    const [record = genesis] = recordsUnder(state, systemKey('directory'), directoryCodec)
    this.version = record.version
    this.setAccess(record.access)
    for (const { group, membership } of record.memberships)
      this.committees.set(group, layout.committeeOf(group, membership))
    this.previous = record.previous && layout.committeeOf(group, record.previous)
  }

  get own(): Committee {
    return this.committees.get(this.group)!
  }

  get all(): Committee[] {
    return [...this.committees.values()]
  }

  neighbour(group: string): Committee | undefined {
    return group === this.group ? undefined : this.committees.get(group)
  }

  /** Who a key is to the application, or `undefined` if it may not call. */
  callerOf(key: PublicKey): Command['caller'] | undefined {
    return this.callers.get(key) ?? (this.access.anyone ? { key, name: undefined, roles: [] } : undefined)
  }

  /** As {@link admits}, without a search of the clients. */
  admits(key: PublicKey): boolean {
    return this.callerOf(key) !== undefined || this.access.administrators.includes(key)
  }

  /** Observers see all data, whatever roles guard the commands. */
  mayObserve(key: PublicKey): boolean {
    return this.holds(key, 'observer')
  }

  mayBackUp(key: PublicKey): boolean {
    return this.holds(key, 'backup') || this.access.administrators.includes(key)
  }

  private holds(key: PublicKey, role: string): boolean {
    return this.callerOf(key)?.roles.some((held) => held === role || held === EVERY_ROLE) === true
  }

  setAccess(access: Access): void {
    this.access = access
    this.callers.clear()
    for (const { key, name, roles } of access.clients) this.callers.set(key, { key, name, roles })
    this.revision++
  }

  setVersion(version: number): void {
    this.version = version
    this.revision++
  }

  beginEpoch(membership: Membership): void {
    this.previous = this.own
    this.committees.set(this.group, this.layout.committeeOf(this.group, membership))
    this.revision++
  }

  /** The committee whose certificate of handover this group would take next. */
  awaitingHandover(group: string): Committee | undefined {
    return group === this.group ? this.previous : this.committees.get(group)
  }

  /** Certificates are kept for ever, so that a party that has been away can follow the whole chain. */
  takeHandover(group: string, checkpoint: Checkpoint, keyring: Keyring): boolean {
    const old = this.awaitingHandover(group)
    const next = old && successorOf(old, checkpoint, keyring)
    if (!old || !next) return false
    if (group === this.group) this.previous = undefined
    else this.committees.set(group, next)
    this.handovers.set(systemKey('handover', group, old.epoch), encode(checkpointCodec, checkpoint))
    this.revision++
    return true
  }

  /** The certificate that ended an epoch of this group or a neighbour. */
  handover(group: string, epoch: number): Checkpoint | undefined {
    if (epoch >= (this.committees.get(group)?.epoch ?? 0)) return undefined
    const key = systemKey('handover', group, epoch)
    const stored = this.handovers.get(key) ?? this.state.get(key)
    return stored && decode(checkpointCodec, stored)
  }

  save(state: WritableState): void {
    if (this.savedRevision === this.revision) return
    this.savedRevision = this.revision
    const { version, access } = this
    const memberships = this.all.map(({ group, membership }) => ({ group, membership }))
    setRecord(
      state,
      systemKey('directory'),
      encode(directoryCodec, { version, access, memberships, previous: this.previous?.membership }),
    )
    for (const [key, value] of this.handovers) state.set(key, value)
    this.handovers.clear()
  }
}
