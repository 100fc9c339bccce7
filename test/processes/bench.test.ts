import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, expect, test } from 'vitest'
import { cleanUp, run, temporaryFolder, TestCluster } from './support.js'

afterAll(cleanUp)

const BRIEF = ['--clients', 2, '--warm-up', 0, '--duration', 0.5, '--json']

test('a sweep on a cluster of its own gives JSON, a report, plots and profiles', async () => {
  const folder = temporaryFolder()
  const { code, stdout, stderr } = await run(
    ...['bench', ...BRIEF, '--f', 0, '--workers', 0, '--keys', 100, '--sweep', 'in-flight=1,4'],
    ...['--html', join(folder, 'report.html'), '--svg', folder, '--profile', folder],
  )
  expect(code, stderr).toBe(0)
  expect(stderr.match(/starting the cluster/g)).toHaveLength(1)
  const { results } = JSON.parse(stdout)
  expect(results.map(({ label }) => label)).toEqual(['in-flight=1', 'in-flight=4'])
  expect(results[1].conditions).toMatchObject({ payload: '64 bytes', durability: 'signed, synced to disk' })
  expect(results[1].commands).toBeGreaterThan(0)
  const { heapBytes, privateBytes, residentBytes } = results[1].vitals[0]
  expect(privateBytes).toBeGreaterThan(heapBytes)
  expect(privateBytes < residentBytes).toBe(process.platform === 'linux')
  expect(results[1].signatureMicros).toBeGreaterThan(0)
  expect(results[1].groups[0].cpuMicrosPerCommand).toBeGreaterThan(0)
  expect(readFileSync(join(folder, 'report.html'), 'utf8').match(/<svg/g)).toHaveLength(3)
  expect(readdirSync(folder)).toContain('bench-timeline.svg')
  expect(readdirSync(folder)).toContainEqual(expect.stringMatching(/^g0-0\..*cpuprofile$/))
})

test('level 1 with a dead backup gives the counts of three rounds, for the members that live', async () => {
  const { code, stdout, stderr } = await run(
    ...['bench', '--level', 1, '--dead-backups', 1, '--workers', 0, '--keys', 100, '--json'],
    ...['--clients', 1, '--in-flight', 1, '--warm-up', 0.5, '--duration', 2],
  )
  expect(code, stderr).toBe(0)
  const [{ level, counts }] = JSON.parse(stdout).results
  expect(level).toBe(1)
  expect(counts.map(({ member }) => member)).toEqual(['g0-0', 'g0-1', 'g0-2'])
  for (const { batches, primary, perBatch } of counts) {
    // A batch may be under way at either end of the measured time.
    const near = (count: number) =>
      expect.toSatisfy((found) => Math.abs(found - count) <= count * (0.1 + 2 / batches))
    expect(perBatch).toMatchObject({
      commands: near(1),
      // A backup that is behind writes both its votes at once.
      journalSyncs: primary ? near(2) : expect.toSatisfy((found) => found > 0.8 && found < 2.5),
      signaturesMade: near(2),
      votesSent: near(6),
    })
    expect(perBatch.signaturesChecked).toBeGreaterThan(3)
    expect(perBatch.otherMessagesSent).toBeGreaterThan(0.5)
  }
})

test('a module drives a running cluster, and a wrong answer fails the command', async () => {
  const cluster = await new TestCluster({ f: 0 }).up()
  const workload = join(cluster.folder, 'workload.js')
  const step = "{ name: 'deposit', args: ['ann', 1], check: (balance) => balance !== 1 }"
  writeFileSync(workload, `export default () => ({ next: () => (${step}) })`)
  const { code, stdout, stderr } = await cluster.run('bench', ...BRIEF, '--rate', 50, '--workload', workload)
  expect(code).toBe(1)
  expect(stderr).toContain('1 call got a wrong answer')
  expect(JSON.parse(stdout).results[0].conditions.load).toContain('sharing one key')
})

test("TPC-C's conditions hold on a tree whose root loses its primary meanwhile", async () => {
  const { code, stdout, stderr } = await run(
    ...[
      'bench',
      '--workload',
      'tpc-c',
      '--tree',
      'chain-2',
      '--warehouses',
      2,
      '--population',
      0.2,
      '--workers',
      0,
    ],
    ...['--kill-primaries', 1, '--clients', 2, '--warm-up', 0, '--duration', 5, '--json'],
  )
  expect(code, stderr).toBe(0)
  const [{ caveat, checks, kills, commands }] = JSON.parse(stdout).results
  expect(caveat).toBe('derived from TPC-C, and not comparable with published TPC-C results')
  expect(kills).toMatchObject([{ replica: expect.stringMatching(/^g0-/) }])
  expect(checks.map(({ held }) => held)).toEqual(Array(6).fill(true))
  expect(commands).toBeGreaterThan(0)
})

test('mistakes get one line before anything starts, and nothing is overwritten', async () => {
  const report = join(temporaryFolder(), 'report.html')
  writeFileSync(report, 'mine')
  const mistakes = [
    [['--html', report], 1, /report.html exists/],
    [['--multi', 50], 1, /reach 2 partitions, and the tree has 1/],
    [['--sweep', 'clients=1,x'], 2, /whole number from 1 to 256/],
    [['--warehouses', 3], 2, /--warehouses goes with --workload tpc-c/],
    [['--workload', 'tpc-c', '--keys', 3], 2, /--keys does not apply to tpc-c/],
    [['--suite', 'reads', '--clients', 3], 2, /--clients does not go with --suite/],
  ] as const
  for (const [args, code, message] of mistakes) {
    const result = await run('bench', ...args)
    expect(result).toMatchObject({ code, stdout: '', stderr: expect.stringMatching(message) })
    expect(result.stderr.trim().split('\n')).toHaveLength(1)
  }
  expect(readFileSync(report, 'utf8')).toBe('mine')
})
