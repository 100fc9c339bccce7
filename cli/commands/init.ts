import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { basename, dirname, join, resolve } from 'node:path'
import * as z from 'zod'
import { ByzgroveError } from '../../base/index.js'
import { readJsonFile } from '../../runtime/json-file.js'
import { inPackage } from '../../runtime/package.js'
import { print, shellWord, tell } from '../output.js'

const MANIFEST = inPackage('package.json')
const TEMPLATE = inPackage('template')
const TOOLS = '@types/node@20 typescript@5 vite@7 vitest@4'

const sources = z.object({ byzgrove: z.string().optional() }).optional()
const bareSchema = z.strictObject({ dependencies: z.record(z.string(), z.string()) })
const ownerSchema = z.object({ dependencies: sources, devDependencies: sources })

/** A copy that came from a checkout, a tarball or git may be on no registry, so the project names the same source. */
function sourceOfPackage(): string | undefined {
  const root = dirname(MANIFEST)
  if (basename(dirname(root)) !== 'node_modules') return `file:${root}`
  const owner = resolve(root, '../../package.json')
  if (!existsSync(owner)) return undefined
  const { dependencies, devDependencies } = readJsonFile(owner, ownerSchema, 'a package.json')
  const source = dependencies?.byzgrove ?? devDependencies?.byzgrove
  return source?.startsWith('file:')
    ? `file:${resolve(dirname(owner), source.slice('file:'.length))}`
    : source
}

/** The dependencies in a package.json that holds nothing else, as `npm install` writes it in an empty folder. */
function bareDependencies(path: string): object | undefined {
  if (!existsSync(path)) return undefined
  const manifest = readJsonFile(path, z.unknown(), 'a package.json')
  return bareSchema.safeParse(manifest).data?.dependencies
}

/** Files that a project may well have already, and that are then left alone. */
function projectFiles(installed: object | undefined): Record<string, string> {
  const { version, devDependencies } = JSON.parse(readFileSync(MANIFEST, 'utf8')) as {
    version: string
    devDependencies: Record<string, string>
  }
  const { typescript, vite, vitest } = devDependencies
  const manifest = {
    private: true,
    type: 'module',
    scripts: { start: 'byzgrove up cluster.yaml --dir data', test: 'vitest run', typecheck: 'tsc' },
    dependencies: { byzgrove: sourceOfPackage() ?? `^${version}`, ...installed },
    devDependencies: { '@types/node': devDependencies['@types/node'], typescript, vite, vitest },
  }
  const compilerOptions = {
    target: 'ES2023',
    // The application is bundled as it loads, whatever `type` the project's package.json has.
    module: 'Preserve',
    strict: true,
    skipLibCheck: true,
    noEmit: true,
  }
  return {
    'package.json': `${JSON.stringify(manifest, undefined, 2)}\n`,
    'tsconfig.json': `${JSON.stringify({ compilerOptions }, undefined, 2)}\n`,
    '.gitignore': 'node_modules/\ndata/\n',
  }
}

export function init(dir: string): void {
  const files = new Map(
    readdirSync(TEMPLATE).map((name) => [name, readFileSync(join(TEMPLATE, name), 'utf8')]),
  )
  const clash = [...files.keys()].find((name) => existsSync(join(dir, name)))
  if (clash !== undefined) {
    throw new ByzgroveError(
      'file-exists',
      `${join(dir, clash)} exists, so nothing was written. Name another folder.`,
    )
  }
  const installed = bareDependencies(join(dir, 'package.json'))
  const completes = (name: string): boolean => name === 'package.json' && installed !== undefined
  for (const [name, content] of Object.entries(projectFiles(installed))) {
    if (completes(name) || !existsSync(join(dir, name))) files.set(name, content)
  }
  mkdirSync(dir, { recursive: true })
  for (const [name, content] of files) {
    writeFileSync(join(dir, name), content, { flag: completes(name) ? 'w' : 'wx' })
    print(join(dir, name))
  }
  const install = files.has('package.json') ? 'npm install' : `npm install --save-dev ${TOOLS}`
  const steps = [
    ...(dir === '.' ? [] : [`cd ${shellWord(dir)}`]),
    'npx byzgrove up cluster.yaml --dir data',
    'npx byzgrove call --dir data deposit ann 100    # in another terminal',
    `${install} && npx vitest run`,
  ]
  for (const line of ['', 'Next:', ...steps.map((step) => `  ${step}`)]) tell(line)
}
