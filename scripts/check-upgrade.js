// Builds release 0.1.0 from git history, and upgrades a cluster of it to this checkout: `npm run check:upgrade`.
import { spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'

const COMMIT = 'b8250b4'
const root = resolve(import.meta.dirname, '..')
const folder = join(root, '.releases', '0.1.0')

function run(command, args, cwd = root) {
  const { status } = spawnSync(command, args, { cwd, stdio: 'inherit' })
  if (status !== 0) process.exit(status ?? 1)
}

if (!existsSync(join(folder, 'built'))) {
  if (spawnSync('git', ['cat-file', '-e', COMMIT], { cwd: root }).status !== 0) {
    console.error(`error: This clone lacks commit ${COMMIT}. Run \`git fetch --unshallow\`.`)
    process.exit(1)
  }
  rmSync(folder, { recursive: true, force: true })
  mkdirSync(folder, { recursive: true })
  run('git', ['archive', '--output', join(folder, 'source.tar'), COMMIT])
  run('tar', ['-xf', 'source.tar'], folder)
  // Its own lock file gives it the dependencies that it was released with, and installing builds it.
  run('npm', ['ci', '--no-audit', '--no-fund'], folder)
  writeFileSync(join(folder, 'built'), '')
}
run('npm', ['run', 'build'])
const vitest = ['node_modules/vitest/vitest.mjs', 'run', '--config', 'test/upgrade/vitest.config.ts']
run(process.execPath, [...vitest, ...process.argv.slice(2)])
