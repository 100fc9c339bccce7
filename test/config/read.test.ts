import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { DEFAULT_INCARNATION, DEFAULT_TUNING, readClusterFile } from '../../config/index.js'
import { BANK, brief, key, parse, problemsOf, scratchFolder, withReplicas } from './samples.js'

test('a short file gets its defaults', () => {
  expect(parse(BANK)).toStrictEqual({
    warnings: [],
    file: {
      name: 'bank',
      apps: ['/project/bank.ts'],
      incarnation: DEFAULT_INCARNATION,
      partitioning: 'range',
      f: 1,
      storage: 'disk',
      groups: [
        { name: 'hub', auxiliary: true, f: 1, replicas: 4 },
        { name: 'east', parent: 'hub', auxiliary: false, f: 1, replicas: 4 },
        { name: 'west', parent: 'hub', auxiliary: false, from: 'mü', f: 1, replicas: 4 },
      ],
      clients: [],
      tuning: DEFAULT_TUNING,
    },
  })
})

test('every optional field is read', () => {
  const { file } = parse(`
name: 2024
app: [v1.ts, ../v2.ts]
incarnation: 1e5
storage: memory
workers: 0
tuning: { viewTimeoutMs: 250 }
tree:
  top:
    f: 2
    children:
      counted: { replicas: 5 }
      listed:
        f: 0
        replicas:
          - { id: one, address: a.example:1, key: ${key(1)}, zone: 01, listen: 0.0.0.0:2, metrics: '[::1]:3' }
clients: [{ name: ann, key: ${key(0xabc).toUpperCase()}, roles: [teller, '*'] }]
administrators: { threshold: 1, keys: [${key(0xabc)}] }
`)
  expect(file).toMatchObject({
    name: '2024',
    apps: ['/project/v1.ts', '/v2.ts'],
    incarnation: '1e5',
    storage: 'memory',
    workers: 0,
    tuning: { ...DEFAULT_TUNING, viewTimeoutMs: 250 },
    clients: [{ name: 'ann', key: key(0xabc), roles: ['teller', '*'] }],
    administrators: { threshold: 1, keys: [key(0xabc)] },
  })
  const one = { id: 'one', key: key(1), address: '/dns/a.example/tcp/1', zone: '01' }
  expect(file.groups.map(({ f, replicas }) => [f, replicas])).toEqual([
    [2, 7],
    [1, 5],
    [0, [{ ...one, listen: '/ip4/0.0.0.0/tcp/2', metrics: '[::1]:3' }]],
  ])
})

test.each(['1'.repeat(64), key(7), `12e${'9'.repeat(61)}`, `0b${'1'.repeat(62)}`])(
  'the key %s survives looking like a number',
  (digits) => {
    expect(parse(withReplicas([`address: h:1, key: ${digits}`])).file.groups[0].replicas[0].key).toBe(digits)
  },
)

test.each([
  ['192.0.2.1:7100', '/ip4/192.0.2.1/tcp/7100'],
  ['localhost:7100', '/ip4/127.0.0.1/tcp/7100'],
  ['[2001:DB8:0::1]:7100', '/ip6/2001:db8::1/tcp/7100'],
  ['Bücher.Example:7100', '/dns/xn--bcher-kva.example/tcp/7100'],
  ['/dns4/a.example/tcp/7100', '/dns4/a.example/tcp/7100'],
])('the address %s becomes %s', (written, address) => {
  const { file } = parse(withReplicas([`address: '${written}', key: ${key(1)}`]))
  expect(file.groups[0].replicas).toEqual([{ id: 'main-0', key: key(1), address }])
})

describe('the same file, saved differently', () => {
  const utf16 = (text) => Buffer.from(text, 'utf16le')
  test.each([
    ['with a BOM', Buffer.from(`\uFEFF${BANK}`)],
    ['as text with a BOM', `\uFEFF${BANK}`],
    ['as UTF-16LE', utf16(`\uFEFF${BANK}`)],
    ['as UTF-16BE', utf16(`\uFEFF${BANK}`).swap16()],
    ['as UTF-16LE with no BOM', utf16(BANK)],
    ['as UTF-16BE with no BOM', utf16(BANK).swap16()],
    ['with CRLF', BANK.replaceAll('\n', '\r\n')],
    ['with CR', BANK.replaceAll('\n', '\r')],
    ['under a YAML 1.1 directive', `%YAML 1.1\n---\n${BANK}`],
    [
      'with anchors and merge keys',
      `x-top: &top { name: other, app: ./bank.ts }
x-range: &range { partitioning: range, app: other.ts }
name: bank
<<: [*top, *range]
tree:
  hub:
    x-leaf: &leaf { f: 1, from: z }
    auxiliary: true
    children:
      east:
      west: { <<: *leaf, from: mü }`,
    ],
  ])('%s', (_, source) => {
    expect(parse(source)).toStrictEqual(parse(BANK))
  })
})

test('group names are plain data, and keep their order', () => {
  const names = ['__proto__', '2', '1', 'constructor', 'x-ray', 'null']
  const { file } = parse(
    `name: x\ntree: { top: { children: { ${names.map((name) => `${name}: {}`).join(', ')} } } }`,
  )
  expect(file.groups.map(({ name }) => name)).toEqual(['top', ...names])
})

describe('warnings', () => {
  const warningsOf = (source) => parse(source).warnings.map(brief)
  const four = (fields) => withReplicas([0, 1, 2, 3].map((n) => `key: ${key(n)}, ${fields(n)}`))

  test('name what weakens the cluster', () => {
    expect(warningsOf('name: x\nf: 0\nstorage: memory\nclients: anyone\ntree: { a: {} }')).toEqual([
      expect.stringMatching(/^2:4 With f = 0/),
      expect.stringMatching(/^3:10 In memory/),
      expect.stringMatching(/^4:10 Anyone/),
    ])
    expect(warningsOf('name: x\ntree: { a: { f: 0 } }')).toEqual([expect.stringContaining('group "a"')])
  })

  test('name a zone or host that holds more than f replicas of a group', () => {
    expect(
      warningsOf(four((n) => `address: h${n % 3}:${n + 1}, zone: ${['a', 'b', 'Z2', 'z2'][n]}`)),
    ).toEqual([
      expect.stringContaining('Host "h0" holds 2 replicas of group "main"'),
      expect.stringContaining('Zone "z2" holds 2 replicas of group "main"'),
    ])
  })

  test('spare loopback, and hosts that each serve metrics on their own loopback', () => {
    expect(warningsOf(four((n) => `address: 127.0.0.1:${n + 1}`))).toEqual([])
    expect(warningsOf(four((n) => `address: h${n}:1, metrics: 127.0.0.1:9100`))).toEqual([])
  })
})

describe('from the disk', () => {
  test('the application must exist, unless the reader needs none', () => {
    const folder = scratchFolder()
    const path = join(folder, 'cluster.yaml')
    writeFileSync(path, BANK)
    expect(problemsOf(() => readClusterFile(path))).toMatchObject([
      {
        file: path,
        line: 2,
        column: 6,
        message: `The application ${join(folder, 'bank.ts')} does not exist.`,
      },
    ])
    expect(readClusterFile(path, { requireApp: false }).file.name).toBe('bank')
    writeFileSync(join(folder, 'bank.ts'), '')
    expect(readClusterFile(path).file.apps).toEqual([join(folder, 'bank.ts')])
    writeFileSync(path, BANK.replace(/app.*/, ''))
    expect(() => readClusterFile(path)).toThrow('names no application')
  })

  test('a missing file, a folder and a huge file are each named as such', () => {
    const folder = scratchFolder()
    const path = join(folder, 'cluster.yaml')
    expect(() => readClusterFile(path)).toThrow(`${path}:1:1: The cluster file does not exist.`)
    expect(() => readClusterFile(folder)).toThrow('is a folder')
    writeFileSync(path, BANK + '#'.repeat(5 * 1024 * 1024))
    expect(() => readClusterFile(path)).toThrow('over 4096 KiB')
  })
})
