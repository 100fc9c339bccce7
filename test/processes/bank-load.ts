/** Clients that keep calling the bank, and the model that their history must fit. */
import { setTimeout as sleep } from 'node:timers/promises'
import { expect } from 'vitest'
import Bank from '../../examples/bank/bank.js'
import type { Client } from '../../index.js'
import { checkLinearizability, History, type Model } from '../../testing.js'
import { until } from './support.js'

export const ACCOUNTS = ['ann', 'bob', 'sam', 'zoe']
export const OPENING_BALANCE = 100

type Input =
  | { name: 'transfer'; args: [string, string, number] }
  | { name: 'balance'; args: [string] }
  | { name: 'total' | 'lowest'; args: [] }
type Output = number | 'done' | 'insufficient-funds'

const model: Model<Record<string, number>, Input, Output> = {
  initial: () => Object.fromEntries(ACCOUNTS.map((id) => [id, OPENING_BALANCE])),
  step(state, input) {
    if (input.name === 'balance') return { state, output: state[input.args[0]] }
    if (input.name === 'transfer') {
      const [from, to, amount] = input.args
      if (state[from] < amount) return { state, output: 'insufficient-funds' }
      return { state: { ...state, [from]: state[from] - amount, [to]: state[to] + amount }, output: 'done' }
    }
    const balances = Object.values(state)
    return {
      state,
      output: input.name === 'total' ? balances.reduce((a, b) => a + b) : Math.min(...balances),
    }
  },
  describe: ({ name, args }, output) => `${name}(${args.join(', ')}) -> ${output}`,
}

const below = (bound: number) => Math.floor(Math.random() * bound)

function draw(): Input {
  const [kind, from] = [below(10), below(ACCOUNTS.length)]
  if (kind < 2) return { name: kind === 0 ? 'total' : 'lowest', args: [] }
  if (kind < 4) return { name: 'balance', args: [ACCOUNTS[from]] }
  const to = (from + 1 + below(ACCOUNTS.length - 1)) % ACCOUNTS.length
  return { name: 'transfer', args: [ACCOUNTS[from], ACCOUNTS[to], 1 + below(60)] }
}

export class BankLoad {
  readonly history = new History<Input, Output>()
  completed = 0
  longestMs = 0
  private stopping = false
  private failure: unknown
  private loops: Promise<void>[] = []

  constructor(private readonly bank: Client<typeof Bank>) {}

  async start(callers = 6): Promise<this> {
    await Promise.all(ACCOUNTS.map((id) => this.bank.call.deposit(id, OPENING_BALANCE)))
    const loop = async (caller: number) => {
      for (; !this.stopping; await sleep(below(20))) await this.call(caller, draw())
    }
    this.loops = Array.from({ length: callers }, (_, caller) =>
      loop(caller).catch((error) => void (this.failure ??= error)),
    )
    return this
  }

  /** Waits until this many more calls have been answered. */
  async progress(calls = 40): Promise<void> {
    const target = this.completed + calls
    await until(`${calls} more answers`, () => this.failure ?? this.completed >= target)
    if (this.failure) throw this.failure
  }

  /** Stops, reads every balance, and checks the whole history. */
  async finish(): Promise<void> {
    this.stopping = true
    await Promise.all(this.loops)
    if (this.failure) throw this.failure
    for (const id of ACCOUNTS) await this.call('audit', { name: 'balance', args: [id] })
    const { verdict, explanation } = checkLinearizability(model, this.history.operations, { maxSteps: 2e7 })
    expect(verdict, explanation).toBe('linearizable')
  }

  answersTo(name: Input['name']): (Output | undefined)[] {
    return this.history.operations.filter(({ input }) => input.name === name).map(({ output }) => output)
  }

  private async call(caller: string | number, input: Input): Promise<void> {
    const pending = this.history.begin(caller, input)
    const startMs = performance.now()
    try {
      pending.end(
        (await (this.bank.call[input.name] as (...args: unknown[]) => Promise<Output>)(...input.args)) ??
          'done',
      )
    } catch (error) {
      // A read may be given up while a partition is away. Every write must get its answer.
      if (input.name !== 'transfer' && error.code === 'partition-unavailable') return pending.discard()
      if (error.code !== 'insufficient-funds') throw error
      pending.end(error.code)
    } finally {
      this.longestMs = Math.max(this.longestMs, performance.now() - startMs)
    }
    this.completed++
  }
}
