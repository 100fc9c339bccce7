/**
 * Spaces out what makes a peer's link carry whole batches again. They may be lost, or only queued on a slow link, which
 * repeats would slow further. So each wait is twice the last, until a repeat is seen to help or none has been needed.
 */
export class Backoff {
  private readonly peers = new Map<number, { readonly waitTicks: number; readonly dueAtTick: number }>()

  constructor(private readonly ticks: { readonly least: number; readonly most: number }) {}

  isDue(peer: number, tick: number): boolean {
    return tick >= (this.peers.get(peer)?.dueAtTick ?? 0)
  }

  onRepeated(peer: number, tick: number): void {
    const { least, most } = this.ticks
    const last = this.peers.get(peer)
    const waitTicks = last && tick - last.dueAtTick < most ? Math.min(2 * last.waitTicks, most) : least
    this.peers.set(peer, { waitTicks, dueAtTick: tick + waitTicks })
  }

  onHelped(peer: number): void {
    this.peers.delete(peer)
  }
}
