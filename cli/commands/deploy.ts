import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { readClusterFile } from '../../config/index.js'
import { quote } from '../../config/problems.js'
import { loadReleases } from '../../runtime/releases.js'
import { blueprintOf, refuse } from '../deploy/blueprint.js'
import { compose } from '../deploy/compose.js'
import { kubernetes } from '../deploy/kubernetes.js'
import { releaseFiles } from '../deploy/release.js'
import { systemd } from '../deploy/systemd.js'
import { complain, print, shellWord, tell, UsageError, warnOf } from '../output.js'

const PLATFORMS = new Map(Object.entries({ compose, kubernetes, systemd }))
const IMAGE_NAME = /^[a-z0-9][\w.:/@-]{0,254}$/

interface DeployOptions {
  readonly out: string
  readonly only?: readonly string[]
  readonly image?: string
}

export async function deploy(
  platform: string,
  path: string,
  { out, only, image }: DeployOptions,
): Promise<void> {
  const render = PLATFORMS.get(platform)
  if (!render)
    throw new UsageError(`There is no platform ${quote(platform)}. Pick compose, kubernetes or systemd.`)
  if (image !== undefined && !IMAGE_NAME.test(image)) {
    throw new UsageError('--image must be a name such as registry.example.org/bank:1.')
  }
  const { file, warnings } = readClusterFile(path)
  const deployment = render(blueprintOf(file, only, image))
  if (existsSync(out) && readdirSync(out).length > 0) {
    refuse(`${out} is not empty, so nothing was written. Name another folder with --out.`)
  }
  await loadReleases(file)
  const files = {
    ...deployment.files,
    'steps.txt': `${deployment.steps.join('\n')}\n`,
    '.gitignore': 'keys/\nnode_modules/\n',
  }
  for (const [name, content] of Object.entries({ ...files, ...(await releaseFiles(deployment.file)) })) {
    mkdirSync(dirname(join(out, name)), { recursive: true })
    writeFileSync(join(out, name), content, { flag: 'wx' })
  }
  for (const name of ['release', ...Object.keys(files)]) print(join(out, name))
  warnOf(warnings)
  for (const warning of deployment.warnings) complain('warning', warning)
  const steps = [`cd ${shellWord(out)}`, ...deployment.steps]
  for (const line of ['', 'Next:', ...steps.map((step) => `  ${step}`)]) tell(line)
}
