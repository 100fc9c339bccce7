/** `byzgrove import`, against a real group. */
import { appendFileSync, existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { cleanUp, start, temporaryFolder, TestCluster, until } from './support.js'

const APP = `
import { application, command, multicast, range, Refusal, table } from 'byzgrove'

@application({ name: 'register', version: 1 })
export default class Register {
  runs = table<number>('runs')

  @command({ writes: (row) => [row.id] })
  add(row: { id: string; amount: string }) {
    if (row.amount === 'bad') throw new Refusal('bad-amount', row.id)
    this.runs.set(row.id, (this.runs.get(row.id) ?? 0) + 1)
  }

  @command({ roles: [], writes: (row) => [row.id] })
  inner(row: { id: string }) {}

  @command({ reads: (id) => [id] })
  echo(id: string, value: unknown) {
    return value
  }

  // How many ids have run once, twice and so on.
  @multicast({ reads: () => [range()], reduce: (parts) => parts[0] })
  tally() {
    const ids: Record<number, number> = {}
    for (const [, runs] of this.runs.entries()) ids[runs] = (ids[runs] ?? 0) + 1
    return ids
  }
}`
const ROWS = 3000
const folder = temporaryFolder()
let cluster: TestCluster

beforeAll(async () => {
  writeFileSync(join(folder, 'app.ts'), APP)
  cluster = await new TestCluster({ name: 'register', app: join(folder, 'app.ts') }).up()
})
afterAll(cleanUp)

const tally = async (): Promise<Record<number, number>> =>
  JSON.parse((await cluster.run('call', 'tally')).stdout)

test('each row runs once, through a killed importer, an interrupted one and a failover', async () => {
  const [file, refused] = [join(folder, 'rows.csv'), join(folder, 'rows.refused.csv')]
  const ids = Array.from({ length: ROWS }, (_, at) => `00${at}`)
  const isBad = (at: number): boolean => at % 1000 === 7
  const rows = ids.map((id, at) => `${id};${isBad(at) ? 'bad' : '1,50'}\r\n`)
  const content = `\ufeffPayments;\r\n;\r\nid;amount\r\n${rows.join('')}`
  writeFileSync(file, content)
  const bad = ids.flatMap((id, at) =>
    isBad(at) ? `${at + 4};bad-amount;"add was refused: bad-amount ""${id}""";${id};bad\r\n` : [],
  )
  const good = ROWS - bad.length
  const importing = (...flags: (string | number)[]) =>
    start('import', file, '--command', 'add', '--dir', cluster.dir, ...flags)

  // With one row in flight it is slow enough to be caught midway.
  const killed = importing('--in-flight', 1)
  await until('some rows to run', async () => (await tally())[1] > 20)
  await killed.stop('SIGKILL')
  expect((await tally())[1]).toBeLessThan(good)
  expect(existsSync(refused)).toBe(false)

  appendFileSync(file, 'late;1\r\n')
  expect(await importing().exited).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/has been edited/),
  })
  writeFileSync(file, content)

  const interrupted = importing('--in-flight', 1)
  await until('progress', () => / of 3,000 rows/.test(interrupted.stderr))
  expect(await interrupted.stop('SIGINT')).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/Resuming.*Run the same command.*was interrupted/s),
  })

  const primary = await cluster.primaryOf('main')
  const last = importing('--in-flight', 256)
  await until('the import to resume', () => /Resuming/.test(last.stderr))
  await cluster.kill(primary)
  expect(await last.exited).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/2,997 accepted, 3 refused/),
  })
  const expected = `\ufeffbyzgrove_line;byzgrove_code;byzgrove_message;id;amount\r\n${bad.join('')}`
  expect(readFileSync(refused, 'utf8')).toBe(expected)

  expect((await importing().exited).stdout).toMatch(/imported before, .* nothing ran again/)
  expect(readFileSync(refused, 'utf8')).toBe(expected)
  expect(await tally()).toEqual({ 1: good })

  writeFileSync(refused, expected.replaceAll(';bad\r', ';2\r'))
  expect(await cluster.run('import', refused, '--command', 'add')).toMatchObject({ code: 0 })
  expect(await cluster.run('import', refused, '--command', 'add', '--id', 'again')).toMatchObject({ code: 0 })
  expect(await tally()).toEqual({ 1: good, 2: bad.length })
})

test.each([
  ['inner', 1, /not-authorized/],
  ['tally', 2, /is a multicast/],
])('importing with %s stops with the cause, and leaves nothing behind', async (command, code, cause) => {
  const file = join(folder, 'few.jsonl')
  writeFileSync(file, '{"id":"a"}\n{"id":"b"}\n')
  const outcome = await cluster.run('import', file, '--command', command)
  expect(outcome).toMatchObject({ code, stderr: expect.stringMatching(cause) })
  expect([`${file}.imports.json`, join(folder, 'few.refused.jsonl')].filter(existsSync)).toEqual([])
})

test('call reads back the large numbers that it prints', async () => {
  const value = '{"id":[12345678901234567891]}'
  expect((await cluster.run('call', 'echo', 'k', value)).stdout).toBe(`${value}\n`)
})
