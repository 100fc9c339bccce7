/** An application whose code misbehaves on request, and what tests of a stuck group share. */
import { encode, fromHex } from '../../codec/index.js'
import {
  application,
  command,
  context,
  followUp,
  multicast,
  type StuckCause,
} from '../../partitions/index.js'
import { runningHost, suffer } from '../../sim/world/index.js'
import { type Ruling, signedChangeCodec } from '../../wire/index.js'
import { Counters, startCluster } from './support.js'

/** The hosts on which `wreck` goes wrong, if not all. A test may change it as it goes. */
export const afflicted = { hosts: undefined as string[] | undefined }

function strike(cause: StuckCause | undefined) {
  if (cause && (afflicted.hosts?.includes(runningHost()!) ?? true)) suffer(cause)
}

@application({ name: 'troubled', version: 1 })
export class Troubled extends Counters {
  @command({ writes: (keys) => keys })
  wreck(keys: string[], cause?: StuckCause): number {
    for (const key of keys) this.add(key)
    strike(cause)
    return this.get(keys[0])
  }

  @command({ reads: (key) => [key] })
  wreckReading(key: string, cause?: StuckCause): number {
    strike(cause)
    return this.get(key)
  }

  @multicast({ writes: (keys) => keys })
  wreckIn(keys: string[], partition: string, cause: StuckCause): void {
    this.addEach(keys)
    if (context().partition === partition) strike(cause)
  }

  @command({ writes: (key, cause) => (strike(cause), [key]) })
  wreckDeclaring(key: string, _cause?: StuckCause): number {
    return this.add(key)
  }

  @command({ reads: (key, cause) => (strike(cause), [key]) })
  wreckDeclaringRead(key: string, _cause?: StuckCause): number {
    return this.get(key)
  }

  @multicast({ reduce: ([cause]) => (strike(cause), cause) })
  wreckReducing(cause: StuckCause): StuckCause {
    return cause
  }

  @command({ writes: (key) => [key], maxSteps: 50_000 })
  runAway(key: string): void {
    for (;;) this.add(key)
  }

  /** Writes one value on the given hosts, and another on the rest. */
  @command({ writes: (key) => [key] })
  stray(key: string, hosts: string[], length = 0): void {
    this.blobs.set(key, hosts.includes(runningHost()!) ? 'odd'.padEnd(length) : 'usual')
  }

  @command({ reads: (key) => [key] })
  blob(key: string): string | undefined {
    return this.blobs.get(key)
  }

  @command()
  isAmong(hosts: string[]): boolean {
    return hosts.includes(runningHost()!)
  }

  @command({ callsOut: true })
  later(key: string, delayMs: number): void {
    followUp(this.add, [key], { delayMs })
  }
}

export function startTroubled(setup: Parameters<typeof startCluster>[1] = {}) {
  afflicted.hosts = undefined
  const cluster = startCluster(Troubled, setup)
  const { world, reportOf } = cluster
  const running = () => world.hosts.filter(({ replica }) => replica)

  function rule(ruling: Ruling, signer = 'local') {
    const signed = world.signed(ruling)
    signed.signatures[0].key = world.keyringOf(`client ${signer}`).publicKey
    const members = world.hostsOf(ruling.group).map(({ address }) => address)
    world.clients[0].connection.send(members, { kind: 'ruling', change: encode(signedChangeCodec, signed) })
  }

  return {
    ...cluster,
    patient: cluster.client.with({ timeoutMs: 600_000 }).call,
    /** The reason that each running replica gives. */
    stalls: () => running().map(({ id }) => reportOf(id).stall?.reason),
    rule,
    /** The ruling that voids what this replica is stuck on. */
    voiding(id: string): Ruling {
      const { group, epoch, stuck } = reportOf(id)
      return { kind: 'void', group, epoch, position: stuck[0].position, id: stuck[0].id }
    },
    adopting(id: string): Ruling {
      const { group, epoch, unstable } = reportOf(id)
      return {
        kind: 'adopt',
        group,
        epoch,
        position: unstable!.position,
        summary: fromHex(unstable!.summary),
      }
    },
    /** Every replica serves, with the same stable checkpoint, at this position or later. */
    converged: (position = 1) =>
      cluster.until(
        'the replicas agree',
        () =>
          world.hosts.every(({ id, group, replica }) => {
            const [own, first] = [replica?.report(), world.hostsOf(group)[0].replica?.report()]
            const isSaved = own && world.host(id).replica!.applier.savedPosition === own.stable
            return (
              isSaved &&
              own.phase === 'serving' &&
              !own.stall &&
              own.stable >= position &&
              own.digest === first?.digest
            )
          }),
        90_000,
      ),
  }
}

/** Settles to the code of a call, and can be looked at before that. */
export function outcomeOf(call: Promise<unknown>) {
  const outcome = { code: undefined as string | undefined, value: undefined as unknown }
  const done = call.then(
    (value) => Object.assign(outcome, { code: 'ok', value }).code,
    (error) => (outcome.code = error.code),
  )
  return Object.assign(outcome, { done })
}
