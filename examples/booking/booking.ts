import { action, application, command, effect, Refusal, type Result, saga, table } from 'byzgrove'
import { post } from '../post.js'

const charge = effect('charge', async (card: string, call) => {
  const { receipt } = await post<{ receipt?: string }>(`${process.env.PAYMENTS_URL}/charge`, card, call)
  if (receipt === undefined) throw new Refusal('card-declined')
  return receipt
})

/** It names the charge by its key, since a charge whose outcome is unknown has no receipt. */
const refund = effect('refund', (_card: string, call) =>
  post<unknown>(`${process.env.PAYMENTS_URL}/refund`, call.undoes, call),
)

@application({ name: 'booking', version: 1, effects: [charge, refund] })
export default class Booking {
  holders = table<string>('holders')

  /** Holds the seat and the room side by side, and then takes the payment. All of it happens, or none. */
  @command({ callsOut: true })
  book(guest: string, seat: string, room: string, card: string): string {
    const holds = [seat, room].map((item) => ({
      run: action(this.hold, item, guest),
      undo: action(this.release, item, guest),
    }))
    return saga([holds, [{ run: action(charge, card), undo: action(refund, card) }]], this.confirm)
  }

  @command({ reads: (item) => [item] })
  holder(item: string): string | undefined {
    return this.holders.get(item)
  }

  @command({ writes: (item) => [item], roles: [] })
  hold(item: string, guest: string): void {
    if (this.holders.has(item)) throw new Refusal('taken', item)
    this.holders.set(item, guest)
  }

  @command({ writes: (item) => [item], roles: [] })
  release(item: string, guest: string): void {
    if (this.holder(item) === guest) this.holders.delete(item)
  }

  @command({ roles: [] })
  confirm(outcome: Result<unknown[][]>): string {
    if (!outcome.ok) throw new Refusal(outcome.code, outcome.detail)
    return outcome.value[1]![0] as string
  }
}
