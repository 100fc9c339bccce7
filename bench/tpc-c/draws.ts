/** The size of the population, and TPC-C's ways of drawing from it. */
import type { Random } from '../../sim/world/random.js'

export interface Scale {
  /** Of the specification's 100,000 items, and 3,000 customers in each district. */
  readonly percent: number
  readonly items: number
  /** In each district. Each starts with one order. */
  readonly customers: number
  readonly lastNames: number
  /** How many of a district's first orders wait for delivery. */
  readonly waiting: number
}

export function scaleOf(percent: number): Scale {
  const of = (full: number): number => Math.max(1, Math.round((full * percent) / 100))
  return { percent, items: of(100_000), customers: of(3000), lastNames: of(1000), waiting: of(900) }
}

const SYLLABLES = ['BAR', 'OUGHT', 'ABLE', 'PRI', 'PRES', 'ESE', 'ANTI', 'CALLY', 'ATION', 'EING']

/** One syllable for each of three digits. */
export const lastNameOf = (number: number): string =>
  Array.from(String(number).padStart(3, '0'), (digit) => SYLLABLES[Number(digit)]).join('')

/** NURand's constant C for each field. It decides which values are the popular ones. */
type Shifts = Readonly<Record<'item' | 'customer' | 'loadedName' | 'askedName', number>>

function shiftsOf(random: Random): Shifts {
  // The names that calls favour must differ from the commonest ones, by a distance that clause 2.1.6.1 restricts.
  let distance: number
  do distance = random.between(65, 119)
  while (distance === 96 || distance === 112)
  const loadedName = random.between(0, 255 - distance)
  const askedName = loadedName + distance
  return { item: random.between(0, 8191), customer: random.between(0, 1023), loadedName, askedName }
}

/** The skewed draws, which the specification calls NURand. */
export class Draws {
  constructor(
    readonly random: Random,
    readonly scale: Scale,
    private readonly shifts: Shifts = shiftsOf(random),
  ) {}

  /** A separate sequence, with the same popular values. */
  fork(): Draws {
    return new Draws(this.random.fork(), this.scale, this.shifts)
  }

  item(): number {
    return this.skewed(13, this.shifts.item, 1, this.scale.items)
  }

  customer(): number {
    return this.skewed(10, this.shifts.customer, 1, this.scale.customers)
  }

  lastName(use: 'loadedName' | 'askedName'): string {
    return lastNameOf(this.skewed(8, this.shifts[use], 0, this.scale.lastNames - 1))
  }

  /** At full scale NURand's A has `bits` bits. It shrinks with the range, so that the draw is skewed and covers it all. */
  private skewed(bits: number, shift: number, low: number, high: number): number {
    const { random, scale } = this
    const mask = 2 ** Math.max(0, Math.round(bits + Math.log2(scale.percent / 100))) - 1
    return (((random.between(0, mask) | random.between(low, high)) + shift) % (high - low + 1)) + low
  }
}
