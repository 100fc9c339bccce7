/** The `release` folder: this very build of Byzgrove, the application and the cluster file. It holds no key. */
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join, resolve } from 'node:path'
import { type ClusterFile, formatClusterFile } from '../../config/index.js'
import { digestCode, stamped } from '../../runtime/code-digests.js'
import { inPackage, manifest } from '../../runtime/package.js'
import { buildCounted } from '../../runtime/source/counted-build.js'

export const ENTRY = 'dist/bin/byzgrove.js'
export const INSTALL = 'npm install --omit=dev --ignore-scripts --no-audit --no-fund'

/** What the bundled command line leaves out, because it is native code. */
const NATIVE = ['esbuild', 'fs-native-extensions', 'lmdb', 'sodium-native']

const searchPaths = createRequire(import.meta.url).resolve.paths('esbuild') ?? []

function versionIn(path: string): string {
  return (JSON.parse(readFileSync(path, 'utf8')) as { version: string }).version
}

function installedVersion(name: string): string {
  return versionIn(searchPaths.map((folder) => join(folder, name, 'package.json')).find(existsSync)!)
}

/**
 * One module with all that the application imports, so that a host needs none of the project's packages. Steps are
 * counted here, while its own source can still be told from those packages and from what esbuild adds.
 */
export async function flatten(path: string): Promise<string> {
  const { code, metafile } = await buildCounted(path, {
    entryPoints: [path],
    absWorkingDir: dirname(path),
    nodePaths: searchPaths,
    external: ['byzgrove'],
    bundle: true,
    format: 'esm',
    platform: 'node',
    target: 'node20',
    logLevel: 'silent',
  })
  return stamped(code, await digestCode(path, metafile))
}

export async function releaseFiles(file: ClusterFile): Promise<Record<string, string>> {
  const files: Record<string, string> = {}
  const apps = file.apps.map((_, index) => `app-${index}.mjs`)
  for (const [index, path] of file.apps.entries()) files[apps[index]!] = await flatten(path)
  const moved = { ...file, apps: apps.map((name) => resolve(name)) }
  files['cluster.yaml'] = formatClusterFile(moved, { relativeTo: resolve() })
  const shippedManifest = {
    name: 'byzgrove',
    version: manifest.version,
    private: true,
    type: 'module',
    exports: { './package.json': './package.json' },
    dependencies: Object.fromEntries(NATIVE.map((name) => [name, installedVersion(name)])),
  }
  files['package.json'] = `${JSON.stringify(shippedManifest, undefined, 2)}\n`
  const shipped = ['dist/bin', 'dashboard/assets'].flatMap((folder) =>
    readdirSync(inPackage(folder)).map((name) => `${folder}/${name}`),
  )
  for (const path of ['LICENSE', ...shipped]) files[path] = readFileSync(inPackage(path), 'utf8')
  return Object.fromEntries(Object.entries(files).map(([path, content]) => [`release/${path}`, content]))
}
