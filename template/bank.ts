import { application, command, multicast, range, Refusal, table } from 'byzgrove'

@application({ name: 'bank', version: 1 })
export default class Bank {
  balances = table<number>('balances')

  @command({ reads: (id) => [id] })
  balance(id: string): number {
    return this.balances.get(id) ?? 0
  }

  @command({ writes: (id) => [id], roles: ['teller'] })
  deposit(id: string, amount: number): number {
    checkAmount(amount)
    this.balances.set(id, this.balance(id) + amount)
    return this.balance(id)
  }

  // Runs once and atomically, whichever partitions hold the two accounts.
  @command({ writes: (from, to) => [from, to] })
  transfer(from: string, to: string, amount: number): void {
    checkAmount(amount)
    if (this.balance(from) < amount) throw new Refusal('insufficient-funds')
    this.balances.set(from, this.balance(from) - amount)
    this.balances.set(to, this.balance(to) + amount)
  }

  // Runs at every partition, each over its own keys.
  @multicast({ reads: () => [range()], reduce: (parts) => parts.reduce((a, b) => a + b, 0) })
  total(): number {
    let sum = 0
    for (const [, balance] of this.balances.entries()) sum += balance
    return sum
  }
}

// Callers may send anything, whatever the types say. The `args` option takes a zod schema for this.
function checkAmount(amount: number): void {
  if (!Number.isSafeInteger(amount) || amount <= 0) throw new Refusal('bad-amount')
}
