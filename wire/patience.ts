/**
 * How long to wait before sending again. It follows how long answers have lately taken, because sending
 * everything again to a group that is only busy makes it busier.
 */
export class Patience {
  private usualTicks = 0

  constructor(
    private readonly leastTicks: number,
    private readonly mostTicks: number,
  ) {}

  get ticks(): number {
    return Math.min(this.mostTicks, Math.max(this.leastTicks, Math.ceil(3 * this.usualTicks)))
  }

  /** A long wait counts at once, and is forgotten over the next few dozen. */
  record(waitedTicks: number): void {
    this.usualTicks = Math.max(Math.min(waitedTicks, this.mostTicks), 0.9 * this.usualTicks)
  }
}
