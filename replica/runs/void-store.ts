import type { Store } from '../../base/index.js'
import { nameCodec } from '../../byzcast/index.js'
import { type Codec, type Infer, list, struct, uint } from '../../codec/index.js'
import { openRecord, sealRecord } from '../../crypto/index.js'
import { STUCK_CAUSES, type StuckCause } from '../../partitions/index.js'
import { grounds, runFields, type RunName, type Void, voidCodec } from '../../wire/index.js'

const VOID_PREFIX = 'void/'
const PROMISE_PREFIX = 'promise/'
/** Voids that are kept below the saved checkpoint, for observers that are behind. */
const KEPT_VOIDS = 256

const cause: Codec<StuckCause> = {
  write: (writer, value) => uint.write(writer, STUCK_CAUSES.indexOf(value)),
  read: (reader) => STUCK_CAUSES[uint.read(reader)] ?? 'crash',
}

const promiseCodec = struct({ ...runFields, command: nameCodec, cause, promised: list(grounds, 2) })
export type KeptPromise = Infer<typeof promiseCodec>

const digits = (number: number): string => number.toString(16).padStart(14, '0')
const nameOf = ({ position, id }: RunName): string => `${digits(position)}/${digits(id)}`

/** Voids, and this replica's promises. They lie beside the log, which may have no room for them. */
export class VoidStore {
  private readonly voids: Map<string, Void>
  private readonly promises: Map<string, KeptPromise>

  constructor(private readonly store: Store) {
    this.voids = this.load(VOID_PREFIX, voidCodec)
    this.promises = this.load(PROMISE_PREFIX, promiseCodec)
  }

  get(run: RunName): Void | undefined {
    return this.voids.size === 0 ? undefined : this.voids.get(nameOf(run))
  }

  /** Those from one position up to and including another, earliest first. */
  between(from: number, to: number): Void[] {
    if (this.voids.size === 0) return []
    return [...this.voids.values()]
      .filter(({ position }) => position >= from && position <= to)
      .sort((a, b) => a.position - b.position || a.id - b.id)
  }

  /** It need not be durable, since the promises that it was made from are. */
  keep(proven: Void): void {
    const sealed = sealRecord(voidCodec, proven)
    this.voids.set(nameOf(proven), openRecord(voidCodec, sealed)!)
    this.store.put(VOID_PREFIX + nameOf(proven), sealed)
    this.store.sync(() => {})
  }

  /** The promises that no void has followed. */
  get openPromises(): KeptPromise[] {
    return [...this.promises.values()].filter((promise) => !this.get(promise))
  }

  keepPromise(promise: KeptPromise, done: () => void): void {
    this.promises.set(nameOf(promise), promise)
    this.store.put(PROMISE_PREFIX + nameOf(promise), sealRecord(promiseCodec, promise))
    this.store.sync(done)
  }

  /** The state up to this position is on the disk, so this replica runs nothing there again. */
  prune(position: number): void {
    for (const [name, promise] of this.promises)
      if (promise.position <= position && this.promises.delete(name)) this.store.remove(PROMISE_PREFIX + name)
    for (const name of this.between(0, position).map(nameOf).slice(0, -KEPT_VOIDS)) {
      this.voids.delete(name)
      this.store.remove(VOID_PREFIX + name)
    }
  }

  private load<T extends RunName>(prefix: string, codec: Codec<T>): Map<string, T> {
    const { store } = this
    const records = store.keys(prefix, `${prefix}~`, Number.MAX_SAFE_INTEGER).flatMap((key) => {
      const record = openRecord(codec, store.get(key)!)
      if (!record) store.remove(key)
      return record ?? []
    })
    return new Map(records.map((record) => [nameOf(record), record]))
  }
}
