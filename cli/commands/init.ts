import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { ByzgroveError } from '../../codec/errors.js'
import { inPackage } from '../../runtime/package.js'
import { print, shellWord, tell } from '../output.js'

const MANIFEST = inPackage('package.json')
const TEMPLATE = inPackage('template')

/** Files that a project may well have already, and that are then left alone. */
function projectFiles(): Record<string, string> {
  const { version, devDependencies } = JSON.parse(readFileSync(MANIFEST, 'utf8')) as {
    version: string
    devDependencies: Record<string, string>
  }
  const { typescript, vite, vitest } = devDependencies
  const manifest = {
    private: true,
    type: 'module',
    scripts: { start: 'byzgrove up cluster.yaml --dir data', test: 'vitest run' },
    dependencies: { byzgrove: `^${version}` },
    devDependencies: { '@types/node': devDependencies['@types/node'], typescript, vite, vitest },
  }
  const compilerOptions = {
    target: 'ES2023',
    module: 'NodeNext',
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
  for (const [name, content] of Object.entries(projectFiles())) {
    if (!existsSync(join(dir, name))) files.set(name, content)
  }
  mkdirSync(dir, { recursive: true })
  for (const [name, content] of files) {
    writeFileSync(join(dir, name), content, { flag: 'wx' })
    print(join(dir, name))
  }
  const install = files.has('package.json') ? 'npm install' : 'npm install --save-dev vitest@4 vite@7'
  const steps = [
    ...(dir === '.' ? [] : [`cd ${shellWord(dir)}`]),
    'npx byzgrove up cluster.yaml --dir data',
    'npx byzgrove call --dir data deposit ann 100    # in another terminal',
    `${install} && npx vitest run`,
  ]
  for (const line of ['', 'Next:', ...steps.map((step) => `  ${step}`)]) tell(line)
}
