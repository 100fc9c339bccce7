/** Every TypeScript block of the docs that starts with a file name is compiled and run. */
import { execFile } from 'node:child_process'
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { dirname, join } from 'node:path'
import { promisify } from 'node:util'
import ts from 'typescript'
import { afterAll, expect, test } from 'vitest'
import { reservePorts } from './ports.js'
import { cleanUp, ROOT, start, temporaryFolder } from './support.js'

const PAGES = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs')).flatMap((name) => (name.endsWith('.md') ? `docs/${name}` : [])),
]
const textOf = (page: string) => readFileSync(join(ROOT, page), 'utf8')
const project = temporaryFolder()
const examples = PAGES.flatMap((page) => {
  const blocks = [...textOf(page).matchAll(/```(?:ts|yaml)\n(?:\/\/|#) ([\w-]+\.(?:ts|yaml))\n(.*?)```/gs)]
  return blocks.length > 0
    ? [{ page, folder: join(project, page), files: blocks.map(([, name, code]) => ({ name, code })) }]
    : []
})

afterAll(cleanUp)

test('the examples compile against the built package', () => {
  writeFileSync(join(project, 'package.json'), '{ "type": "module" }')
  mkdirSync(join(project, 'node_modules'))
  symlinkSync(ROOT, join(project, 'node_modules/byzgrove'))
  for (const { folder, files } of examples) {
    mkdirSync(folder, { recursive: true })
    for (const name of ['bank.ts', 'cluster.yaml'])
      copyFileSync(join(ROOT, 'template', name), join(folder, name))
    for (const { name, code } of files) writeFileSync(join(folder, name), code)
  }
  const roots = examples.flatMap(({ folder, files }) =>
    files.flatMap(({ name }) => (name.endsWith('.ts') ? join(folder, name) : [])),
  )
  const options = {
    strict: true,
    skipLibCheck: true,
    target: ts.ScriptTarget.ES2023,
    module: ts.ModuleKind.NodeNext,
    typeRoots: [join(ROOT, 'node_modules/@types')],
    types: ['node'],
  }
  const host = ts.createCompilerHost(options)
  const program = ts.createProgram(roots, options, host)
  expect(roots.length).toBeGreaterThan(8)
  expect(
    ts.formatDiagnostics([...ts.getPreEmitDiagnostics(program), ...program.emit().diagnostics], host),
  ).toBe('')
})

test.each(examples)('the examples of $page run', async ({ folder, files }) => {
  if (files.some(({ code }) => code.includes('connect('))) {
    // One replica a group starts sooner, and looks the same to a client.
    const file = join(folder, 'unreplicated.yaml')
    writeFileSync(file, `f: 0\n${readFileSync(join(folder, 'cluster.yaml'), 'utf8').replace(/^f: .*/m, '')}`)
    await start(
      'up',
      file,
      '--dir',
      join(folder, 'data'),
      '--base-port',
      await reservePorts(6),
      '--workers',
      0,
    ).prints(/^ready/)
  }
  for (const { name } of files.filter((file) => file.name.endsWith('.ts'))) {
    const { stderr } = await promisify(execFile)(process.execPath, [name.replace(/ts$/, 'js')], {
      cwd: folder,
    })
    expect(stderr).toBe('')
  }
})

test('every link leads to a file, and to a heading in it', () => {
  const anchorsOf = (page: string) =>
    [...textOf(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    )
  const broken = PAGES.flatMap((page) =>
    [...textOf(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)].flatMap(([link, path, anchor]) => {
      const target = path ? join(dirname(page), path) : page
      return existsSync(join(ROOT, target)) && (!anchor || anchorsOf(target).includes(anchor))
        ? []
        : `${page}: ${link}`
    }),
  )
  expect(broken).toEqual([])
})
