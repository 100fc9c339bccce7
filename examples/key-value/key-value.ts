import { application, command, type Key, multicast, range, type Reduced, context, table } from 'byzgrove'

/** Each value seen, and how many partitions hold it. */
type Counts = Map<string, number>

function addCounts(parts: Counts[]): Counts {
  const sum: Counts = new Map()
  for (const [value, count] of parts.flatMap((part) => [...part]))
    sum.set(value, (sum.get(value) ?? 0) + count)
  return sum
}

const byKey = ([a]: [Key, string], [b]: [Key, string]): number => (a < b ? -1 : 1)

@application({ name: 'key-value', version: 1 })
export default class KeyValue {
  values = table<string>('values')

  @command({ reads: (key) => [key] })
  get(key: string): string | undefined {
    return this.values.get(key)
  }

  @command({ writes: (key) => [key] })
  put(key: string, value: string): void {
    this.values.set(key, value)
  }

  /** Each partition stores its own keys, and no reader sees only some of them. */
  @multicast({ writes: (pairs) => pairs.map(([key]) => key) })
  putMany(pairs: [key: string, value: string][]): void {
    for (const [key, value] of pairs) if (context().owns(key)) this.values.set(key, value)
  }

  /** The keys from `from` up to but not including `to`, in order, whichever partitions hold them. */
  @multicast({ reads: (from, to) => [range(from, to)], reduce: (parts) => parts.flat().sort(byKey) })
  between(from: string, to: string): [Key, string][] {
    return [...this.values.entries(range(from, to))]
  }

  /**
   * The values that more than one partition holds. A value seen once in a subtree may be seen again in
   * another, so `reduce` passes up every value, and only `finish` drops the singles.
   */
  @multicast({
    reads: () => [range()],
    reduce: addCounts,
    finish: (counts) => [...counts].flatMap(([value, count]) => (count > 1 ? [value] : [])).sort(),
  })
  duplicates(): Reduced<Counts, string[]> {
    return new Map(Array.from(this.values.entries(), ([, value]) => [value, 1]))
  }
}
