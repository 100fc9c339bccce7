/** A built checkout or an installed package of Byzgrove, and the parts of it that a measurement loads. */
import { existsSync, readFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { ByzgroveError, messageOf } from '../../base/index.js'
import { inPackage, manifest } from '../../runtime/package.js'
import type { Settings } from '../settings.js'
import { type Toolkit, TOOLS_BY_FILE } from '../toolkit.js'
import { folderOf } from '../workloads/folders.js'
import { isModule } from '../workloads/index.js'

export interface Build {
  readonly path: string
  readonly release: string
}

export const OWN_BUILD: Build = { path: resolve(inPackage('.')), release: manifest.version }

const refuse = (message: string): never => {
  throw new ByzgroveError('bad-option', message)
}

function manifestIn(path: string): { name?: unknown; version?: unknown } {
  const file = join(path, 'package.json')
  if (!existsSync(file)) return refuse(`${path} is not Byzgrove: it has no package.json.`)
  try {
    return { ...(JSON.parse(readFileSync(file, 'utf8')) as object) }
  } catch (error) {
    return refuse(`${file} cannot be read: ${messageOf(error)}`)
  }
}

export function findBuild(given: string): Build {
  const path = resolve(given)
  if (!existsSync(path))
    refuse(`${path} does not exist. Give a built checkout or an installed package of Byzgrove.`)
  const { name, version } = manifestIn(path)
  if (name !== manifest.name)
    refuse(`${path} is not Byzgrove: its package is named ${JSON.stringify(name ?? '')}.`)
  const needed = ['bin/byzgrove.js', ...Object.keys(TOOLS_BY_FILE)]
  const missing = needed.find((file) => !existsSync(join(path, 'dist', file)))
  if (missing) refuse(`${path} is not built: it has no dist/${missing}. Run \`npm ci\` there.`)
  return { path, release: String(version) }
}

/** A built-in workload calls an application that comes with the build. */
export function checkWorkloadOf({ path, release }: Build, { workload }: Settings): void {
  if (isModule(workload) || existsSync(join(path, `dist/bench/${folderOf(workload)}application.js`))) return
  refuse(`Byzgrove ${release} at ${path} cannot honour --workload ${workload}: it lacks that application.`)
}

/** Builds share globals through which applications are loaded, so a process must run only one. */
export async function loadToolkit({ path }: Build): Promise<Toolkit> {
  const tools: Record<string, unknown> = {}
  for (const [file, own] of Object.entries(TOOLS_BY_FILE)) {
    const exported = (await import(pathToFileURL(join(path, 'dist', file)).href).catch((error: unknown) =>
      refuse(`Its dist/${file} cannot be loaded: ${messageOf(error).split('\n', 1)[0]}`),
    )) as Record<string, unknown>
    for (const name of Object.keys(own))
      tools[name] = exported[name] ?? refuse(`Its dist/${file} lacks ${name}, so this build cannot drive it.`)
  }
  return tools as Toolkit
}
