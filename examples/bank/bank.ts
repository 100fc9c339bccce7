import { application, command, multicast, range, Refusal, table } from 'byzgrove'
import * as z from 'zod'

const account = z.string().min(1).max(64)
const amount = z.number().int().positive()

@application({ name: 'bank', version: 1 })
export default class Bank {
  balances = table<number>('balances')

  @command({ reads: (id) => [id] })
  balance(id: string): number {
    return this.balances.get(id) ?? 0
  }

  @command({ writes: (id) => [id], args: [account, amount], roles: ['teller'] })
  deposit(id: string, amount: number): number {
    this.balances.set(id, this.balance(id) + amount)
    return this.balance(id)
  }

  /** Runs once and atomically, whichever partitions hold the two accounts. */
  @command({ writes: (from, to) => [from, to], args: [account, account, amount] })
  transfer(from: string, to: string, amount: number): void {
    if (this.balance(from) < amount) throw new Refusal('insufficient-funds', { balance: this.balance(from) })
    this.balances.set(from, this.balance(from) - amount)
    this.balances.set(to, this.balance(to) + amount)
  }

  /** Runs at every partition, each over its own accounts. */
  @multicast({ reads: () => [range()], reduce: (parts) => parts.reduce((a, b) => a + b, 0) })
  total(): number {
    let sum = 0
    for (const [, balance] of this.balances.entries()) sum += balance
    return sum
  }

  /** The lowest balance of any account, or `Infinity` if there is none. */
  @multicast({ reads: () => [range()], reduce: (parts) => Math.min(...parts) })
  lowest(): number {
    let lowest = Infinity
    for (const [, balance] of this.balances.entries()) lowest = Math.min(lowest, balance)
    return lowest
  }
}
