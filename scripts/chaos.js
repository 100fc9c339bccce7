// A longer run of the chaos test: `npm run chaos -- [rounds]`.
import { spawnSync } from 'node:child_process'

const rounds = process.argv[2] ?? '20'
if (!/^[1-9]\d{0,3}$/.test(rounds)) {
  console.error('error: Give a number of rounds from 1 to 9999.')
  process.exit(2)
}
const vitest = ['node_modules/vitest/vitest.mjs', 'run', 'test/processes/chaos.test.ts']
const { status } = spawnSync(process.execPath, vitest, {
  cwd: `${import.meta.dirname}/..`,
  env: { ...process.env, CHAOS_ROUNDS: rounds },
  stdio: 'inherit',
})
process.exit(status ?? 1)
