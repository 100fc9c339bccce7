import { randomInt } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { afterAll, expect, test } from 'vitest'
import Bank from '../../examples/bank/bank.js'
import { BankLoad } from './bank-load.js'
import { cleanUp, TestCluster, TWO_GROUPS, until } from './support.js'

/** `npm run chaos` asks for more. In each round, one replica of every group is faulty. */
const ROUNDS = Number(process.env.CHAOS_ROUNDS ?? 2)
const FAULTS = ['kill', 'pause', 'wipe'] as const
const GROUPS = ['east', 'west']

afterAll(cleanUp)

async function inflict(cluster: TestCluster, load: BankLoad, fault: (typeof FAULTS)[number], id: string) {
  if (fault === 'pause') cluster.signal(id, 'SIGSTOP')
  else await cluster.kill(id)
  await sleep(randomInt(1500))
  await load.progress(randomInt(20, 80))
  if (fault === 'pause') return cluster.signal(id, 'SIGCONT')
  if (fault === 'wipe') cluster.wipe(id)
  await cluster.restart(id)
}

/** A wiped replica counts as faulty until it serves again, so the next round waits for that. */
function healed(cluster: TestCluster) {
  const probe = async () => {
    const waiting = (await cluster.inspect()).filter(({ report }) => report?.phase !== 'serving')
    for (const { id } of waiting) {
      if (!cluster.pidOf(id)) throw new Error(`${id} stopped by itself:\n${cluster.logOf(id).slice(-1000)}`)
    }
    return waiting.length === 0
  }
  return until('every replica to serve again', probe, 60_000)
}

test(
  'the history is linearizable while replicas are killed, paused, restarted and wiped',
  { timeout: 60_000 + ROUNDS * 60_000 },
  async ({ onTestFailed }) => {
    const schedule: string[] = []
    onTestFailed(() => console.error(`Faults: ${schedule.join(', ')}. KEEP_DATA=1 keeps the logs.`))
    const cluster = await new TestCluster({ tree: TWO_GROUPS, tuning: { checkpointBatches: 16 } }).up()
    const load = await new BankLoad(await cluster.connect(Bank)).start()
    let turn = randomInt(FAULTS.length)

    for (let round = 0; round < ROUNDS; round++) {
      const faults = GROUPS.map(async (group) => {
        const fault = FAULTS[turn++ % FAULTS.length]
        const id = randomInt(2) === 0 ? await cluster.primaryOf(group) : `${group}-${randomInt(4)}`
        schedule.push(`${fault} ${id}`)
        await inflict(cluster, load, fault, id)
      })
      await Promise.all(faults)
      await healed(cluster)
      if (process.env.CHAOS_ROUNDS) {
        console.log(`Round ${round + 1}: ${schedule.slice(-2).join(', ')}; ${load.completed} calls so far`)
      }
    }
    await load.progress()
    await load.finish()
    for (const { report } of await cluster.converged()) {
      expect(report!.stable).toBeGreaterThan(0)
      expect(report!.evidence).toEqual([])
    }
  },
)
