// Coverage-guided fuzzing of the decoders in test/fuzz/targets.ts.
import { createHash, randomInt } from 'node:crypto'
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join, relative } from 'node:path'
import { parseArgs } from 'node:util'
import { Worker } from 'node:worker_threads'
import { build, transform } from 'esbuild'
import { createInstrumenter } from 'istanbul-lib-instrument'

const USAGE = `Usage: npm run fuzz -- [target...] [--seconds 5] [--seed N]
       npm run fuzz -- target --replay FILE
       npm run fuzz -- --list`
const ROOT = join(import.meta.dirname, '..')
const FINDINGS = join(ROOT, 'coverage', 'fuzz')
const MAX_INPUT_BYTES = 16_384
const HEAP_MB = 256
const HANG_MS = 5000
const COUNTER = /\bcov_\w+\(\)\.([sfb])((?:\[\d+\])+)\+\+/g

/**
 * Istanbul marks each function and branch. Its counters are moved into one flat array, because they are
 * all read after every input.
 */
async function bundle(outfile) {
  const instrumenter = createInstrumenter({ esModules: true, compact: false })
  let counters = 0
  async function instrument({ path }) {
    if (/^(test|sim)\b/.test(relative(ROOT, path))) return undefined
    const { code } = await transform(readFileSync(path, 'utf8'), { loader: 'ts', target: 'es2023' })
    const contents = instrumenter
      .instrumentSync(code, path)
      .replace(COUNTER, (_, kind) => (kind === 's' ? '0' : `fuzzCounters[${counters++}]++`))
    return { contents, loader: 'js' }
  }
  const { outputFiles } = await build({
    bundle: true,
    write: false,
    format: 'esm',
    platform: 'node',
    packages: 'external',
    entryPoints: [join(ROOT, 'test', 'fuzz', 'worker.ts')],
    plugins: [{ name: 'coverage', setup: (plugin) => plugin.onLoad({ filter: /\.ts$/ }, instrument) }],
  })
  if (counters === 0) throw new Error('The instrumented code has no counters in the expected form.')
  const declaration = `const fuzzCounters = (globalThis.fuzzCounters = new Uint32Array(${counters}));`
  writeFileSync(outfile, declaration + outputFiles[0].text)
}

/** Runs the bundle on a thread with a capped heap. An exception, a full heap and a hang each give an `error`. */
async function run(file, options) {
  const current = new Uint8Array(new SharedArrayBuffer(options.replay?.length ?? MAX_INPUT_BYTES))
  const progress = new Int32Array(new SharedArrayBuffer(8))
  const workerData = { ...options, current, progress }
  const worker = new Worker(file, { workerData, resourceLimits: { maxOldGenerationSizeMb: HEAP_MB } })
  let watchdog
  const outcome = await new Promise((resolve) => {
    let runs = 0
    watchdog = setInterval(() => {
      if (runs > 0 && progress[0] === runs)
        resolve({ error: new Error(`One input took over ${HANG_MS} ms.`) })
      runs = progress[0]
    }, HANG_MS)
    worker.once('message', (result) => resolve({ result }))
    worker.once('error', (error) => resolve({ error }))
  })
  clearInterval(watchdog)
  await worker.terminate()
  return { ...outcome, runs: progress[0], input: current.slice(0, progress[1]) }
}

function keepFinding(name, input) {
  const path = join(FINDINGS, `${name}-${createHash('sha256').update(input).digest('hex').slice(0, 12)}`)
  mkdirSync(FINDINGS, { recursive: true })
  writeFileSync(path, input)
  return relative(ROOT, path)
}

function readOptions() {
  const text = { type: 'string' }
  const flag = { type: 'boolean' }
  const options = { seconds: text, seed: text, replay: text, list: flag, help: flag }
  const { values, positionals: names } = parseArgs({ options, allowPositionals: true })
  const [seconds, seed] = [Number(values.seconds ?? 5), Number(values.seed ?? randomInt(2 ** 32))]
  if (!(seconds > 0 && Number.isFinite(seconds))) throw new Error('--seconds must be a number above 0.')
  if (!Number.isSafeInteger(seed) || seed < 0) throw new Error('--seed must be a whole number.')
  if (values.replay && names.length !== 1) throw new Error('--replay needs exactly one target.')
  return { ...values, names, seconds, seed, replay: values.replay && readFileSync(values.replay) }
}

async function main(file) {
  const { names, seconds, seed, replay, list, help } = readOptions()
  if (help) return console.log(USAGE)
  await bundle(file)
  const { result: known, error } = await run(file, {})
  if (error) throw error
  if (list) return console.log(known.join('\n'))
  const unknown = names.find((name) => !known.includes(name))
  if (unknown) throw new Error(`There is no target "${unknown}". See npm run fuzz -- --list.`)
  const chosen = names.length > 0 ? names : known
  if (!replay)
    console.log(
      `Fuzzing ${chosen.length} of ${known.length} targets for ${seconds} s each, from seed ${seed}.`,
    )
  for (const name of chosen) {
    const { result, error, runs, input } = await run(file, { name, seconds, seed, replay })
    if (error) {
      process.exitCode = 1
      console.log(`${name} FAILED after ${runs} inputs: ${error.stack}`)
      if (!replay) console.log(`To repeat it: npm run fuzz -- ${name} --replay ${keepFinding(name, input)}`)
    } else if (replay) console.log(`${name} handles that input.`)
    else {
      const { accepted, corpus, bySamples, reached } = result
      const inputs = `${runs} inputs, ${accepted} accepted, ${corpus} kept`
      console.log(
        `${name.padEnd(30)}${inputs}; ${reached} branches reached, ${bySamples} of them by the samples`,
      )
    }
  }
}

// The bundle must lie where it can import the project's packages.
const cache = join(ROOT, 'node_modules', '.cache')
mkdirSync(cache, { recursive: true })
const folder = mkdtempSync(join(cache, 'fuzz-'))
process.once('exit', () => rmSync(folder, { recursive: true, force: true }))
process.once('SIGINT', () => process.exit(130))
try {
  await main(join(folder, 'worker.mjs'))
} catch (error) {
  console.error(error.message)
  process.exitCode = 1
}
