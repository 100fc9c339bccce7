import { application, cancel, command, context, prefix, Refusal, schedule, table } from 'byzgrove'
import * as z from 'zod'

export const CASH = 'EUR'
const DAY_MS = 86_400_000

const name = z.string().min(1).max(64)
const positive = z.bigint().positive()
/** Cents, or units of a security. A bigint stays exact, but `byzgrove call` sends a small one as a number. */
const amount = z.union([z.bigint(), z.int().transform(BigInt)]).pipe(positive.lt(10n ** 30n))
const trade = z
  .object({ seller: name, buyer: name, security: name, quantity: amount, price: amount })
  .refine(({ seller, buyer, security }) => seller !== buyer && security !== CASH, 'Not a trade')
const side = z.enum(['seller', 'buyer'])

export type Trade = z.infer<typeof trade>
export type Side = z.infer<typeof side>
export type Status = 'waiting' | 'settled' | 'expired'
export type Instruction = { side: Side; trade: Trade; status: Status }
export type Line = {
  number: number
  at: number
  asset: string
  change: bigint
  balance: bigint
  text: string
}
type InstructionKey = [account: string, kind: 'instruction', reference: string]

/** What two instructions must agree on. It starts with the seller, so both sides lie in one partition. */
function terms(side: Side, { seller, buyer, security, quantity, price }: Trade): string[] {
  return [seller, 'terms', buyer, security, String(quantity), String(price), side]
}

/** Any client may act for any account here. A real service would check `context().caller`. */
@application({ name: 'settlement', version: 1 })
export default class Settlement {
  participants = table<{ email: string }, string>('participants', {
    indexes: { email: { key: ({ email }) => email.toLowerCase(), unique: true } },
  })
  balances = table<bigint, [account: string, kind: 'balance', asset: string]>('balances')
  lines = table<Line, [account: string, kind: 'line', number: number]>('lines')
  instructions = table<Instruction, InstructionKey>('instructions', {
    indexes: {
      waiting: { key: ({ side, trade, status }) => (status === 'waiting' ? terms(side, trade) : undefined) },
    },
  })

  /** Opens an account or changes its address. Rejects with `not-unique` if another has the address. */
  @command({ writes: (account) => [account], args: [name, z.email().max(254)] })
  register(account: string, email: string): void {
    this.participants.set(account, { email })
  }

  @command({ discover: true, args: [z.email().max(254)] })
  accountOf(email: string): string | undefined {
    const [found] = this.participants.by('email', email.toLowerCase())
    return found?.[0]
  }

  @command({ writes: (account) => [prefix(account)], args: [name, name, amount], roles: ['custodian'] })
  deposit(account: string, asset: string, amount: bigint): void {
    this.post(account, asset, amount, 'deposit')
  }

  @command({ writes: (from, to) => [prefix(from), prefix(to)], args: [name, name, amount] })
  pay(from: string, to: string, amount: bigint): void {
    this.move(from, to, CASH, amount, `payment from ${from} to ${to}`)
  }

  /**
   * Settles against the other side's instruction, or waits for it for so many days. If either party
   * is short, the refusal undoes everything, and the other side goes on waiting.
   */
  @command({
    discover: true, // the entries of the index
    writes: (_reference, _side, { seller, buyer }) => [prefix(seller), prefix(buyer)],
    args: [name, side, trade, z.int().min(1).max(30)],
    callsOut: true,
  })
  submit(reference: string, side: Side, trade: Trade, days: number): Status {
    const { seller, buyer, security, quantity, price } = trade
    const key: InstructionKey = [trade[side], 'instruction', reference]
    this.requireAccount(seller)
    this.requireAccount(buyer)
    if (this.instructions.has(key)) throw new Refusal('duplicate-reference')

    const wanted = terms(side === 'seller' ? 'buyer' : 'seller', trade)
    const [match] = this.instructions.by('waiting', wanted, { limit: 1 })
    if (!match) {
      this.instructions.set(key, { side, trade, status: 'waiting' })
      schedule(key, context().now + days * DAY_MS, this.expire, [key])
      return 'waiting'
    }

    const [otherKey, other] = match
    const text = `${seller} sold ${quantity} ${security} to ${buyer}`
    this.move(seller, buyer, security, quantity, text)
    this.move(buyer, seller, CASH, price, text)
    this.instructions.set(key, { side, trade, status: 'settled' })
    this.instructions.set(otherKey, { ...other, status: 'settled' })
    cancel(otherKey)
    return 'settled'
  }

  /** A timer that was cancelled never runs, so the instruction is still waiting. */
  @command({ writes: (key) => [key], roles: [] })
  expire(key: InstructionKey): void {
    this.instructions.set(key, { ...this.instructions.get(key)!, status: 'expired' })
  }

  @command({ reads: (account, reference) => [[account, 'instruction', reference]], args: [name, name] })
  status(account: string, reference: string): Status | undefined {
    return this.instructions.get([account, 'instruction', reference])?.status
  }

  @command({ reads: (account, asset) => [[account, 'balance', asset]], args: [name, name] })
  balance(account: string, asset: string): bigint {
    return this.balances.get([account, 'balance', asset]) ?? 0n
  }

  /** Newest first. For the next page, pass the number of this one's last line. */
  @command({
    reads: (account) => [prefix(account, 'line')],
    args: [name, z.int().min(1).max(1000), z.int().optional()],
  })
  statement(account: string, limit: number, before?: number): Line[] {
    const rows = this.lines.entries(prefix(account, 'line'), {
      reverse: true,
      limit,
      after: before === undefined ? undefined : [account, 'line', before],
    })
    return Array.from(rows, ([, line]) => line)
  }

  private move(from: string, to: string, asset: string, amount: bigint, text: string): void {
    this.post(from, asset, -amount, text)
    this.post(to, asset, amount, text)
  }

  /** The only place where a balance changes, so a statement always adds up to it. */
  private post(account: string, asset: string, change: bigint, text: string): void {
    this.requireAccount(account)
    const balance = this.balance(account, asset) + change
    if (balance < 0n) throw new Refusal('insufficient', { account, asset })
    const number = (this.statement(account, 1)[0]?.number ?? 0) + 1
    this.balances.set([account, 'balance', asset], balance)
    this.lines.set([account, 'line', number], { number, at: context().now, asset, change, balance, text })
  }

  private requireAccount(account: string): void {
    if (!this.participants.has(account)) throw new Refusal('no-such-account', account)
  }
}
