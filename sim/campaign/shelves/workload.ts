/** Clients of the shelves. Some send a call twice under one idempotency key, some read through a snapshot, and one lies. */
import type { ByzgroveError } from '../../../base/index.js'
import {
  type CallListener,
  callGroup,
  type CallOptions,
  routeCall,
  startCall,
} from '../../../client/index.js'
import { encode, encodeValue } from '../../../codec/index.js'
import { type Claim, encodeKey, KEYS_END, type Operation } from '../../../partitions/index.js'
import { reduceModel } from '../../../response-models/index.js'
import { leaseCodec, RESERVED } from '../../../wire/index.js'
import { checkLinearizability, History } from '../../linearizability/index.js'
import { HOSTILE_CLIENT } from '../../roles/index.js'
import type { ClientHost, Random, World } from '../../world/index.js'
import type { Scenario } from '../scenario.js'
import { Violation } from '../violation.js'
import { COLOURS, type Slots } from './commands.js'
import { type ShelfCommand, type ShelfInput, shelfModel, type ShelfOutput } from './model.js'
import { rereadQueue } from './pages.js'

const MIX: readonly ShelfCommand[] = [
  ...([
    'chase',
    'chase',
    'chaseLater',
    'rename',
    'rename',
    'rename',
    'lookUp',
    'recolour',
    'recolour',
  ] as const),
  ...(['push', 'push', 'pop', 'pop', 'arm', 'arm', 'disarm', 'survey', 'survey'] as const),
]
/** These say that nothing was changed. */
const HARMLESS_CODES = [
  'overloaded',
  'partition-unavailable',
  'index-not-ready',
  'snapshot-expired',
  'too-many-snapshots',
]
const CALLERS = 3
const LONGEST_TIMER_MS = 600

/** What one sending of a call came to. Nothing, if it certainly had no effect. */
type Ending = ShelfOutput | undefined

export class ShelfWorkload {
  private readonly history = new History<ShelfInput, ShelfOutput>()
  private readonly hostile: ClientHost
  /** All have one key, so any can repeat another's call. */
  private readonly callers: { readonly host: ClientHost; due: number; busy: boolean }[]
  /** The surveys whose snapshots could not be read. */
  private readonly unread = new Set<ShelfInput>()
  private tags = 0
  private unexpected: Violation | undefined

  constructor(
    private readonly world: World,
    private readonly scenario: Scenario,
    private readonly random: Random,
    private readonly note: (event: string) => void,
  ) {
    this.callers = Array.from({ length: CALLERS }, () => ({
      host: world.addClient('other'),
      due: 0,
      busy: false,
    }))
    this.hostile = world.addClient(HOSTILE_CLIENT)
    for (const atMs of scenario.waves) world.timeline.after(atMs, () => this.startWave())
  }

  get isIdle(): boolean {
    return this.callers.every(({ busy }) => !busy)
  }

  /** Call it once no timer is left. The history ends in a look at all that is, which shows whether each went off. */
  finish(): void {
    const caller = this.callers[0]!
    const keys = Array.from({ length: this.scenario.keyCount }, (_, key) => key)
    const disarm = (): void => {
      const key = keys.pop()
      const input = key === undefined ? this.inputOf('survey', []) : this.inputOf('disarm', [key])
      this.record(input, [caller.host], {}, () => {
        if (key === undefined) caller.busy = false
        else disarm()
      })
    }
    caller.busy = true
    disarm()
  }

  check(): void {
    if (this.unexpected) throw this.unexpected
    const operations = this.history.operations.filter(({ input }) => !this.unread.has(input))
    const result = checkLinearizability(shelfModel(this.scenario.keyCount), operations)
    if (result.verdict !== 'linearizable') throw new Violation('linearizability', result.explanation)
  }

  private startWave(): void {
    if (this.random.chance(0.3)) this.lie()
    for (const caller of this.callers) {
      caller.due += this.scenario.callsPerWave
      if (!caller.busy) this.next(caller)
    }
  }

  private next(caller: ShelfWorkload['callers'][number]): void {
    const { random, world } = this
    caller.busy = caller.due > 0
    if (!caller.busy) return
    caller.due--
    const name = random.pick(MIX)
    const input = this.inputOf(name, this.argumentsOf(name))
    const goOn = (): void => world.timeline.after(random.next(), () => this.next(caller))
    if (name === 'survey') return this.surveyBySnapshot(caller.host, input, goOn)
    if (!random.chance(0.3)) return this.record(input, [caller.host], {}, goOn)
    this.record(
      input,
      [caller.host, random.pick(this.callers).host],
      { idempotencyKey: `${input.tag}` },
      goOn,
    )
  }

  private inputOf(name: ShelfCommand, args: number[]): ShelfInput {
    // A push uses the two tags after its own.
    return { name, tag: (this.tags += 3), args }
  }

  private argumentsOf(name: ShelfCommand): number[] {
    const { random, world } = this
    const { keyCount } = this.scenario
    const [key, other] = [random.below(keyCount), random.below(keyCount)]
    if (name === 'chase' || name === 'chaseLater') return [key, keyCount]
    if (name === 'recolour') return [random.below(COLOURS)]
    if (name !== 'arm') return name === 'rename' ? [key, other] : name === 'survey' ? [] : [key]
    return [key, other, world.clockMs + random.below(LONGEST_TIMER_MS)]
  }

  /** Has each of the hosts send the call. To the history it is one call, which ends with the first answer. */
  private record(
    input: ShelfInput,
    hosts: readonly ClientHost[],
    options: CallOptions,
    done: (ending: Ending) => void,
  ): void {
    const { name, tag, args } = input
    const pending = this.history.begin(hosts[0]!.id, input)
    if (name === 'arm') this.history.begin('timer', { name: 'ring', tag, args: args.slice(0, 2) })
    let first: Ending
    let left = hosts.length
    const onEnding = (ending: Ending): void => {
      if (ending && !first) pending.end((first = ending))
      else if (ending && JSON.stringify(ending) === JSON.stringify(first)) this.note('call-repeated')
      else if (ending)
        this.unexpected ??= new Violation('exactly once', `a repeat of ${name}(${tag}) got another answer`)
      if (--left > 0) return
      if (!first) pending.discard()
      done(first)
    }
    for (const [place, host] of hosts.entries())
      this.world.timeline.after(place * 50 * this.random.next(), () =>
        this.send(host, input, options, onEnding),
      )
  }

  /** To the history, the survey is over as soon as the snapshot is taken. It is made only later. */
  private surveyBySnapshot(host: ClientHost, input: ShelfInput, done: () => void): void {
    const { connection } = host
    const pending = this.history.begin(host.id, input)
    const ask = (name: string, snapshot: number, leaseMs: number, listener: CallListener): void =>
      callGroup(
        connection,
        connection.layout.tree.root,
        name,
        encode(leaseCodec, { snapshot, leaseMs }),
        { timeoutMs: Infinity },
        listener,
      )
    const onTaken = (snapshot: number): void => {
      const slots: Slots = []
      pending.end(slots)
      let readers = 2
      const endOne = (): void => {
        if (--readers === 0) ask(RESERVED.lease, snapshot, 0, { resolve: done, reject: done })
      }
      const onRead = (ending: Ending): void => {
        if (ending) slots.push(...(ending as Slots))
        if (ending) this.note('snapshot-read')
        else this.unread.add(input)
        endOne()
      }
      rereadQueue(this.world, host, snapshot, {
        onPage: () => this.note('snapshot-paged'),
        onViolation: (violation) => (this.unexpected ??= violation),
        onEnd: (error) => {
          if (error) this.checkHarmless(input, error)
          endOne()
        },
      })
      this.world.timeline.after(400 * this.random.next(), () => this.send(host, input, { snapshot }, onRead))
    }
    ask(RESERVED.snapshot, 0, 20_000, {
      resolve: (id) => onTaken(id as number),
      reject: (error) => {
        this.checkHarmless(input, error)
        pending.discard()
        done()
      },
    })
  }

  private send(
    host: ClientHost,
    input: ShelfInput,
    options: CallOptions & { snapshot?: number },
    done: (ending: Ending) => void,
  ): void {
    const all = { ...options, timeoutMs: Infinity, fastReads: this.random.chance(0.8) }
    startCall(host.connection, this.operationOf(input.name), reduceModel, [input.tag, ...input.args], all, {
      resolve: (slots) => done(slots as Slots),
      reject: (error) => {
        const { code } = error
        this.note(`shelf-${code}`)
        if (code === 'not-unique' || code === 'empty') return done(code)
        this.checkHarmless(input, error)
        done(undefined)
      },
    })
  }

  private checkHarmless({ name, tag }: ShelfInput, { code, message }: ByzgroveError): void {
    if (!HARMLESS_CODES.includes(code))
      this.unexpected ??= new Violation('answers', `${name}(${tag}) failed with ${code}: ${message}`)
  }

  /** A try with claims that nothing asked for, or with a timer. It is never sent again. */
  private lie(): void {
    const { random, hostile } = this
    const key = (): string => encodeKey(random.below(this.scenario.keyCount))
    const claims = (): Claim[] =>
      Array.from({ length: random.below(3) }, () => ({
        from: random.pick(['', key()]),
        to: random.pick([undefined, KEYS_END, key()]),
        write: random.chance(0.7),
      }))
    const envelope = {
      guess: { tries: random.below(40), sure: claims(), likely: claims() },
      timer: random.chance(0.2) ? { key: key(), token: '' } : undefined,
    }
    const { connection } = hostile
    const [name, model] = ['scribble', reduceModel.name]
    let route: ReturnType<typeof routeCall>
    try {
      route = routeCall(connection, this.operationOf(name), model, encodeValue([-1, 0]), envelope)
    } catch {
      // No route can be found for claims that make no sense.
      return
    }
    const ignore = (): void => {}
    const options = { fast: false, timeoutMs: 5000, signal: undefined, onParts: undefined }
    connection.submit({ name, model, ...route, ...options, resolve: ignore, reject: ignore })
    this.note('hostile-guess')
  }

  private operationOf(name: string): Operation {
    return this.world.applications[0]!.operations.get(name)!
  }
}
