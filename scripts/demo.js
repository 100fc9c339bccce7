// Starts the bank as twelve processes, uses it, kills a primary, and uses it again.
import { connect } from '../dist/index.js'
import { drawTree, readClusterFile } from '../dist/config/index.js'
import { inspectCluster, loadApplication, withTemporaryCluster } from '../dist/runtime/index.js'

const { file } = readClusterFile(`${import.meta.dirname}/../examples/bank/cluster.yaml`)
const { source: Bank } = await loadApplication(file.apps[0])

async function show(label, call) {
  const startedMs = performance.now()
  const result = await call().catch((error) =>
    error.code === 'insufficient-funds' ? `refused: ${error.code}` : Promise.reject(error),
  )
  const time = `${(performance.now() - startedMs).toFixed(0)} ms`
  console.log(`  ${label.padEnd(34)}${time.padStart(8)}  ${JSON.stringify(result) ?? 'done'}`)
}

async function primaryOf(local, group) {
  const open = await local.connect()
  const statuses = await inspectCluster(open, 3000)
  await open.close()
  return statuses.find((status) => status.group === group && status.report?.primary).id
}

console.log(`${drawTree(file)}\n\nStarting one process for each replica...`)
await withTemporaryCluster(file, {}, async (local) => {
  console.log(`  pids ${[...local.processes.values()].map(({ pid }) => pid).join(' ')}`)
  const bank = await connect(Bank, { cluster: local.folder.clusterFile, key: local.folder.clientKey })
  try {
    console.log('\nann lives in east and zoe in west. A transfer commits in both or in neither.')
    await show("deposit('ann', 100)", () => bank.call.deposit('ann', 100))
    await show("transfer('ann', 'zoe', 30)", () => bank.call.transfer('ann', 'zoe', 30))
    await show("transfer('zoe', 'ann', 1000)", () => bank.call.transfer('zoe', 'ann', 1000))

    console.log('\ntotal() runs at both partitions, and its answer comes back in three ways.')
    const parts = bank.direct.total()
    for (const nth of ['first', 'second'])
      await show(`model A, direct: ${nth} to arrive`, async () => (await parts.next()).value)
    await show('model B, concatenated', () => bank.concat.total())
    await show('model C, reduced', () => bank.call.total())

    const victim = local.processes.get(await primaryOf(local, 'east'))
    console.log(`\nKilling ${victim.id}, the primary of east (pid ${victim.pid}), with SIGKILL.`)
    victim.signal('SIGKILL')
    await victim.exited
    await show("transfer('ann', 'zoe', 5)", () => bank.call.transfer('ann', 'zoe', 5))
    await show("transfer('ann', 'zoe', 5)", () => bank.call.transfer('ann', 'zoe', 5))
    await show("balance('zoe')", () => bank.call.balance('zoe'))
    await show('total()', () => bank.call.total())
    console.log(`  ${await primaryOf(local, 'east')} now leads east.`)
  } finally {
    await bank.close()
  }
})
console.log('\nEvery replica has stopped, and the data is removed.')
