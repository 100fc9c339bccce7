import { execFileSync } from 'node:child_process'
import { expect, test } from 'vitest'
import { formatJson, parseArgument } from '../../cli/json.js'
import { formatTable, shellWord } from '../../cli/output.js'

test.each([
  ['5', 5],
  ['"5"', '5'],
  ['ann', 'ann'],
  ['007', '007'],
  ['', ''],
  ['{"a":[null]}', { a: [null] }],
  ['9007199254740993', 9007199254740993n],
])('the argument %j is read as its value', (text, value) => {
  expect(parseArgument(text)).toEqual(value)
})

test('every kind of value is printed as JSON', () => {
  const value = {
    none: undefined,
    large: 2n ** 64n,
    endless: Infinity,
    at: new Date(0),
    bytes: Uint8Array.of(1, 2),
    set: new Set([1]),
    names: new Map([['__proto__', 1]]),
    pairs: new Map([[1, 'a']]),
  }
  expect(formatJson(value)).toBe(
    '{"none":null,"large":18446744073709551616,"endless":"Infinity","at":"1970-01-01T00:00:00.000Z",' +
      '"bytes":"AQI=","set":[1],"names":{"__proto__":1},"pairs":[[1,"a"]]}',
  )
})

test('text cannot steer a terminal', () => {
  const text = 'a\u001b[2J\u009b\u202e\nb'
  expect(formatJson(text)).toMatch(/^[ -~]+$/)
  expect(JSON.parse(formatJson(text))).toBe(text)
  expect(formatTable([['NAME'], [text]])).toMatch(/NAME.*\n[ -~]+$/)
})

test.each(['plain', 'two words', "it's", '$HOME `echo x` *', ''])('%j is one word to a shell', (word) => {
  expect(execFileSync('sh', ['-c', `printf '[%s]' ${shellWord(word)}`], { encoding: 'utf8' })).toBe(
    `[${word}]`,
  )
})
