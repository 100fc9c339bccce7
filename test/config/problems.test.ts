import fc from 'fast-check'
import { expect, test } from 'vitest'
import { ByzgroveError } from '../../base/index.js'
import { ConfigError, MAX_GROUPS, MAX_LEVELS, readClusterFile } from '../../config/index.js'
import { BANK, brief, key, parse, problemsOf, withReplicas } from './samples.js'

const plain = (rest) => `name: x\ntree: { a: {} }\n${rest}`
const children = (groups) => `name: x\ntree:\n  top:\n    children: { ${groups} }`
const bound = (from) => BANK.replace('mü', from)
const pair = (second) => withReplicas([`address: h:1, key: ${key(1)}`, second])
const client = (name, number) => `\n- { name: ${name}, key: ${key(number)} }`
const chain = (levels) => (levels === 0 ? '' : `g${levels}: { children: { ${chain(levels - 1)} } }`)
const siblings = (count) => Array.from({ length: count }, (_, index) => `g${index}: {}`).join(', ')
const bomb = Array.from({ length: 30 }, (_, n) => `x-${n + 1}: &a${n + 1} [*a${n}, *a${n}, *a${n}]`).join(
  '\n',
)

test.each([
  ['a misspelt field', BANK.replace('partitioning', 'partitionning'), /^3:1 Unknown.*mean `partitioning`/],
  ['a misspelt required field', BANK.replace('name', 'nmae'), /^1:1 Unknown.*mean `name`/],
  ['a misspelt bound', BANK.replace('from', 'form'), /^9:15 Unknown.*group "west".*mean `from`/],
  ['no space after a colon', BANK.replace('from: ', 'from:'), /^9:15 .*space after the colon/],
  ['misspelt children', BANK.replace('children', 'child'), /^7:5 .*mean `children`/],
  ['a setting without its unit', plain('tuning: { viewTimeout: 500 }'), /mean `viewTimeoutMs`/],
  ['an unknown field', plain('colour: red'), /^3:1 Unknown field "colour".*use: name, app/],
  ['a field named __proto__', plain('__proto__: { f: 0 }'), /^3:1 Unknown field "__proto__"/],
  ['an invisible character', plain('f\u200b: 1'), /"f\\u\{200b\}"/],
  ['a repeated field', plain('name: y'), /^3:1 "name" appears twice, first on line 1/],
  ['no name', 'tree: { a: {} }', /no `name`/],
  ['no tree', 'name: x', /no `tree`/],
  ['an empty tree', 'name: x\ntree: {}', /^2:7 `tree` names no group/],
  ['two roots', 'name: x\ntree:\n  a: {}\n  b: {}', /^4:3 "b" is a second root/],
  ['a repeated sibling', children('a: {}, a: {}'), /^4:24 "a" appears twice/],
  ['a group repeated in another case', children('TOP: {}'), /^4:17 .*used by group "top" on line 3/],
  ['a group named like a path', children('../etc: {}'), /^4:17 "..\/etc" cannot name a group/],
  ['children as a list', 'name: x\ntree: { a: { children: [b] } }', /is a list. It must be a map/],
  ['an auxiliary leaf', children('a: { auxiliary: true }'), /^4:33 .*auxiliary and has no children/],
  ['yes for true', BANK.replace('true', 'yes'), /^6:16 .*true or false/],
  ['a bound under hashing', BANK.replace('range', 'hash'), /^9:21 .*under hash partitioning/],
  ['an unknown partitioning', BANK.replace('range', 'ranges'), /^3:15 .*hash or range/],
  ['two groups with no bound', BANK.replace('from: mü', ''), /^9:7 Neither "east" nor "west"/],
  ['no group without a bound', BANK.replace('{}', '{ from: a }'), /^8:21 .*none owns the lowest keys/],
  ['equal bounds', `${bound('1')}      far: { from: 1.0 }`, /^10:20 .*used by group "west" on line 9/],
  ['a bound on an auxiliary group', BANK.replace('true', 'true\n    from: a'), /^7:11 .*holds no keys/],
  ['a bound that may be text', bound('007'), /number 7 or the text "007"/],
  ['an inexact bound', bound('9007199254740993'), /too large/],
  ['a bound that is no key', bound('true'), /is true. It must be a number, or text/],
  ['a fractional f', plain('f: 1.5'), /^3:4 .*whole number from 0 to 21/],
  ['a quoted f', plain('f: "1"'), /is the text "1"/],
  ['a setting out of bounds', plain('tuning: { viewTimeoutMs: 1 }'), /from 100 to 600000/],
  ['too few replicas', children('a: { f: 2, replicas: 6 }'), /6 replicas, and f = 2 needs 7. Add 1.*`f: 1`/],
  ['too few listed', pair(`address: h:2, key: ${key(2)}`).replace('f: 0', 'f: 1'), /^6:7 .*needs 4/],
  ['too many replicas', children('a: { replicas: 65 }'), /from 1 to 64/],
  ['a repeated key', pair(`address: h:2, key: ${key(1)}`), /^7:30 The key of replica "main-1".*line 6/],
  ['an address in two spellings', pair(`address: /dns4/H/tcp/1, key: ${key(2)}`), /^7:20 The address/],
  ['metrics on a taken port', pair(`address: h:2, metrics: 0.0.0.0:1, key: ${key(2)}`), /of the metrics/],
  ['a repeated id', pair(`id: Main-0, address: h:2, key: ${key(2)}`), /^7:15 The id/],
  ['a reserved id', pair(`id: keys, address: h:2, key: ${key(2)}`), /cannot name a replica's folder/],
  ['an id like a path', pair(`id: a/b, address: h:2, key: ${key(2)}`), /ASCII letters/],
  ['a short key', pair('address: h:2, key: abc'), /64 hexadecimal digits/],
  ['no key', pair('address: h:2'), /^7:9 There is no `key` in replica "main-1"/],
  ...['h', 'h:0', 'h:65536', '10.0.1:1', '010.0.0.1:1', 'a b:1', 'http://h:1', '/ip4/h/tcp/1'].map(
    (address) => [
      `the address ${address}`,
      pair(`address: '${address}', key: ${key(2)}`),
      /^7:20 .*not an address/,
    ],
  ),
  ['a wildcard address', pair(`address: 0.0.0.0:1, key: ${key(2)}`), /Move it to `listen`/],
  ['a repeated client', plain(`clients:${client('a', 1)}${client('a', 2)}`), /^5:11 The name/],
  [
    "a client with a replica's key",
    `${pair(`address: h:2, key: ${key(2)}`)}clients:${client('a', 1)}`,
    /by replica/,
  ],
  ['clients: everyone', plain('clients: everyone'), /`anyone`, or a list/],
  [
    'a threshold too high',
    plain(`administrators: { threshold: 2, keys: [${key(1)}] }`),
    /needs 2 signatures/,
  ],
  [
    'a repeated administrator',
    plain(`administrators: { threshold: 2, keys: [${key(1)}, ${key(1)}] }`),
    /once/,
  ],
  ['a repeated application', plain('app: [a.ts, ./a.ts]'), /^3:13 The path/],
  ['too many levels', `name: x\ntree: { ${chain(MAX_LEVELS + 1)} }`, /more than 16 levels/],
  ['too many groups', children(siblings(MAX_GROUPS + 5)), /more than 256 groups/],
  ['an alias bomb', `x-0: &a0 [a]\n${bomb}`, /Aliases expand/],
  ['an alias cycle', 'name: x\ntree: &t { a: { children: *t } }', /^2:27 .*inside its own anchor/],
  ['an unknown alias', 'name: *x', /^1:7 No anchor/],
  ['a merge of text', plain('<<: x'), /Only a map/],
  ['deep nesting', `name: ${'['.repeat(200)}${']'.repeat(200)}`, /nested more than/],
  ['a tag', plain('app: !include a.ts'), /^3:6 .*Remove the tag/],
  ['a tab', 'name: x\ntree:\n\ta: {}', /^3:1 .*tab/],
  ['a tab deep in the tree', BANK.replace('    aux', '\taux'), /^6:1 .*tab/],
  ['a no-break space', BANK.replace(' ', '\u00a0'), /^1:6 This is not an ordinary space/],
  ['a Markdown fence', `${BANK}\`\`\``, /^10:1 .*code fence/],
  ['two documents', plain('---\nname: y'), /^3:1 A second YAML document/],
  ['an empty file', '# nothing\n', /^1:1 The file is empty/],
  ['another kind of file', '- a\n- b', /not a cluster file/],
  ['a legacy code page', Buffer.from(BANK, 'latin1'), /^9:22 .*not valid UTF-8/],
  ['a binary file', Buffer.alloc(16), /not UTF-8 or UTF-16 text/],
])('%s is one problem, with its place and remedy', (_, source, expected) => {
  expect(problemsOf(() => parse(source)).map(brief)).toEqual([expect.stringMatching(expected)])
})

test('a tree at the limits is accepted', () => {
  expect(parse(`name: x\ntree: { ${chain(MAX_LEVELS)} }`).file.groups).toHaveLength(MAX_LEVELS)
  expect(parse(children(siblings(MAX_GROUPS - 1))).file.groups).toHaveLength(MAX_GROUPS)
})

test('all problems come at once, in the order of the file, one to a line', () => {
  const source = 'tuning: 5\nname: x\nstorage: tape\ntree:\n  a: { auxiliary: true, replicas: 2 }\nworkrs: 1'
  const problems = problemsOf(() => parse(source))
  expect(problems.map(({ line }) => line)).toEqual([1, 3, 5, 5, 6])
  const error = new ConfigError(problems)
  expect(error).toBeInstanceOf(ByzgroveError)
  expect(error.message.split('\n')[1]).toBe(
    '/project/cluster.yaml:3:10: `storage` in the cluster file is the text "tape". It must be disk or memory.',
  )
})

test('a flood of problems is cut short and counted', () => {
  const problems = problemsOf(() =>
    parse(plain(Array.from({ length: 150 }, (_, n) => `z${n}: 1`).join('\n'))),
  )
  expect(problems).toHaveLength(101)
  expect(problems.at(-1).message).toContain('50 more problems')
})

test('a file nested deeper than the stack is refused like any other', () => {
  expect(() => parse(`name: ${'['.repeat(20_000)}${']'.repeat(20_000)}`)).toThrow(ConfigError)
})

test('a damaged file is read or refused, and never crashes the reader', () => {
  const whole = BANK + `        \nclients:${client('a', 1)}\nx-a: &a { f: 1 }\ntuning: { maxUnsettled: 5 }`
  const pieces = [...'{}[]:,-?&*!|>#"\'\n\t \u001b', '<<: ', '*a', '~', '? ', '', '1', '- ', ': ']
  const edit = fc.tuple(fc.nat(whole.length), fc.nat(6), fc.constantFrom(...pieces))
  fc.assert(
    fc.property(fc.array(edit, { minLength: 1, maxLength: 4 }), (edits) => {
      const text = edits.reduce(
        (text, [at, cut, piece]) => text.slice(0, at) + piece + text.slice(at + cut),
        whole,
      )
      try {
        parse(text)
      } catch (error) {
        expect(error).toBeInstanceOf(ConfigError)
        expect(error.message.split('\n')).toHaveLength(error.problems.length)
        expect(error.message).not.toContain('\u001b')
      }
    }),
    { numRuns: 1000 },
  )
})

test('the application in place of the cluster file is one problem', () => {
  expect(() => readClusterFile(import.meta.filename)).toThrow(/^[^\n]*source code, not a cluster file[^\n]*$/)
})
