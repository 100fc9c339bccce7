/** How much of something each party may have in one tick. */
export class Quota<Party> {
  private readonly used = new Map<Party, number>()

  constructor(private readonly perTick: number) {}

  /** False, with nothing taken, if the party has less than `amount` left. */
  take(party: Party, amount = 1): boolean {
    const used = (this.used.get(party) ?? 0) + amount
    if (used > this.perTick) return false
    this.used.set(party, used)
    return true
  }

  tick(): void {
    this.used.clear()
  }
}
