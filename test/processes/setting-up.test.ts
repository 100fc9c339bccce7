import { mkdirSync, readdirSync, readFileSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, describe, expect, test } from 'vitest'
import { parse, stringify } from 'yaml'
import { ensureKey } from '../../runtime/index.js'
import { reservePorts } from './ports.js'
import { cleanUp, Command, ROOT, run, temporaryFolder, until } from './support.js'

afterAll(cleanUp)

describe.concurrent('with no cluster running', () => {
  test('`init` writes a project that `check` accepts, and never overwrites it', async () => {
    const folder = temporaryFolder()
    expect((await run('init', folder)).code).toBe(0)
    const checked = await run('check', join(folder, 'cluster.yaml'))
    expect(checked).toMatchObject({ code: 0, stdout: expect.stringMatching(/└─ west.*\n\nbank version 1/) })
    writeFileSync(join(folder, 'bank.ts'), 'mine')
    expect(await run('init', folder)).toMatchObject({ code: 1, stderr: expect.stringMatching(/exists.*\n$/) })
    expect(readFileSync(join(folder, 'bank.ts'), 'utf8')).toBe('mine')
  })

  test('`init` completes the package.json that `npm install` wrote, and leaves any other alone', async () => {
    const dependencies = { byzgrove: 'file:../byzgrove.tgz', zod: '4' }
    const [bare, own] = await Promise.all(
      [{ dependencies }, { name: 'mine', dependencies }].map(async (manifest) => {
        const folder = temporaryFolder()
        writeFileSync(join(folder, 'package.json'), JSON.stringify(manifest))
        await run('init', folder)
        return JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'))
      }),
    )
    expect(bare).toMatchObject({ type: 'module', scripts: { test: 'vitest run' }, dependencies })
    expect(own).toEqual({ name: 'mine', dependencies })
  })

  test('`check` names the file, line, column and remedy', async () => {
    const path = join(temporaryFolder(), 'cluster.yaml')
    writeFileSync(path, 'name: a\ntree:\n  main: { replica: 4 }\n')
    const { code, stderr } = await run('check', path)
    expect(code).toBe(1)
    expect(stderr).toMatch(/cluster\.yaml:3:11: Unknown field "replica".*`replicas`/)
  })

  test('`keygen` writes a private key once, and prints only its public entry', async () => {
    const path = join(temporaryFolder(), 'a.key')
    const { stdout } = await run('keygen', path, '--address', 'a.example.org:7100', '--zone', 'x: y')
    const entry = { address: 'a.example.org:7100', key: ensureKey(path), zone: 'x: y' }
    expect(parse(stdout)).toEqual([entry])
    expect(statSync(path).mode & 0o777).toBe(0o600)
    expect((await run('keygen', path)).code).toBe(1)
    expect(ensureKey(path)).toBe(entry.key)
  })

  test.each([['frobnicate'], ['up'], ['call', 'total', '--model', 'd']])(
    '%s is a usage error',
    async (...args) => {
      expect(await run(...args)).toEqual({
        code: 2,
        stdout: '',
        stderr: expect.stringMatching(/^error: .+\n$/),
      })
    },
  )
})

test('the release that `deploy` writes runs a replica by itself, and holds no private key', async () => {
  const [project, host] = [temporaryFolder(), temporaryFolder()]
  const [key, clientKey, source] = ['main-0.key', 'client.key', 'cluster.yaml'].map((name) =>
    join(project, name),
  )
  writeFileSync(
    join(project, 'app.ts'),
    `export { default } from ${JSON.stringify(`${ROOT}/examples/bank/bank.ts`)}`,
  )
  const replicas = [{ address: `127.0.0.1:${await reservePorts(1)}`, key: ensureKey(key) }]
  const clients = [{ name: 'me', key: ensureKey(clientKey), roles: ['teller'] }]
  writeFileSync(
    source,
    stringify({ name: 'bank', app: './app.ts', f: 0, tree: { main: { replicas } }, clients }),
  )

  expect((await run('deploy', 'systemd', source, '--out', host)).code).toBe(0)
  expect((await run('deploy', 'systemd', source, '--out', host)).stderr).toMatch(/^error: .* is not empty/)
  const secret = readFileSync(key, 'utf8').split('\n')[1]
  const written = readdirSync(host, { recursive: true, withFileTypes: true }).filter((each) => each.isFile())
  for (const { parentPath, name } of written)
    expect(readFileSync(join(parentPath, name), 'utf8')).not.toContain(secret)

  rmSync(join(project, 'app.ts'))
  const release = join(host, 'release')
  mkdirSync(join(release, 'node_modules'))
  for (const name of Object.keys(
    JSON.parse(readFileSync(join(release, 'package.json'), 'utf8')).dependencies,
  )) {
    symlinkSync(join(ROOT, 'node_modules', name), join(release, 'node_modules', name))
  }
  const released = (...args: string[]) =>
    new Command([...args, '--cluster', join(release, 'cluster.yaml')], join(release, 'dist/bin/byzgrove.js'))
  const replica = ['replica', '--key', key, '--data', join(host, 'data'), '--workers', '1']
  expect((await released(...replica, '--first-boot', '--and-exit').exited).code).toBe(0)
  const serving = released(...replica)
  await until('the replica to listen', () => serving.stderr.includes('"Listening"'))
  expect(await released('call', '--key', clientKey, 'deposit', 'ann', '5').exited).toMatchObject({
    stdout: '5\n',
  })
  expect((await serving.stop()).code).toBe(0)
})
