// Shows that the tests catch each bug in test/planted/bugs. Usage: npm run planted [name...]
// With `-- --campaign`, shows instead that long seeds find those that name one.
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { cpSync, existsSync, mkdtempSync, readFileSync, rmSync, symlinkSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, relative } from 'node:path'
import { parseArgs } from 'node:util'
import { buildSync } from 'esbuild'
import { applyPatch, bugNames, readBug, ROOT } from '../test/planted/patches.js'

const NOT_COPIED = new Set(['.git', 'node_modules', 'dist', 'coverage'])
const RUN_LIMIT_MS = 300_000
const LONG_SEEDS = 100
/** A test that merely crashes or times out shows nothing about the defence. */
const ASSERTION = /^(AssertionError|Error: (Property failed|Byzgrove broke an invariant))/

const firstLine = (text) => text.split('\n')[0].slice(0, 160)
const interruption = new AbortController()

/** The tests that ran, and why none did, if so. */
async function runTests(copy, file, title) {
  const report = join(copy, 'planted-report.json')
  rmSync(report, { force: true })
  const vitest = join(ROOT, 'node_modules', 'vitest', 'vitest.mjs')
  const flags = ['--no-cache', '--reporter=json', `--outputFile=${report}`, `--testNamePattern=${title}`]
  const options = { cwd: copy, stdio: 'ignore', timeout: RUN_LIMIT_MS, signal: interruption.signal }
  await once(spawn(process.execPath, [vitest, 'run', file, ...flags], options), 'close')
  if (!existsSync(report)) return { tests: [], cause: 'vitest ended without a report' }
  const { testResults } = JSON.parse(readFileSync(report, 'utf8'))
  const tests = testResults.flatMap((result) => result.assertionResults)
  return {
    tests: tests.filter(({ status }) => status === 'passed' || status === 'failed'),
    cause: firstLine(testResults[0]?.message || 'no test has that file and title'),
  }
}

/** One run for each file, of every test that some bug names in it. */
async function runUnpatched(copy, bugs) {
  const runs = new Map()
  for (const file of new Set(bugs.map((bug) => bug.file))) {
    const titles = bugs.filter((bug) => bug.file === file).map(({ title }) => `(?:${title})`)
    runs.set(file, await runTests(copy, file, titles.join('|')))
  }
  return runs
}

async function judge(copy, bug, unpatched) {
  const named = unpatched.tests.filter(({ fullName }) => new RegExp(bug.title).test(fullName))
  if (named.length === 0) return ['NO TEST', unpatched.cause]
  const broken = named.find(({ status }) => status === 'failed')
  if (broken) return ['BROKEN', `"${broken.fullName}" fails without the patch`]
  const complaint = applyPatch(bug, copy)
  if (complaint) return ['STALE', complaint]
  const { tests, cause } = await runTests(copy, bug.file, bug.title)
  const stuck = applyPatch(bug, copy, '--reverse')
  if (stuck) throw new Error(`${bug.name} cannot be undone: ${stuck}`)
  if (tests.length === 0) return ['CRASHED', cause]
  const failures = tests.flatMap(({ fullName, failureMessages }) =>
    failureMessages.map((message) => ({ fullName, message })),
  )
  if (failures.length === 0) return ['SURVIVED', `${bug.file} still passes`]
  const caught = failures.find(({ message }) => ASSERTION.test(message))
  if (!caught) return ['CRASHED', `not by an assertion: ${firstLine(failures[0].message)}`]
  return ['caught', `${caught.fullName}\n${' '.repeat(9)}${firstLine(caught.message)}`]
}

/** Runs long seeds until one fails, and then that one without the bug. */
function judgeByCampaign(copy, bug) {
  const failureIn = (first, count) => {
    const contents = `import { runSeed } from './sim/campaign/index.js'
      for (let seed = ${first}; seed < ${first} + ${count}; seed++) {
        const { failure } = runSeed(seed, { long: true })
        if (failure) { console.log(JSON.stringify({ seed, ...failure })); break }
      }`
    const outfile = join(copy, 'planted-campaign.mjs')
    const options = { bundle: true, packages: 'external', platform: 'node', format: 'esm', target: 'es2023' }
    buildSync({ ...options, stdin: { contents, resolveDir: copy }, outfile, logLevel: 'error' })
    const { status, stdout, stderr } = spawnSync(process.execPath, [outfile], { encoding: 'utf8' })
    if (status !== 0) throw new Error(`The campaign for ${bug.name} could not run: ${stderr}`)
    return stdout ? JSON.parse(stdout) : undefined
  }
  const complaint = applyPatch(bug, copy)
  if (complaint) return ['STALE', complaint]
  const failure = failureIn(bug.longSeed, LONG_SEEDS)
  const stuck = applyPatch(bug, copy, '--reverse')
  if (stuck) throw new Error(`${bug.name} cannot be undone: ${stuck}`)
  if (!failure) return ['SURVIVED', `${LONG_SEEDS} long seeds still pass`]
  if (failureIn(failure.seed, 1)) return ['BROKEN', `long seed ${failure.seed} fails without the patch`]
  return ['caught', `long seed ${failure.seed}: ${firstLine(failure.message)}`]
}

async function main(copy, names, byCampaign) {
  const known = bugNames()
  const unknown = names.find((name) => !known.includes(name))
  if (unknown) throw new Error(`There is no planted bug "${unknown}". There are: ${known.join(', ')}.`)
  const bugs = (names.length > 0 ? names : known).map(readBug).filter((bug) => !byCampaign || bug.longSeed)
  cpSync(ROOT, copy, { recursive: true, filter: (path) => !NOT_COPIED.has(relative(ROOT, path)) })
  symlinkSync(join(ROOT, 'node_modules'), join(copy, 'node_modules'), 'junction')
  const unpatched = byCampaign ? undefined : await runUnpatched(copy, bugs)
  let caught = 0
  for (const bug of bugs) {
    const [verdict, detail] = byCampaign
      ? judgeByCampaign(copy, bug)
      : await judge(copy, bug, unpatched.get(bug.file))
    if (verdict === 'caught') caught++
    console.log(`${verdict.padEnd(9)}${bug.name}: ${bug.breaks}\n${' '.repeat(9)}${detail}`)
  }
  console.log(`\n${caught} of ${bugs.length} planted bugs were caught.`)
  return caught === bugs.length
}

for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => interruption.abort())
const copy = mkdtempSync(join(tmpdir(), 'byzgrove-planted-'))
try {
  const { positionals, values } = parseArgs({
    allowPositionals: true,
    options: { campaign: { type: 'boolean' } },
  })
  if (!(await main(copy, positionals, values.campaign))) process.exitCode = 1
} catch (error) {
  console.error(error.message)
  process.exitCode = 1
} finally {
  rmSync(copy, { recursive: true, force: true })
}
