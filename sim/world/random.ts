/** A seeded source of chance. The same seed gives the same numbers on every machine. */
export class Random {
  private a: number
  private b: number
  private c = 0x243f6a88
  private d = 1

  constructor(seed: number) {
    this.a = seed >>> 0
    this.b = Math.floor(seed / 2 ** 32) >>> 0
    for (let warming = 0; warming < 16; warming++) this.next()
  }

  /** In [0, 1), by Doty-Humphrey's small fast counting generator. */
  next(): number {
    const result = (this.a + this.b + this.d++) | 0
    this.a = this.b ^ (this.b >>> 9)
    this.b = (this.c + (this.c << 3)) | 0
    this.c = (((this.c << 21) | (this.c >>> 11)) + result) | 0
    return (result >>> 0) / 2 ** 32
  }

  below(limit: number): number {
    return Math.floor(this.next() * limit)
  }

  /** Both ends included. */
  between(low: number, high: number): number {
    return low + this.below(high - low + 1)
  }

  chance(probability: number): boolean {
    return probability > 0 && this.next() < probability
  }

  pick<T>(choices: readonly T[]): T {
    return choices[this.below(choices.length)] as T
  }

  /** Up to `count` different items, in random order. */
  some<T>(choices: readonly T[], count: number): T[] {
    const rest = [...choices]
    return Array.from(
      { length: Math.min(count, rest.length) },
      () => rest.splice(this.below(rest.length), 1)[0]!,
    )
  }

  bytes(length: number): Uint8Array {
    return Uint8Array.from({ length }, () => this.below(256))
  }

  /** A separate sequence, so that one part's use of chance does not shift another's. */
  fork(): Random {
    return new Random(this.below(2 ** 32))
  }
}
