import { buildSync } from 'esbuild'
import { createInstrumenter } from 'istanbul-lib-instrument'
import { createRequire } from 'node:module'
import { expect, onTestFinished, test } from 'vitest'

/** The benchmark's queues over the real scheduler, with every statement counted, which no noise can blur. */
function counted() {
  const [bundle] = buildSync({
    entryPoints: [`${import.meta.dirname}/../../bench/suites/timed-workers.ts`],
    bundle: true,
    format: 'cjs',
    platform: 'node',
    // Other packages are bundled, so that the statements of the queues' libraries count too.
    external: ['sodium-native'],
    write: false,
  }).outputFiles
  const code = createInstrumenter({ coverageVariable: 'statementCounts' }).instrumentSync(
    bundle.text,
    'queues',
  )
  onTestFinished(() => void delete globalThis.statementCounts)
  const module = { exports: {} }
  new Function('module', 'require', code)(module, createRequire(import.meta.url))
  const total = () => Object.values<number>(globalThis.statementCounts.queues.s).reduce((a, b) => a + b)
  return (name, ...args) => {
    const before = total()
    module.exports[name](...args)
    return total() - before
  }
}

test('a job takes no more statements with 100,000 waiting than with 1,000', () => {
  const statementsOf = counted()
  const waitingOut = (length) => statementsOf('schedulerMicros', length, length) / length
  const passing = (length) =>
    (statementsOf('passingMicros', length, 3000) - statementsOf('passingMicros', length, 1000)) / 2000
  for (const perJob of [waitingOut, passing]) {
    const [few, many] = [perJob(1000), perJob(100_000)]
    expect(few).toBeGreaterThan(50)
    expect(many).toBeLessThan(1.02 * few)
  }
})
