/** An observer of one group, and at times a second that follows the first. Each has faults of its own. */
import { equalBytes } from '../../../codec/index.js'
import type { PublicKey } from '../../../crypto/index.js'
import { DEFAULT_CLIENT, type Endpoint, ObserverHost, type Random } from '../../world/index.js'
import { rowsOf } from '../rows.js'
import { Violation } from '../violation.js'
import { foremostOf, type Reader, type ReaderOptions } from './reader.js'

const PROPERTY = 'observer'

export class Observers implements Reader {
  readonly step = 'catching up of observers'
  private readonly group: string
  private readonly hosts: ObserverHost[] = []

  constructor(
    private readonly options: ReaderOptions,
    private readonly random: Random,
  ) {
    this.group = random.pick(options.world.cluster.groups).name
    const first = this.add('other', undefined)
    if (!random.chance(0.25)) return
    options.note('observer-chained')
    this.add(DEFAULT_CLIENT, [first.asServer.address])
  }

  isDone(): boolean {
    const position = foremostOf(this.options.ledger, this.group)?.machine.executed
    return (
      position !== undefined &&
      this.hosts.every(({ observer }) => observer?.applier.machine?.executed === position)
    )
  }

  /** Batches and checkpoints were compared as they came. This finds rows that differ under equal roots. */
  check(): void {
    const { ledger, note } = this.options
    const theirs = foremostOf(ledger, this.group)!
    for (const { observer, options, counters } of this.hosts) {
      const { machine, state } = observer!.applier
      if (!equalBytes(rowsOf(state), rowsOf(theirs.state)))
        throw new Violation(
          PROPERTY,
          `${options.id} holds other rows than ${this.group} at batch ${machine!.position}`,
        )
      if (counters['observer-skipped']) note('observer-skipped', options.id)
      note('observer-checked', options.id)
    }
  }

  private add(client: string, upstream: readonly PublicKey[] | undefined): ObserverHost {
    const { group, random } = this
    const { world, ledger, storm } = this.options
    const id = `${group}-observer${this.hosts.length}`
    const host = new ObserverHost(world, {
      id,
      group,
      upstream,
      keyring: world.keyringOf(`client ${client}`),
      random: random.fork(),
      archive: random.chance(0.5),
      probe: {
        applying: ({ position, digest }) =>
          ledger.agree(PROPERTY, { id }, `batch ${position} of ${group}`, digest),
        checkpointed: (position, summary) =>
          ledger.agree(PROPERTY, { id }, `checkpoint ${position} of ${group}`, summary),
      },
      onFatal: (reason) => ledger.fail('no crash', `${id} stopped: ${reason}`),
    })
    this.hosts.push(host)
    world.timeline.after(random.chance(0.6) ? 0 : 4000 * random.next(), () => host.start())
    for (let count = random.between(0, 3); count > 0; count--) storm.sometime(() => this.strike(host))
    return host
  }

  private strike(host: ObserverHost): void {
    const { random } = this
    const { world, note } = this.options
    const lasting = (undo: () => void): void => world.timeline.after(20 + 3000 * random.next() ** 2, undo)
    const fault = random.pick(['crashed', 'crashed', 'wiped', 'cut-off', 'cut-off'] as const)
    note(`observer-${fault}`, host.options.id)
    if (fault === 'cut-off') {
      const inside = new Set<Endpoint>([host.asClient, host.asServer])
      return lasting(world.network.block((from, to) => inside.has(from) || inside.has(to)))
    }
    if (fault === 'wiped') host.wipe()
    else host.crash()
    lasting(() => host.start())
  }
}
