// Sync latency of the log, and speed and memory of the state store. Not part of the suite:
//   npx esbuild test/storage/benchmark.ts --bundle --format=esm --platform=node --packages=external | node --input-type=module
import { hash, randomBytes } from 'node:crypto'
import { fdatasyncSync, mkdtempSync, openSync, rmSync, writeSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { monitorEventLoopDelay } from 'node:perf_hooks'
import { openDataFolder } from '../../storage/index.js'

const VALUES = 250_000
const root = mkdtempSync(join(tmpdir(), 'byzgrove-benchmark-'))
const open = () =>
  openDataFolder({ path: join(root, 'data'), identity: () => ({}), onFailure: console.error })
const synced = (store) => new Promise((resolve) => store.sync(resolve))
const folder = await open()

async function median(name, count, action) {
  const times = []
  for (let i = 0; i < count; i++) {
    const startMs = performance.now()
    await action(i)
    times.push(performance.now() - startMs)
  }
  console.log(`${name}: median ${times.sort((a, b) => a - b)[count >> 1].toFixed(2)} ms`)
}

const plain = openSync(join(root, 'plain'), 'w')
await median('append and fdatasync, 300 B', 500, () => {
  writeSync(plain, Buffer.alloc(300))
  fdatasyncSync(plain)
})
for (const size of [300, 64 << 10, 8 << 20]) {
  const record = randomBytes(size)
  await median(`log, ${size} B`, size > 1 << 20 ? 9 : 500, (i) => {
    folder.log.put(`frame/${size}/${i}`, record)
    return synced(folder.log)
  })
}

async function overAllValues(name, action, pause) {
  const stalls = monitorEventLoopDelay({ resolution: 1 })
  stalls.enable()
  const startMs = performance.now()
  let peak = 0
  for (let i = 1; i <= VALUES; i++) {
    action(hash('sha1', String(i)))
    if (i % 500 !== 0) continue
    await pause()
    peak = Math.max(peak, process.memoryUsage.rss())
  }
  const rate = Math.round((1000 * VALUES) / (performance.now() - startMs))
  console.log(`${name}: ${rate}/s, longest stall ${Math.round(stalls.max / 1e6)} ms, peak ${peak >> 20} MB`)
}

const value = randomBytes(4000)
const { state } = folder
await overAllValues(
  'state writes',
  (key) => state.put(key, value),
  () => synced(state),
)
await overAllValues(
  'state reads',
  (key) => state.get(key),
  () => new Promise(setImmediate),
)
console.log(`on disk: ${folder.diskBytes() >> 20} MB`)
await folder.close()
await median('open and close', 3, async () => (await open()).close())
rmSync(root, { recursive: true })
