// Checks models/agreement.pml with Spin: `npm run check:model -- [--long] [--runs] [part of a case's flags]`.
// The rules must hold in every state, each weakened rule must break, and each kind of decision must occur.
// With --long it also searches the states in which some prepares are plain, which takes many minutes.
// With --runs it prints the shortest run for each case that has to end in a failed assertion.
import { spawnSync } from 'node:child_process'
import { copyFileSync, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { parseArgs } from 'node:util'

const MODEL = 'agreement.pml'
const SOURCE = resolve(import.meta.dirname, '../models', MODEL)
const MEMORY_MB = 8192
const WEAKENINGS = [
  'WEAK_EQUAL_VIEW',
  'WEAK_CERTIFICATE_WINS',
  'WEAK_CLAIMS_WIN',
  'WEAK_CLAIMS_IGNORED',
  'WEAK_HIGHEST_CLAIM',
  'WEAK_LOWEST_CLAIM',
  'WEAK_SAME_VIEW_CLAIMS',
  'WEAK_F_CLAIMS',
  'WEAK_UNSYNCED_PREPARE',
  'WEAK_ONE_PREPARE_SHORT',
]
const CASES = [
  ...[0, 1, 2, 3].map((member) => ({ flags: [`FAULTY=${member}`], expected: 'safe' })),
  ...WEAKENINGS.map((flag) => ({ flags: [flag], expected: 'unsafe' })),
  { flags: ['PLAIN', 'WEAK_PLAIN_PREPARE_COUNTS'], expected: 'unsafe' },
  ...[0, 1, 2, 3].map((member) => ({ flags: ['PLAIN', `FAULTY=${member}`], expected: 'safe', isLong: true })),
  ...[0, 2].flatMap((view) =>
    [2, 3].map((steps) => ({ flags: [`REACH_STEPS=${steps}`, `REACH_VIEW=${view}`], expected: 'reached' })),
  ),
]

function fail(message) {
  console.error(`error: ${message}`)
  process.exit(1)
}

function run(folder, command, ...args) {
  const { error, status, stdout, stderr } = spawnSync(command, args, { cwd: folder, encoding: 'utf8' })
  if (error || status !== 0) throw new Error(`${command} failed: ${error?.message ?? stdout + stderr}`)
  return stdout
}

/** The verifier exits with 0 whatever it finds, even if it gives up, so only its report tells. */
function resultOf(report) {
  const assertion = /assertion violated (.*)/.exec(report)?.[1]
  if (assertion?.includes('decided==d')) return 'unsafe'
  if (assertion?.includes('decided==0')) return 'reached'
  if (!/errors: 0\b/.test(report)) return 'broken'
  const gaveUp = /Search not completed|depth too small|out of memory|MEMLIM/.test(report)
  return report.includes('Full statespace search') && !gaveUp ? 'safe' : 'incomplete'
}

/** Builds the verifier and runs it. To find the shortest run it must search on after the first. */
function search(folder, flags, isShortest) {
  const defines = flags.map((flag) => `-D${flag}`)
  run(folder, 'spin', ...defines, '-a', MODEL)
  const options = ['-DSAFETY', '-DNOREDUCE', `-DMEMLIM=${MEMORY_MB}`, ...(isShortest ? ['-DREACH'] : [])]
  run(folder, 'gcc', '-O1', '-w', ...options, '-o', 'pan', 'pan.c')
  const report = run(
    folder,
    './pan',
    '-n',
    flags.includes('PLAIN') ? '-w25' : '-w22',
    ...(isShortest ? ['-i'] : []),
  )
  return { report, result: resultOf(report), states: Number(/(\S+) states, stored/.exec(report)?.[1]) }
}

/** What the model printed on its way to the failed assertion. */
const lastRun = (folder) =>
  run(folder, './pan', '-S')
    .match(/^(member|digest) .*/gm)
    .map((line) => `    ${line}`)
    .join('\n')

const { values, positionals } = parseArgs({
  options: { runs: { type: 'boolean' }, long: { type: 'boolean' } },
  allowPositionals: true,
})
const cases = CASES.filter(
  ({ flags, isLong }) => (values.long || !isLong) && flags.join(' ').includes(positionals[0] ?? ''),
)
if (cases.length === 0) fail(`No case has ${positionals[0]} in its flags.`)
if (spawnSync('spin', ['-V']).error) fail('Spin was not found. Install it, as with `apt-get install spin`.')
if (spawnSync('gcc', ['--version']).error) fail('gcc was not found. Spin needs it to build its verifier.')

const folder = mkdtempSync(join(tmpdir(), 'byzgrove-model-'))
let failures = 0
try {
  copyFileSync(SOURCE, join(folder, MODEL))
  for (const { flags, expected } of cases) {
    const start = performance.now()
    const { report, result, states } = search(folder, flags, values.runs && expected !== 'safe')
    const seconds = (performance.now() - start) / 1000
    const size = `${states.toLocaleString('en').padStart(10)} states ${seconds.toFixed(1).padStart(5)} s`
    const verdict = result === expected ? result : `${result}, but should be ${expected}`
    console.log(`${flags.join(' ').padEnd(32)} ${size}  ${verdict}`)
    if (result !== expected) failures++
    if (result === 'incomplete' || result === 'broken') console.log(report)
    else if (result !== 'safe' && (values.runs || result !== expected)) console.log(lastRun(folder))
  }
} finally {
  rmSync(folder, { recursive: true, force: true })
}
if (failures > 0) fail(`${failures} of ${cases.length} cases did not end as they should.`)
