/** YCSB's constant. */
const SKEW = 0.99
/** A prime above any count of keys, so multiplying by it only shuffles them. */
const SCATTER = 15_485_863

/** Ranks from 0, the most popular, by the method of Gray and others (SIGMOD 1994). */
export function zipfRanks(count: number, random: () => number): () => number {
  let total = 0
  for (let rank = 1; rank <= count; rank++) total += rank ** -SKEW
  const firstTwo = 1 + 2 ** -SKEW
  const eta = (1 - (2 / count) ** (1 - SKEW)) / (1 - firstTwo / total)
  return () => {
    const draw = random()
    if (draw * total < 1) return 0
    if (draw * total < firstTwo) return 1
    return Math.min(count - 1, Math.floor(count * (eta * draw - eta + 1) ** (1 / (1 - SKEW))))
  }
}

/** Popular keys are scattered, or they would share a few pages of state. */
export function samplerOf(
  distribution: 'uniform' | 'zipf',
  count: number,
  random: () => number,
): () => number {
  if (distribution === 'uniform') return () => Math.floor(random() * count)
  const rank = zipfRanks(count, random)
  return () => (rank() * SCATTER) % count
}
