import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import {
  completeClusterFile,
  drawTree,
  fingerprintOf,
  formatClusterFile,
  toCluster,
} from '../../config/index.js'
import { BANK, key, parse } from './samples.js'

function complete(source, options = {}) {
  let count = 0
  const completion = { basePort: 7100, keyFor: () => key(++count), clientKey: key(9999), ...options }
  return completeClusterFile(parse(source).file, completion)
}

describe('completing a file', () => {
  test('places counted replicas on loopback and adds one client that may do everything', () => {
    const cluster = toCluster(complete(BANK, { incarnation: 'second' }))
    expect(cluster.groups[1].replicas[1]).toEqual({
      id: 'east-1',
      key: key(6),
      address: '/ip4/127.0.0.1/tcp/7110',
      metrics: '127.0.0.1:7111',
    })
    expect(cluster).toMatchObject({
      incarnation: 'second',
      clients: [{ name: 'local', key: key(9999), roles: ['*'] }],
      administrators: { threshold: 1, keys: [key(9999)] },
    })
  })

  test('keeps what the file says, and steps over its ports', () => {
    const source = `name: x\nincarnation: mine\nf: 0\nclients: [{ name: ann, key: ${key(70)} }]
tree: { a: { replicas: [{ address: 127.0.0.1:7100, key: ${key(71)} }], children: { b: {} } } }`
    const { file } = parse(source)
    const replicas = [
      { id: 'b-0', key: key(1), address: '/ip4/127.0.0.1/tcp/7101', metrics: '127.0.0.1:7102' },
    ]
    expect(complete(source, { incarnation: 'other' })).toEqual({
      ...file,
      groups: [file.groups[0], { ...file.groups[1], replicas }],
      clients: [...file.clients, { name: 'local', key: key(9999), roles: ['*'] }],
      administrators: { threshold: 1, keys: [key(9999)] },
    })
    expect(complete(`${BANK}clients: anyone`).clients).toBe('anyone')
  })

  test.each([0, 65_530, 7100.5, NaN])('refuses the base port %d', (basePort) => {
    expect(() => complete(BANK, { basePort })).toThrow('need 24 ports')
  })

  test('is needed before a file can be run', () => {
    expect(() => toCluster(parse(BANK).file)).toThrow('Group "hub" lists no replicas')
  })
})

describe('formatting', () => {
  test('reads back equal, before and after completion', () => {
    for (const file of [parse(BANK).file, complete(BANK), complete(`${BANK}clients: anyone\nworkers: 0`)]) {
      expect(parse(formatClusterFile(file)).file).toStrictEqual(file)
    }
  })

  test('can keep application paths relative', () => {
    const text = formatClusterFile(parse(BANK).file, { relativeTo: '/project/data' })
    expect(text).toContain('app: ../bank.ts\n')
  })

  test("keeps users' text as text", () => {
    const awkward = fc.constantFrom(
      'null',
      '~',
      '007',
      '1e3',
      'true',
      '*',
      '<<',
      'a: b',
      ' a ',
      '#',
      '---',
      "'",
    )
    const label = fc.oneof(awkward, fc.string({ minLength: 1, maxLength: 20 }))
    const from = fc.oneof(
      awkward,
      fc.string({ unit: 'binary' }),
      fc.string({ unit: fc.constantFrom(...' \n\r\t\0a\uFEFF\u0085\u2028'), maxLength: 60, size: 'max' }),
      fc.double({ min: -9e15, max: 9e15, noNaN: true }).map((number) => number + 0),
    )
    const groupName = fc.constantFrom('null', 'true', '007', '1e3', '0x1', '__proto__', 'x-ray')
    const base = complete(BANK)
    fc.assert(
      fc.property(label, from, groupName, (text, from, name) => {
        const west = base.groups[2]
        const replicas = west.replicas.map((replica) => ({ ...replica, zone: text }))
        const file = {
          ...base,
          name: text,
          incarnation: text,
          clients: [{ name: text, key: key(9999), roles: [text] }],
          groups: base.groups.with(2, { ...west, name, from, replicas }),
        }
        expect(parse(formatClusterFile(file)).file).toEqual(file)
      }),
      { numRuns: 150 },
    )
  })
})

describe('drawing', () => {
  test('orders ranges by value: numbers first, then text by its UTF-8 bytes', () => {
    const { file } = parse(`name: x\npartitioning: range\ntree:\n  top:\n    from: "😀"\n    children:
      mid: { auxiliary: true, children: { a: { from: 10 }, b: { from: 9, f: 2 } } }
      c: { from: "\\uFF21", children: { d: { f: 0 } } }`)
    expect(
      drawTree(file)
        .split('\n')
        .map((line) => line.replace(/(?<=[^│ ]) {2,}/g, ' | ')),
    ).toEqual([
      'top | keys >= "😀" | 4 replicas, f = 1',
      '├─ mid | auxiliary | 4 replicas, f = 1',
      '│  ├─ a | 10 <= keys < "Ａ" | 4 replicas, f = 1',
      '│  └─ b | 9 <= keys < 10 | 7 replicas, f = 2',
      '└─ c | "Ａ" <= keys < "😀" | 4 replicas, f = 1',
      '   └─ d | keys < 9 | 1 replica, f = 0',
    ])
  })

  test('shows shares under hashing', () => {
    expect(drawTree(parse('name: x\ntree: { a: {} }').file)).toBe('a  all keys  4 replicas, f = 1')
    expect(drawTree(parse('name: x\ntree: { a: { children: { b: {} } } }').file)).toContain('1/2 of the keys')
  })
})

describe('a fingerprint', () => {
  const differences = (a, b) => {
    const [first, second] = [a, b].map((source) => fingerprintOf(toCluster(complete(source))))
    return Object.keys(first).filter((field) => first[field] !== second[field])
  }

  test('names the field that differs', () => {
    expect(differences(BANK, BANK.replace('bank', 'other'))).toEqual(['name'])
    expect(differences(BANK, `${BANK}incarnation: two`)).toEqual(['incarnation'])
    expect(differences(BANK.replace('mü', '1'), BANK.replace('mü', '"1"'))).toEqual(['tree'])
    expect(differences(BANK, BANK.replace(/( +east.*\n)(.*\n)/, '$2$1'))).toEqual(['tree'])
    expect(differences(BANK.replace('mü', 'm'.repeat(250)), BANK.replace('mü', 'm'.repeat(251)))).toEqual([
      'tree',
    ])
  })

  test('leaves out what may change or differ between hosts', () => {
    expect(
      differences(
        BANK,
        `${BANK}tuning: { maxUnsettled: 5 }\nf: 2\nclients: anyone\nworkers: 3\nstorage: memory`,
      ),
    ).toEqual([])
  })
})
