import { cpSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, expect, test } from 'vitest'
import { CLI, cleanUp, Command, ROOT, run, temporaryFolder, until } from './support.js'

afterAll(cleanUp)

const SMALL = ['--workers', 0, '--keys', 100, '--clients', 2, '--in-flight', 2]
const BRIEF = ['--warm-up', 0, '--duration', 0.5]

/** This build under another name, whose replicas keep no counts. */
function olderBuild(): string {
  const path = temporaryFolder()
  cpSync(join(ROOT, 'dist'), join(path, 'dist'), { recursive: true })
  symlinkSync(join(ROOT, 'node_modules'), join(path, 'node_modules'))
  const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'))
  writeFileSync(join(path, 'package.json'), JSON.stringify({ ...manifest, version: '0.0.7' }))
  for (const name of readdirSync(join(path, 'dist/bin'))) {
    const file = join(path, 'dist/bin', name)
    writeFileSync(file, readFileSync(file, 'utf8').replaceAll('journalSyncs', 'somethingElse'))
  }
  return path
}

test("each build's own replicas are run in turn, with a backup dead on both", async () => {
  const report = join(temporaryFolder(), 'report.html')
  const { code, stdout, stderr } = await run(
    ...['bench', '--against', olderBuild(), '--pairs', 2, '--dead-backups', 1, ...SMALL, ...BRIEF],
    ...['--json', '--html', report],
  )
  expect(code, stderr).toBe(0)
  expect(stderr.match(/\w+(?= build, pair \d: starting)/g)).toEqual(['other', 'this', 'this', 'other'])
  const [{ against, pairs, ratios }] = JSON.parse(stdout).comparisons
  expect(against.release).toBe('0.0.7')
  expect(pairs.map(({ first }) => first)).toEqual(['other', 'own'])
  for (const { own, other } of pairs) {
    for (const { groups } of [own, other]) expect(groups).toMatchObject([{ replicas: 3 }])
    expect([own.counts.length, other.counts.length]).toEqual([3, 0])
  }
  const [least, most] = pairs.map(({ own, other }) => own.perSecond / other.perSecond).sort((a, b) => a - b)
  expect(ratios.throughput).toEqual({ median: (least + most) / 2, least, most })
  const html = readFileSync(report, 'utf8')
  expect(html).toContain('Against Byzgrove 0.0.7')
  expect(html).toContain('<td>key-value, this build</td>')
  expect(html).not.toContain('other build</td>')
  expect(html.match(/<svg/g)).toHaveLength(3)
}, 120_000)

test('the targets suite gives a ratio against this same build, and a plain figure with none', async () => {
  const suite = [
    'bench',
    '--suite',
    'targets',
    '--case',
    'latency',
    '--duration',
    50,
    '--scale',
    0.01,
    '--json',
  ]
  const compared = await run(...suite, '--against', ROOT, '--pairs', 1)
  expect(compared.code, compared.stderr).toBe(0)
  const { findings, comparisons } = JSON.parse(compared.stdout)
  expect(findings).toMatchObject([
    { unit: 'times', measured: comparisons[0].ratios.latency.median, target: { value: 1.5, isAim: true } },
  ])
  expect(comparisons[0].pairs[0].other.settings).toMatchObject({ warmUpSeconds: 0.3, durationSeconds: 0.5 })
  const [alone] = JSON.parse((await run(...suite)).stdout).findings
  expect(alone).toEqual({
    case: 'latency',
    what: expect.any(String),
    unit: 'ms',
    measured: expect.any(Number),
  })
}, 120_000)

test('the warm-up is 30 seconds, and a comparison that is killed in it leaves nothing behind', async () => {
  const TMPDIR = temporaryFolder()
  const command = new Command(['bench', '--against', ROOT, '--f', 0, ...SMALL, '--duration', 100], CLI, {
    TMPDIR,
  })
  const left = () => /warming up.* (\d+) s left/.exec(command.stderr)?.[1]
  await until('the warm-up', async () => left() !== undefined)
  expect(Number(left())).toSatisfy((seconds: number) => seconds > 110 && seconds <= 130)
  expect(readdirSync(TMPDIR)).not.toEqual([])
  await command.stop('SIGKILL')
  expect(readdirSync(TMPDIR)).toEqual([])
})

test('mistakes in a comparison get one line', async () => {
  const mistakes = [
    [['--against', temporaryFolder()], 1, /is not Byzgrove/],
    [['--pairs', 2], 2, /--pairs goes with --against/],
    [['--against', ROOT, '--simulated'], 2, /--simulated does not go with --against/],
    [['--against', ROOT, '--suite', 'reads'], 2, /--against goes with no suite but targets/],
    [['--against', ROOT, '--dead-backups', 2], 1, /would not outlive 2 dead backups/],
    [['--suite', 'targets', '--sweep', 'duration=1,2'], 2, /--duration does not go with --suite/],
  ] as const
  for (const [args, code, message] of mistakes) {
    const result = await run('bench', ...args)
    expect(result).toMatchObject({ code, stdout: '', stderr: expect.stringMatching(message) })
    expect(result.stderr.trim().split('\n')).toHaveLength(1)
  }
})
