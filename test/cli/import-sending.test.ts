import { existsSync, linkSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { ByzgroveError } from '../../base/index.js'
import { History, type ImportPlan, keyPrefixOf } from '../../cli/import/history.js'
import { Progress } from '../../cli/import/progress.js'
import { outputPaths, RefusedFile } from '../../cli/import/refused-file.js'
import type { Row } from '../../cli/import/row.js'
import { MAX_CHARACTERS_IN_FLIGHT, Sender, type SenderOptions } from '../../cli/import/sender.js'
import { Refusal } from '../../index.js'
import { fileOf, scratchFolder } from './import-support.js'

describe('sending', () => {
  async function* rows(count: number, size: number): AsyncGenerator<Row[]> {
    for (let line = 1; line <= count; line++)
      yield [{ line, size, content: { value: {} }, asRefused: () => '' }]
  }

  async function send(
    count: number,
    options: Pick<SenderOptions, 'call'> & Partial<SenderOptions>,
    size = 1,
  ) {
    const outcomes: string[] = []
    const sender = new Sender({
      inFlight: 4,
      timeoutMs: 10_000,
      onOutcome: ({ line }, reason) => outcomes.push(`${line} ${reason?.code ?? 'accepted'}`),
      ...options,
    })
    const error = await sender.send(rows(count, size)).catch((error: Error) => error.message)
    return { outcomes, error, mayHaveRun: sender.mayHaveRun }
  }

  const fail = (code: string): Promise<never> => Promise.reject(new ByzgroveError(code, 'No.'))

  test.each([
    [4, 1],
    [2, MAX_CHARACTERS_IN_FLIGHT / 2],
    [1, MAX_CHARACTERS_IN_FLIGHT * 2],
  ])('%i rows of size %i are under way at once, and are reported in order', async (expected, size) => {
    let [open, most] = [0, 0]
    const call = async (line: number): Promise<void> => {
      most = Math.max(most, ++open)
      await sleep(10 - line)
      open--
    }
    const { outcomes } = await send(6, { call }, size)
    expect(outcomes).toEqual([1, 2, 3, 4, 5, 6].map((line) => `${line} accepted`))
    expect(most).toBe(expected)
  })

  test('passing errors are tried again, and with one in flight the next row waits', async () => {
    const errors = ['overloaded', 'outcome-unknown', 'partition-unavailable', 'index-not-ready']
    const calls: number[] = []
    const call = async (line: number) => calls.push(line) <= errors.length && fail(errors[calls.length - 1])
    expect((await send(2, { call, inFlight: 1 })).outcomes).toEqual(['1 accepted', '2 accepted'])
    expect(calls).toEqual([1, 1, 1, 1, 1, 2])
  })

  test('a row that never gets an answer stops the import, and is not called refused', async () => {
    const call = async (line: number) => line === 2 && fail('outcome-unknown')
    expect(await send(100, { call, timeoutMs: 100 })).toEqual({
      outcomes: ['1 accepted'],
      error: expect.stringMatching(/stopped at line 2. outcome-unknown/),
      mayHaveRun: true,
    })
  })

  test.each(['not-authorized', 'unknown-command', 'level-too-low'])('%s stops the import', async (code) => {
    const call = vi.fn(() => fail(code))
    expect(await send(100, { call })).toEqual({
      outcomes: [],
      error: expect.stringContaining(code),
      mayHaveRun: false,
    })
    expect(call.mock.calls.length).toBeLessThanOrEqual(4)
  })

  test("an application's refusal is the row's whatever its code, and a lost result is no refusal", async () => {
    const errors = [
      new Refusal('overloaded'),
      new Refusal('not-authorized'),
      new ByzgroveError('invalid-arguments', 'No.'),
      new ByzgroveError('result-unavailable', 'Lost.'),
    ]
    const { outcomes } = await send(4, { call: (line) => Promise.reject(errors[line - 1]) })
    expect(outcomes).toEqual(['1 overloaded', '2 not-authorized', '3 invalid-arguments', '4 accepted'])
  })
})

describe('the record of imports', () => {
  const DAY_MS = 86_400_000
  const PLAN: ImportPlan = {
    file: 'rows.csv',
    digest: 'd1',
    reading: 'csv utf-8 , 1',
    command: 'add',
    cluster: 'c1',
    client: 'k1',
  }

  function after(step: 'begin' | 'finish') {
    const path = join(scratchFolder(), 'rows.csv.imports.json')
    new History(path, PLAN, 0)[step]()
    return (change: Partial<ImportPlan> = {}, days = 1) =>
      new History(path, { ...PLAN, ...change }, days * DAY_MS)
  }

  test("keys depend on the file's bytes, its reading, the command and the id, and not on its name", () => {
    const changes = [{}, { digest: 'd2' }, { reading: 'csv utf-8 ; 1' }, { command: 'put' }, { id: '' }]
    expect(new Set(changes.map((change) => keyPrefixOf({ ...PLAN, ...change }))).size).toBe(changes.length)
    expect(keyPrefixOf({ ...PLAN, file: 'copy.csv' })).toBe('X6YSRac3O7hiIshgj4l1')
  })

  test('an import resumes for seven days from its first start', () => {
    const again = after('begin')
    expect(again().earlier?.finished).toBe(false)
    again({}, 6.9).begin()
    expect(() => again({}, 7)).toThrow(/unfinished import .* 7 days/)
    expect(() => again({}, 6.9).checkAge(7 * DAY_MS)).toThrow(/7 days/)
  })

  test.each([
    [{ digest: 'd2' }, /has been edited/],
    [{ reading: 'csv utf-8 ; 1' }, /another way/],
    [{ client: 'k2' }, /another client key/],
  ])('an unfinished import is not resumed with %j, unless under a new id', (change, message) => {
    const again = after('begin')
    expect(() => again(change)).toThrow(message)
    again({ ...change, id: 'new' }).finish()
    expect(again().earlier?.finished).toBe(false)
  })

  test('a finished import is recognised, at its own cluster', () => {
    const again = after('finish')
    expect(again().earlier?.finished).toBe(true)
    expect(again({ cluster: 'c2' }, 30).earlier).toBeUndefined()
    expect(again({ digest: 'd2' }).superseded?.digest).toBe('d1')
    expect(() => again({}, 8)).toThrow(/was imported .* new --id/)
  })

  test('a run in which nothing took effect withdraws only its own entry', () => {
    const again = after('begin')
    const other = again({ id: 'new' })
    other.begin()
    other.withdraw()
    again().withdraw()
    expect(again({ id: 'new' }).earlier).toBeUndefined()
    expect(again().earlier?.finished).toBe(false)
  })
})

describe('the file of refused rows', () => {
  async function write(path: string, ...lines: string[]): Promise<string | undefined> {
    const file = new RefusedFile(path, 'header\n')
    for (const line of lines) file.add(line)
    return file.finish().finally(() => file.close())
  }

  test('is never the input, under any name', () => {
    const input = fileOf('a\n')
    const link = join(dirname(input), 'rows.refused.csv')
    expect(outputPaths(input, 'csv', undefined).refused).toBe(link)
    linkSync(input, link)
    for (const given of [input, undefined])
      expect(() => outputPaths(input, 'csv', given)).toThrow(/would overwrite/)
    expect(() => outputPaths(input, 'csv', dirname(input))).toThrow(/path of a file/)
  })

  test('exists only if a row is refused, and does not overwrite what someone has mended', async () => {
    const folder = scratchFolder()
    const path = join(folder, 'out.csv')
    await write(path)
    expect(readdirSync(folder)).toEqual([])
    writeFileSync(`${path}.partial`, 'what a killed import left behind\n')
    await write(path, 'row\n')
    expect(await write(path, 'row\n')).toBeUndefined()
    writeFileSync(path, 'mended\n')
    expect(readFileSync((await write(path, 'row\n'))!, 'utf8')).toBe('mended\n')
    expect(readFileSync(path, 'utf8')).toBe('header\nrow\n')
    expect(readdirSync(folder).sort()).toEqual(['out.1.csv', 'out.csv'])
  })

  test('has one writer, and takes its name only when complete', () => {
    const path = join(scratchFolder(), 'out.csv')
    const file = new RefusedFile(path, '')
    file.add('row\n')
    expect(() => new RefusedFile(path, '')).toThrow(/Another import/)
    file.close()
    expect(existsSync(path)).toBe(false)
  })
})

test.each([
  [false, 1, '1 of 2,000 rows (0%), 1 refused, 1 a second\n'],
  [true, 11, '\r\u001b[K1 of 2,000 rows (0%'],
])('progress with isTTY %s takes %i writes in two seconds', (isTTY, writes, first) => {
  vi.useFakeTimers()
  vi.stubEnv('TERM', 'xterm')
  onTestFinished(() => void vi.useRealTimers().unstubAllEnvs())
  const write = vi.fn((_text: unknown) => true)
  const progress = new Progress(2000, { isTTY, columns: 20, write })
  progress.count(2, { code: 'no', message: 'No.' })
  vi.advanceTimersByTime(2000)
  progress.end()
  expect(write).toHaveBeenCalledTimes(writes)
  expect(write).toHaveBeenNthCalledWith(1, first)
})
