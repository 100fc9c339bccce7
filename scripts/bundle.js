// Bundles the command line into dist/bin. Loading libp2p's thousand modules one by one takes most of a
// replica's start-up, and a local cluster pays for it a dozen times over.
import assert from 'node:assert/strict'
import { chmodSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { build } from 'esbuild'

const OUT = 'dist/bin'

/** These load native code or other files from beside themselves. */
const OUTSIDE = /^(esbuild|fs-native-extensions|lmdb|sodium-native)$/

/**
 * Requires them. To import one, Node would first scan all its text for exports, which takes longer. An
 * `import()` stays as it is, since a required module would come back from it without its named exports.
 */
const leftOutside = {
  name: 'left-outside',
  setup(bundler) {
    bundler.onResolve({ filter: OUTSIDE }, ({ path, namespace, kind }) =>
      namespace === 'outside' || kind === 'dynamic-import'
        ? { path, external: true }
        : { path, namespace: 'outside' },
    )
    bundler.onLoad({ filter: OUTSIDE, namespace: 'outside' }, ({ path }) => ({
      contents: `module.exports = require(${JSON.stringify(path)})`,
    }))
  },
}

/** Without a `require` of their own, what these files require is bundled, and still runs only when it is required. */
const requiredInside = {
  name: 'required-inside',
  setup(bundler) {
    bundler.onLoad(
      { filter: /runtime[\\/](environment[\\/]built-ins|source[\\/]parser)\.js$/ },
      ({ path }) => ({
        contents: readFileSync(path, 'utf8').replace(/^const require = .*/m, ''),
      }),
    )
  },
}

rmSync(OUT, { recursive: true, force: true })
const { metafile } = await build({
  entryPoints: {
    byzgrove: 'dist/cli/main.js',
    'bench-entry': 'dist/bench/against/bench-entry.js',
    'worker-entry': 'dist/runtime/workers/worker-entry.js',
    'process-entry': 'dist/runtime/workers/process-entry.js',
    'watchdog-entry': 'dist/runtime/safeguards/watchdog-entry.js',
  },
  outdir: OUT,
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  plugins: [leftOutside, requiredInside],
  banner: { js: "const require = (await import('node:module')).createRequire(import.meta.url);" },
  metafile: true,
  logLevel: 'warning',
})
for (const name of ['core-js', '@babel/parser']) {
  const isBundled = Object.keys(metafile.inputs).some((path) => path.includes(`node_modules/${name}/`))
  assert.ok(isBundled, `${name} must be bundled, since a deployed replica has no other copy.`)
}
chmodSync(`${OUT}/byzgrove.js`, 0o755)

const folders = Object.keys(metafile.inputs).flatMap(
  (path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? [],
)
const notices = [...new Set(folders)].sort().map((folder) => {
  const { name, version, license } = JSON.parse(readFileSync(`${folder}/package.json`, 'utf8'))
  const files = readdirSync(folder)
    .filter((file) => /^(licen[cs]e|notice)/i.test(file))
    .flatMap((file) =>
      statSync(`${folder}/${file}`).isDirectory()
        ? readdirSync(`${folder}/${file}`).map((each) => `${file}/${each}`)
        : [file],
    )
  const texts = files.map((file) => readFileSync(`${folder}/${file}`, 'utf8').trim())
  return [`== ${name} ${version} (${license})`, ...texts].join('\n\n')
})
writeFileSync(`${OUT}/THIRD-PARTY-LICENSES.txt`, `${notices.join('\n\n\n')}\n`)
