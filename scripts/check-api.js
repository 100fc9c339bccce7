// Compares the public API with the reports in api/, and checks the package's entry points.
// After a deliberate change, run it with --update.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor'

const ROOT = resolve(import.meta.dirname, '..')
const silent = { logLevel: 'none', addToApiReportFile: false }

for (const entry of ['index', 'testing']) {
  const mainEntryPointFilePath = join(ROOT, `dist/${entry}.d.ts`)
  const compilerOptions = {
    target: 'ES2023',
    lib: ['ES2023', 'ESNext.Decorators', 'ESNext.Disposable'],
    module: 'NodeNext',
    types: ['node'],
    strict: true,
    skipLibCheck: true,
  }
  const config = ExtractorConfig.prepare({
    configObjectFullPath: undefined,
    packageJsonFullPath: join(ROOT, 'package.json'),
    configObject: {
      projectFolder: ROOT,
      mainEntryPointFilePath,
      newlineKind: 'lf',
      compiler: { overrideTsconfig: { compilerOptions, files: [mainEntryPointFilePath] } },
      apiReport: {
        enabled: true,
        reportFileName: entry,
        reportFolder: join(ROOT, 'api'),
        reportTempFolder: tmpdir(),
        includeForgottenExports: true,
      },
      messages: {
        extractorMessageReporting: {
          'ae-missing-release-tag': silent,
          'ae-forgotten-export': silent,
          'ae-unresolved-link': silent,
        },
        tsdocMessageReporting: { default: silent },
      },
    },
  })
  const { succeeded } = Extractor.invoke(config, { localBuild: process.argv.includes('--update') })
  assert.ok(
    succeeded,
    'The public API differs from its report. If that is meant, run `npm run check:api -- --update`.',
  )
  const report = readFileSync(join(ROOT, `api/${entry}.api.md`), 'utf8')
  assert.deepEqual(
    report.match(/(?<=^\/\/ @public \(undocumented\)\n)export .*/gm),
    null,
    'Every export is documented.',
  )
  assert.doesNotMatch(report.replace(/^ *\/\/.*/gm, ''), /\bany\b/, 'The public API has no `any`.')
}

const run = (...args) => execFileSync('npx', ['--no', '--', ...args], { cwd: ROOT, stdio: 'inherit' })
run('publint', '--strict')
run('attw', '--pack', '.', '--profile', 'esm-only')
