// What a million timers cost in heap, and how long an import takes, on one group of four processes.
// Usage: npm run bench:data [-- --timers N --rows N]. A count of 0 leaves that part out.
import { execFile } from 'node:child_process'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs, promisify } from 'node:util'
import { readClusterFile } from '../dist/config/index.js'
import { connect } from '../dist/index.js'
import { inspectCluster, loadApplication, withTemporaryCluster } from '../dist/runtime/index.js'

const { values } = parseArgs({
  options: { timers: { type: 'string', default: '1000000' }, rows: { type: 'string', default: '200000' } },
})
const [TIMERS, ROWS] = [Number(values.timers), Number(values.rows)]
const FEW_TIMERS = 1000
const TIMERS_PER_CALL = 500
const CLI = join(import.meta.dirname, '../dist/bin/byzgrove.js')
/** Has each replica collect its garbage when it gets this signal, so that its heap is only what it holds. */
const COLLECTING = ['--expose-gc', '--import', 'data:text/javascript,process.on("SIGUSR2",()=>gc())']

const APPLICATION = `
import { application, command, context, range, schedule, table } from 'byzgrove'

@application({ name: 'members', version: 1 })
export default class Members {
  members = table('members')

  @command({ writes: (row) => [row.id] })
  enrol(row) {
    this.members.set(row.id, row)
  }

  @command({ reads: () => [range()] })
  count() {
    return Array.from(this.members.entries(), () => 0).length
  }

  @command({ writes: (from, to) => [range(from, to)], callsOut: true })
  planReminders(from, to) {
    for (let id = from; id < to; id++) schedule(id, context().now + 86_400_000 + id, this.remind, [id])
  }

  @command({ writes: (id) => [id] })
  remind(id) {
    this.members.set(id, {})
  }
}`

const secondsSince = (startedMs) => ((performance.now() - startedMs) / 1000).toFixed(1)

async function withMembers(folder, options, use) {
  const { file } = readClusterFile(join(folder, 'cluster.yaml'))
  const { source } = await loadApplication(file.apps[0])
  await withTemporaryCluster(file, options, async (local) => {
    const client = await connect(source, { cluster: local.folder.clusterFile, key: local.folder.clientKey })
    await use(client, local).finally(() => client.close())
  })
}

/** Recent writes are in memory until a checkpoint, whatever they are. So the log is first moved on past two of those. */
async function largestHeap(client, local) {
  for (let batch = 0; batch <= 2 * local.file.tuning.checkpointBatches; batch++)
    await client.call.remind('anyone')
  await sleep(3000)
  for (const replica of local.processes.values()) replica.signal('SIGUSR2')
  await sleep(2000)
  const open = await local.connect()
  const statuses = await inspectCluster(open, 10_000).finally(() => open.close())
  return `${(Math.max(...statuses.map(({ report }) => report.host.heapBytes)) / 1e6).toFixed(1)} MB`
}

async function restart(local) {
  for (const [id, replica] of [...local.processes]) {
    replica.signal('SIGTERM')
    await replica.exited
    await local.startReplica(id).listening
  }
}

async function measureTimers(client, local) {
  let next = 0
  for (const total of [FEW_TIMERS, TIMERS]) {
    const startedMs = performance.now()
    const plan = async () => {
      while (next < total)
        await client.call.planReminders(next, (next = Math.min(total, next + TIMERS_PER_CALL)))
    }
    await Promise.all([plan(), plan()])
    const seconds = secondsSince(startedMs)
    const running = await largestHeap(client, local)
    await restart(local)
    console.log(
      `${total} timers, set in ${seconds} s: heap ${running}, and ${await largestHeap(client, local)} after a restart`,
    )
  }
}

async function measureImport(client, local, csv) {
  const row = (_, id) => `${String(id).padStart(8, '0')},Member ${id},member${id}@example.org,${id % 97}.50\n`
  writeFileSync(csv, `id,name,email,balance\n${Array.from({ length: ROWS }, row).join('')}`)
  const startedMs = performance.now()
  await promisify(execFile)(process.execPath, [
    CLI,
    'import',
    csv,
    '--command',
    'enrol',
    '--dir',
    local.folder.path,
  ])
  const seconds = secondsSince(startedMs)
  console.log(`${await client.call.count()} rows imported in ${seconds} s`)
}

const folder = mkdtempSync(join(tmpdir(), 'byzgrove-bench-data-'))
try {
  writeFileSync(join(folder, 'members.ts'), APPLICATION)
  writeFileSync(join(folder, 'cluster.yaml'), 'name: members\napp: ./members.ts\nf: 1\ntree: { main: {} }\n')
  if (ROWS > 0)
    await withMembers(folder, {}, (client, local) => measureImport(client, local, join(folder, 'rows.csv')))
  if (TIMERS > 0) await withMembers(folder, { nodeArguments: COLLECTING }, measureTimers)
} finally {
  rmSync(folder, { recursive: true, force: true })
}
