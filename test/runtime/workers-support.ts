import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { build } from 'esbuild'
import { afterAll } from 'vitest'

const folders: string[] = []

afterAll(() => folders.forEach((folder) => rmSync(folder, { recursive: true, force: true })))

/** Writes the files to a new temporary folder, and returns it. */
export function project(files: Record<string, string>): string {
  const folder = mkdtempSync(join(tmpdir(), 'byzgrove-'))
  folders.push(folder)
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true })
    writeFileSync(join(folder, name), text)
  }
  return folder
}

/** The `entry` option of `createWorkerPool`, for tests that run from the TypeScript sources. */
export async function compileWorkerEntry(): Promise<URL> {
  const outdir = project({ 'package.json': '{ "type": "module" }' })
  // The polyfills are required when they are first wanted.
  symlinkSync(fileURLToPath(new URL('../../node_modules', import.meta.url)), join(outdir, 'node_modules'))
  await build({
    entryPoints: ['worker', 'process'].map((name) =>
      fileURLToPath(new URL(`../../runtime/workers/${name}-entry.ts`, import.meta.url)),
    ),
    outdir,
    bundle: true,
    format: 'esm',
    platform: 'node',
    target: 'node20',
    plugins: [
      {
        name: 'without-the-package-root',
        setup(build) {
          build.onResolve({ filter: /^\.\.\/\.\.\/index\.js$/ }, ({ path }) => ({ path, external: true }))
        },
      },
    ],
  })
  return pathToFileURL(join(outdir, 'worker-entry.js'))
}
