/** Honest clients, which call in bursts or at a steady pace, under every response model and record what they see. */
import type { ByzgroveError } from '../../base/index.js'
import { startCall } from '../../client/index.js'
import { BUILT_IN_MODELS, confirmModel, type Part, reduceModel } from '../../response-models/index.js'
import { checkLinearizability, History } from '../linearizability/index.js'
import type { ClientHost, Random, World } from '../world/index.js'
import { type CommandName, inOrder, type Input, type Output, registerModel } from './register-model.js'
import type { Pairs } from './registers.js'
import { PASSING_CLIENT, type Scenario, type SteadyLoad } from './scenario.js'
import type { Timing } from './service-level.js'
import { Violation } from './violation.js'

type Choice = readonly [name: CommandName, mostKeys: number]

const weighted = (...mix: [...Choice, weight: number][]): Choice[] =>
  mix.flatMap(([name, keys, weight]) => new Array<Choice>(weight).fill([name, keys]))

const USUAL = weighted(
  ['read', 1, 6],
  ['stir', 1, 5],
  ['stirEach', 3, 4],
  ['readEach', 3, 2],
  ['scan', 6, 1],
  ['swap', 2, 2],
  ['read', 3, 1],
  ['mark', 2, 1],
)
const DENSE = weighted(
  ['read', 1, 14],
  ['stir', 1, 10],
  ['stirEach', 2, 12],
  ['readEach', 2, 2],
  ['swap', 2, 1],
)
const CALLING_OUT: readonly Choice[] = [
  ['viaEffect', 2],
  ['viaCommand', 3],
  ['viaSaga', 2],
]
/** Steady clients call in this many shifts, so that a batch holds several requests. */
const SHIFTS = 2
/** These say that nothing was changed. */
const HARMLESS_CODES = ['overloaded', 'partition-unavailable', 'compensated']

interface Caller {
  host: ClientHost
  readonly key: string
  due: number
  busy: boolean
}

export class Workload {
  /** Every call made, by its tag. */
  readonly issued = new Map<number, Input>()
  readonly counters: Record<string, number> = {}
  readonly timings: Timing[] = []
  private readonly history = new History<Input, Output>()
  private readonly callers: Caller[] = []
  private readonly allKeys: number[]
  private unexpected: Violation | undefined

  constructor(
    private readonly world: World,
    private readonly scenario: Scenario,
    private readonly random: Random,
  ) {
    this.allKeys = Array.from({ length: scenario.keyCount }, (_, key) => key)
    const { steady, waves, clients, clientKeys } = scenario
    // Under a steady load no key has more clients than its share of sessions.
    const steadyKey = (place: number): string =>
      place === 0 ? PASSING_CLIENT : clientKeys[place % clientKeys.length]!
    for (let place = 0; place < clients; place++)
      this.addCaller(steady ? steadyKey(place) : random.pick(clientKeys))
    if (steady)
      this.callers.forEach((_, place) =>
        this.pace(place, steady, (steady.paceMs * (place % SHIFTS)) / SHIFTS + random.next()),
      )
    else for (const atMs of waves) world.timeline.after(atMs, () => this.startWave())
  }

  get isIdle(): boolean {
    return this.callers.every(({ busy }) => !busy)
  }

  /** One client dies in the middle of its call, and a new one takes its place. */
  vanish(): void {
    const [gone] = this.callers.splice(this.random.below(this.callers.length), 1)
    if (gone!.busy) this.count('client-vanished')
    gone!.host.vanish()
    this.addCaller(gone!.key)
  }

  /** Writes every key at once, which would wait for ever if anything were still held. */
  finish(): void {
    this.call(this.callers[0]!, 'stir', this.allKeys, reduceModel)
  }

  check(): void {
    if (this.unexpected) throw this.unexpected
    const result = checkLinearizability(registerModel(this.allKeys.length), this.history.operations)
    if (result.verdict !== 'linearizable') throw new Violation('linearizability', result.explanation)
  }

  /** A steady load's sessions are so short that a storm, which also moves clocks, can end one that is in use. */
  private get mayHaveExpired(): boolean {
    return this.world.timeline.nowMs > (this.scenario.steady?.calmMs ?? Infinity)
  }

  private addCaller(key: string): void {
    this.callers.push({ host: this.world.addClient(key), key, due: 0, busy: false })
  }

  private pace(place: number, steady: SteadyLoad, afterMs = steady.paceMs): void {
    const { timeline } = this.world
    if (timeline.nowMs + afterMs >= steady.calmMs + this.scenario.stormMs) return
    timeline.after(afterMs, () => {
      this.pace(place, steady)
      const caller = this.callers[place]!
      caller.due = 1
      if (!caller.busy) this.next(caller)
    })
  }

  private startWave(): void {
    for (const caller of this.callers) {
      caller.due += this.scenario.callsPerWave
      if (!caller.busy) this.next(caller)
    }
  }

  private next(caller: Caller): void {
    const { random, allKeys } = this
    caller.busy = false
    if (caller.due === 0) return
    caller.due--
    if (caller.key === PASSING_CLIENT) {
      caller.host.vanish()
      caller.host = this.world.addClient(caller.key)
    }
    const [name, most] = random.pick(
      random.chance(this.scenario.callingOut) ? CALLING_OUT : this.scenario.dense ? DENSE : USUAL,
    )
    const count = random.between(Math.min(2, most), most)
    const first = random.below(allKeys.length)
    const keys = name === 'scan' ? allKeys.slice(first, first + count) : random.some(allKeys, count)
    this.call(caller, name, keys, random.pick(BUILT_IN_MODELS))
  }

  private call(
    caller: Caller,
    name: CommandName,
    keys: number[],
    model: (typeof BUILT_IN_MODELS)[number],
  ): void {
    const { host } = caller
    const input = { name, tag: this.issued.size + 1, keys }
    this.issued.set(input.tag, input)
    const pending = this.history.begin(host.id, input)
    const operation = this.world.applications[0]!.operations.get(name)!
    const options = { timeoutMs: Infinity, fastReads: this.random.chance(0.8) }
    const goOn = (): void => this.world.timeline.after(this.random.next(), () => this.next(caller))
    const largestBytes = name === 'mark' && this.scenario.steady?.largestValueBytes
    const padding = largestBytes ? ['.'.repeat(this.random.below(largestBytes))] : []
    const timing: Timing = { name, startMs: this.world.timeline.nowMs }
    const ended = (code: string): void => {
      Object.assign(timing, { code, endMs: this.world.timeline.nowMs })
      this.count(`calls-${code}`)
      goOn()
    }
    this.timings.push(timing)
    caller.busy = true
    startCall(host.connection, operation, model, [input.tag, keys, ...padding], options, {
      resolve: (value) => {
        const pairs = (): Pairs =>
          model === reduceModel ? (value as Pairs) : (value as Part<Pairs>[]).flatMap(({ result }) => result)
        pending.end(model === confirmModel ? 'confirmed' : inOrder(pairs()))
        ended('answered')
      },
      reject: ({ code, message }: ByzgroveError) => {
        if (message.includes('no room for another session'))
          this.unexpected ??= new Violation('sessions', `${host.id} was turned away: ${message}`)
        if (code === 'unlucky') pending.end(code)
        else if (HARMLESS_CODES.includes(code)) pending.discard()
        else if (code !== 'outcome-unknown' || !this.mayHaveExpired)
          this.unexpected ??= new Violation(
            'answers',
            `${name}(${input.tag}) failed with ${code}: ${message}`,
          )
        ended(code)
      },
    })
  }

  private count(event: string): void {
    this.counters[event] = (this.counters[event] ?? 0) + 1
  }
}
