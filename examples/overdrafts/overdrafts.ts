import { application, command, multicast, range, table } from 'byzgrove'

@application({ name: 'overdrafts', version: 1 })
export default class Overdrafts {
  balances = table<number>('balances')

  @command({ writes: (id) => [id] })
  post(id: string, amount: number): void {
    this.balances.set(id, (this.balances.get(id) ?? 0) + amount)
  }

  /** Each partition counts its own, and one number travels up each edge. */
  @multicast({ reads: () => [range()], reduce: (counts) => counts.reduce((a, b) => a + b, 0) })
  overdrawn(): number {
    return [...this.balances.entries()].filter(([, balance]) => balance < 0).length
  }
}
