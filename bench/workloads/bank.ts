/** Transfers between accounts. At the end, every balance must be what the answers add up to. */
import type { Keyspace } from './keyspace.js'
import type { Step, Workload, WorkloadContext } from './workload.js'

const OPENING_BALANCE = 1_000_000
const REFUSALS = ['insufficient-funds']

/** `vary` gives what each transfer's call has in place of the plain one's. */
export function bank(
  { settings, random }: WorkloadContext,
  keys: Keyspace,
  vary?: () => Partial<Step>,
): Workload {
  const { multiPercent, readPercent } = settings
  let balances: Float64Array

  function partitions(): number[] {
    if (multiPercent === undefined) return [keys.partition(), keys.partition()]
    return keys.chance(multiPercent) ? keys.partitions(2) : Array<number>(2).fill(keys.partition())
  }

  function transfer(): Step {
    const [from, to] = partitions().map((partition) => keys.row(partition, keys.index())) as [number, number]
    const amount = 1 + Math.floor(random() * 100)
    const check = (answer: unknown): boolean => {
      balances[from]! -= amount
      balances[to]! += amount
      return answer === undefined
    }
    const step = { name: 'transfer', args: [keys.key(from), keys.key(to), amount], check, refusals: REFUSALS }
    return vary ? { ...step, ...vary() } : step
  }

  const balance = (): Step => ({
    name: 'get',
    args: [keys.key(keys.row(keys.partition(), keys.index()))],
    check: (value) => typeof value === 'number' && value >= 0,
  })

  return {
    payload: 'two accounts and an amount',
    async setup(call) {
      balances = await keys.loadOnce('accounts', async () => {
        await keys.fillNumbers(call, () => OPENING_BALANCE)
        return new Float64Array(keys.anchors.length * keys.size).fill(OPENING_BALANCE)
      })
    },
    next: () => (keys.chance(readPercent) ? balance() : transfer()),
    async verify(call, exact) {
      let [total, differing] = [0, 0]
      await keys.inStretches(8, async (partition, from, to) => {
        const found = (await call('scan', keys.anchors[partition], from, to)) as number[]
        for (const [offset, value] of found.entries()) {
          total += value
          if (value !== balances[keys.row(partition, from + offset)]) differing++
        }
      })
      if (!exact) keys.forget()
      const opening = balances.length * OPENING_BALANCE
      // A transfer with no answer may land between two of the scans, so then nothing can be said.
      return !exact || (differing === 0 && total === opening)
        ? []
        : [`${differing} balances are wrong. The accounts hold ${total}, and opened with ${opening}.`]
    },
  }
}
