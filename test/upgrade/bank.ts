/** An application as written for release 0.1.0. It must go on using nothing newer. */
import { application, command, followUp, multicast, range, Refusal, table } from 'byzgrove'

@application({ name: 'bank', version: 1 })
export default class Bank {
  balances = table<number>('balances')
  bells = table<number>('bells')

  @command({ reads: (id) => [id] })
  balance(id: string): number {
    return this.balances.get(id) ?? 0
  }

  @command({ writes: (id) => [id] })
  deposit(id: string, amount: number): void {
    this.balances.set(id, this.balance(id) + amount)
  }

  @command({ writes: (from, to) => [from, to] })
  transfer(from: string, to: string, amount: number): void {
    if (this.balance(from) < amount) throw new Refusal('insufficient-funds')
    this.deposit(from, -amount)
    this.deposit(to, amount)
  }

  @multicast({ reads: () => [range()], reduce: (parts) => parts.reduce((a, b) => a + b, 0) })
  total(): number {
    return [...this.balances.entries()].reduce((sum, [, balance]) => sum + balance, 0)
  }

  @multicast({ reads: () => [range()], reduce: (parts) => Math.min(...parts) })
  lowest(): number {
    return Math.min(...[...this.balances.entries()].map(([, balance]) => balance))
  }

  /** The timer waits in the partition of `home`, and rings in that of `bell`. */
  @command({ writes: (home) => [home], callsOut: true })
  setTimer(_home: string, bell: string, delayMs: number): void {
    followUp(this.ring, [bell], { delayMs })
  }

  @command({ writes: (bell) => [bell] })
  ring(bell: string): void {
    this.bells.set(bell, (this.bells.get(bell) ?? 0) + 1)
  }

  @multicast({ reads: () => [range()], reduce: (parts) => parts.flat() })
  rings(): [unknown, number][] {
    return [...this.bells.entries()]
  }
}
