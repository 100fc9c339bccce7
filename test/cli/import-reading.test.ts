import { writeFileSync } from 'node:fs'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { type InputOptions, withInput } from '../../cli/import/input.js'
import { MAX_ROW_CHARACTERS } from '../../cli/import/row.js'
import { CHUNK_BYTES } from '../../cli/import/source.js'
import { check, fileOf, read, scratchFolder } from './import-support.js'

const PLAIN = 'name,id\nZoë,007\nann,12345678901234567891\n'
const VALUES = [
  { name: 'Zoë', id: '007' },
  { name: 'ann', id: '12345678901234567891' },
]
const REASON = { code: 'no', message: 'No, "never".' }
const utf16 = (text: string): Buffer => Buffer.from(text, 'utf16le')

describe('CSV', () => {
  test.each<[string, string | Buffer, number[], InputOptions?]>([
    ['commas', PLAIN, [2, 3]],
    ['no last line break', PLAIN.trimEnd(), [2, 3]],
    ['a BOM', `\ufeff${PLAIN}`, [2, 3]],
    ['a BOM that overrules the flag', `\ufeff${PLAIN}`, [2, 3], { encoding: 'windows-1252' }],
    ['CRLF', PLAIN.replaceAll('\n', '\r\n'), [2, 3]],
    ['CR', PLAIN.replaceAll('\n', '\r'), [2, 3]],
    ['mixed line breaks', PLAIN.replace('\n', '\r\n'), [2, 3]],
    ['UTF-16 and tabs', utf16(`\ufeff${PLAIN.replaceAll(',', '\t')}`), [2, 3]],
    ['big-endian UTF-16', utf16(`\ufeff${PLAIN}`).swap16(), [2, 3]],
    ['UTF-16 and no BOM', utf16(PLAIN), [2, 3]],
    ['big-endian UTF-16 and no BOM', utf16(PLAIN).swap16(), [2, 3]],
    ['a code page', Buffer.from(PLAIN, 'latin1'), [2, 3], { encoding: 'latin1' }],
    ['semicolons', PLAIN.replaceAll(',', ';'), [2, 3]],
    ['bars', PLAIN.replaceAll(',', '|'), [2, 3]],
    ['a given delimiter', PLAIN.replaceAll(',', '¦'), [2, 3], { delimiter: '¦' }],
    ['a sep= line', `sep=:\r\n${PLAIN.replaceAll(',', ':')}`, [3, 4]],
    ['every cell quoted', PLAIN.replace(/[^,\n]+/g, '"$&"'), [2, 3]],
    ['empty rows', `\n,\n${PLAIN.replace('007\n', '007\n\n,\n \n')},\n\n`, [4, 8]],
    ['a title', `Members\n${PLAIN}`, [3, 4]],
    ['padded titles', `"Members, all",\n2024,\n,\n${PLAIN}`, [5, 6]],
    ['a title of two lines', `"Members\r\nof 2024",\n${PLAIN}`, [4, 5]],
    ['a title with a stray quote', `The 5" club\n${PLAIN}`, [3, 4]],
    ['a title with a comma, over semicolons', `Members, all\n${PLAIN.replaceAll(',', ';')}`, [3, 4]],
    ['a given header line', `"Bank,x\r\na,b,c\r\n${PLAIN}`, [4, 5], { headerLine: 3 }],
    ['empty columns at the end', PLAIN.replaceAll('\n', ',,\n'), [2, 3]],
    ['an empty column at the start', PLAIN.replace(/^(?=.)/gm, ','), [2, 3]],
    ['a delimiter after each row but the header', PLAIN.replace(/\d\n/g, (end) => `${end[0]},\n`), [2, 3]],
    ['spaces around names', PLAIN.replace('name,id', ' name, id '), [2, 3]],
  ])('with %s gives the same strings', async (_, content, lines, options) => {
    expect(await read(content, options)).toMatchObject({ values: VALUES, lines })
  })

  test.each<[string, string, unknown[], InputOptions?]>([
    [
      'decimal commas',
      'a;b\nx;1,50\ny;2,5\n',
      [
        { a: 'x', b: '1,50' },
        { a: 'y', b: '2,5' },
      ],
    ],
    [
      'commas in most cells',
      'a;b\nx, y;z, w\np, q;r, s\n',
      [
        { a: 'x, y', b: 'z, w' },
        { a: 'p, q', b: 'r, s' },
      ],
    ],
    ['a comma in a name', 'a;b, EUR\nx;1\n', [{ a: 'x', 'b, EUR': '1' }]],
    [
      'semicolons in cells',
      'a,b\nx,p;q\ny,r;s\n',
      [
        { a: 'x', b: 'p;q' },
        { a: 'y', b: 'r;s' },
      ],
    ],
    [
      'what looks like other types',
      'a,b,c,d\n true ,1e3,,=A1\n',
      [{ a: ' true ', b: '1e3', c: '', d: '=A1' }],
    ],
    ['one column', 'id\n007\n\nid\n', [{ id: '007' }, { id: 'id' }]],
    ['one column beside an empty one', 'id;\n007;\n', [{ id: '007' }]],
    ['one column that ends with a comma', 'a\nx\ny,z\n', [{ a: 'x' }, 'long-row']],
    ['a header alone', 'a,b\n', []],
    ['years as names', 'a,2024\nx,1\n', [{ a: 'x', 2024: '1' }], { headerLine: 1 }],
    [
      'short and long rows',
      'a,b\n1,2\n3\n4,5,6\n7,8,\n',
      [{ a: '1', b: '2' }, 'short-row', 'long-row', 'long-row'],
    ],
    ['a value past the named columns', 'a,b,\n1,2,\n3,4,5\n', [{ a: '1', b: '2' }, 'long-row']],
    ['a repeated header', 'a,b\n1,2\n\ufeffa,b\n', [{ a: '1', b: '2' }, 'repeated-header']],
  ])('with %s is read as it stands', async (_, content, values, options) => {
    expect((await read(content, options)).values).toEqual(values)
  })

  test.each(['Members, all\n', 'Bank,Acme\nDate,2024-03-01\n\n'])(
    '%j is a title over a wider table',
    async (title) => {
      expect((await read(`${title}a,b,c\nx,1,2\ny,3,4\n`)).values).toEqual([
        { a: 'x', b: '1', c: '2' },
        { a: 'y', b: '3', c: '4' },
      ])
    },
  )

  test('a last row of totals is refused, unless it comes from the refused rows', async () => {
    const file = await read('a,b\ntotal,1\nTotal,1\n,\n')
    expect(file.values).toEqual([{ a: 'total', b: '1' }, 'totals-row'])
    expect((await read(file.refusedFor(REASON))).values[1]).toEqual({ a: 'Total', b: '1' })
  })

  test('windows-1252 is not taken for Latin-1', async () => {
    const { values } = await read(Buffer.from('a\n\x80\x92\n', 'latin1'), { encoding: 'windows-1252' })
    expect(values).toEqual([{ a: '€’' }])
  })

  test('a column named __proto__ is data', async () => {
    const [value] = (await read('__proto__,constructor\nx,y\n')).values
    expect(JSON.stringify(value)).toBe('{"__proto__":"x","constructor":"y"}')
  })

  test('a title that is left out is named', async () => {
    expect((await read(`Members\n${PLAIN}`)).notes).toContain('Line 1 is a title: "Members"')
  })

  test("a row's line is the one on which it starts", async () => {
    expect(await read('a,b\r\n"x\r\n\r\ny",1\r\n"p\nq",2\r\nz,3')).toMatchObject({
      lines: [2, 5, 7],
      values: [{ a: 'x\r\n\r\ny' }, { a: 'p\nq' }, { a: 'z' }],
    })
  })

  test.each([0, 1, 2, 3, 4, 5, 6, 7, 8])(
    'a chunk may end %i bytes into a character or CRLF',
    async (shift) => {
      const title = `${'t'.repeat(CHUNK_BYTES - shift)}\r\n`
      expect(await read(`${title}€,b\r\n1,2\r\n`, { headerLine: 2 })).toMatchObject({
        lines: [3],
        values: [{ '€': '1', b: '2' }],
      })
    },
  )

  test('a first row that is longer than the sample is read whole', async () => {
    const long = 'x;\n'.repeat(100_000)
    expect((await read(`a,b\n1,"${long}"\n2,y\n`)).values).toEqual([
      { a: '1', b: long },
      { a: '2', b: 'y' },
    ])
  })

  test('any cells survive a file of refused rows, twice over', async () => {
    const cell = fc.string({ unit: fc.constantFrom(...',;\t|"\r\n =\'0é\u001b'), maxLength: 6 })
    const table = fc.array(fc.record({ a: cell, b: cell.map((text) => `${text}x`) }), { minLength: 1 })
    await fc.assert(
      fc.asyncProperty(table, fc.constantFrom(',', ';', '\t'), async (values, delimiter) => {
        const lines = [{ a: 'a', b: 'b' }, ...values].map(({ a, b }) =>
          [a, b].map((text) => `"${text.replaceAll('"', '""')}"`).join(delimiter),
        )
        let content = lines.join('\r\n')
        for (let round = 0; round < 3; round++) {
          const file = await read(content)
          expect(file.values).toEqual(values)
          content = file.refusedFor(REASON)
        }
      }),
    )
  })

  test('a refusal cannot steer a spreadsheet or a terminal, and the cells stay as they were', async () => {
    const file = await read(utf16('\ufeffa;b\n-5;=A1\nshort\n'))
    expect(file.refusedFor({ code: '=cmd()', message: '@x\u001b[2J\n' })).toBe(
      '\ufeffbyzgrove_line;byzgrove_code;byzgrove_message;a;b\r\n' +
        "2;'=cmd();'@x\\u{1b}[2J\\u{a};-5;=A1\r\n" +
        "3;'=cmd();'@x\\u{1b}[2J\\u{a};short\r\n",
    )
  })
})

describe('a fault of the file is named before any row is sent', () => {
  const many = `a,b\n${'x,1\n'.repeat(50_000)}`
  test.each<[string, string | Buffer, RegExp, InputOptions?]>([
    ['nothing', '', /is empty/],
    ['only white space', '\ufeff\r\n \n', /is empty/],
    ['only empty cells', ',,\n,,\n', /no header/],
    ['a workbook', Buffer.from('504b030414000600', 'hex'), /\.xlsx.*CSV UTF-8/],
    ['an old workbook', Buffer.from('d0cf11e0a1b11ae1', 'hex'), /\.xls\)/],
    ['HTML', '<html><table>', /HTML/],
    ['UTF-32', Buffer.from('fffe000061000000', 'hex'), /UTF-32/],
    [
      'a late byte that is not UTF-8',
      Buffer.from(`${many}Zoë,2\n`, 'latin1'),
      /:50002: .*not UTF-8.*--encoding/,
    ],
    ['half a character at the end', Buffer.from('a,b\nx,é').subarray(0, -1), /:2: .*not UTF-8/],
    ['a zero byte', `${many}x\0,1\n`, /:50002: .*zero byte.*--encoding/],
    ['an unknown encoding', PLAIN, /"klingon" is not an encoding/, { encoding: 'klingon' }],
    ['a late unclosed quote', `${many}"y,2\nz,3\n`, /:50002: .*nothing closes it/],
    ['an unclosed quote before another', 'a,b\nx,1\n"y,2\nz,"3"\n', /:3: .*stray or unclosed quote/],
    ['an endless row', `a,b\nx,1\n"${'x'.repeat(MAX_ROW_CHARACTERS + 3 * CHUNK_BYTES)}`, /:3: .*over 8 MiB/],
    ['a repeated name', 'a,b, a\n1,2,3\n', /:1: Two columns are named "a"/],
    ['a column with no name', 'a,,c\n1,,3\n1,2,3\n', /:1: Column 2 has no name, and line 3/],
    ['two delimiters that fit', 'a;b,c\nx;1,5\n', /--delimiter , or --delimiter ';'/],
    ['a delimiter of two characters', PLAIN, /one character/, { delimiter: ';;' }],
    ['no header', 'ann,100\nbob,200\n', /:1: .*"100" looks like data.*--header-line/],
    ['decimal commas in one column', 'amount\n1,5\n2,5\n', /looks like data/],
    ['names with commas in one column', 'name\nSmith, Ann\nDoe, Bob\n', /--header-line 2 or --header-line 1/],
    ['a title of two cells', 'Bank,Acme\na,b,c\n1,2,3\n', /--header-line 1 or --header-line 2/],
    ['a title as wide as the table', 'Bank,Acme\nBy,Ann\n\na,b\nx,1\n', /--header-line 1 or --header-line 4/],
    ['a title with a comma', `Members, all\n${PLAIN}`, /--header-line 1 or --header-line 2/],
    ['a title over one column', 'Members\n\nid\n007\n', /--header-line 1 or --header-line 3/],
    ['a header line that is empty', `\n${PLAIN}`, /:1: There is no header/, { headerLine: 1 }],
    ['a header line past the end', PLAIN, /:9: There is no header/, { headerLine: 9 }],
    [
      'refused rows with the old flag',
      'byzgrove_line,byzgrove_code,a\n2,no,x\n',
      /Leave out/,
      { headerLine: 2 },
    ],
    ['JSON named as CSV', '{"a":1}\n', /--format jsonl/],
    ['CSV read as JSON Lines', PLAIN, /--format csv/, { format: 'jsonl' }],
    ['a JSON array', '[\n{"a":1},\n{"a":2}\n]\n', /JSON array/, { format: 'jsonl' }],
    ['JSON over several lines', '{\n"rows": [\n{"a":1}\n]}\n', /goes on past its line/, { format: 'jsonl' }],
    ['a flag of CSV', '{"a":1}', /need --format csv/, { format: 'jsonl', delimiter: ';' }],
  ])('%s', async (_, content, message, options) => {
    await expect(check(content, options)).rejects.toThrow(message)
  })

  test('a folder', async () => {
    await expect(withInput(scratchFolder(), {}, async () => {})).rejects.toThrow(/a folder/)
  })
})

test('no row is given out from a part of the file that has changed since its digest', async () => {
  const content = `a,b\n${'x,1\n'.repeat(50_000)}`
  const path = fileOf(content)
  const seen = new Set<string>()
  const reading = withInput(path, {}, async ({ reader }) => {
    writeFileSync(path, `${content.slice(0, -2)}2\n`)
    for await (const rows of reader.rows()) for (const row of rows) seen.add(JSON.stringify(row.content))
  })
  await expect(reading).rejects.toThrow(/changed while/)
  expect([...seen]).toEqual(['{"value":{"a":"x","b":"1"}}'])
})

describe('JSON Lines', () => {
  const LINES = [
    '{"id":"007","n":[12345678901234567891,1.0e20,-0]}',
    '',
    '{"id":',
    '[1]',
    '{"n":1e400}',
    '{"a":1,"a":2}',
    ' { } ',
    '{"text":"\u009b\u2028"}',
  ].join('\r\n')
  const EXPECTED = [
    { id: '007', n: [12345678901234567891n, 1e20, -0] },
    ...['bad-json', 'not-an-object', 'inexact-number', 'duplicate-field'],
    {},
    { text: '\u009b\u2028' },
  ]

  test.each([
    ['rows.jsonl', LINES],
    ['rows.txt', `\ufeff${LINES}\n`],
    ['rows.ndjson', utf16(`\ufeff${LINES}`)],
  ])('in %s keeps its types, and a bad line is refused alone', async (name, content) => {
    const { values, lines } = await read(content, {}, name)
    expect(values).toEqual(EXPECTED)
    expect(lines).toEqual([1, 3, 4, 5, 6, 7, 8])
  })

  test('refused rows are JSON Lines that give the same rows, and can be mended', async () => {
    const reread = (content: string) => read(content, {}, 'rows.jsonl')
    const first = (await reread(LINES)).refusedFor(REASON)
    const second = (await reread(first)).refusedFor(REASON)
    expect(second).toMatch(/^[ -~\n]+$/)
    expect(JSON.parse(first.split('\n')[1])).toEqual({
      byzgrove_line: 3,
      byzgrove_code: REASON.code,
      byzgrove_message: REASON.message,
      byzgrove_text: '{"id":',
    })
    expect((await reread(second)).values).toEqual(EXPECTED)
    expect((await reread(second.replace('1e400', '4'))).values[3]).toEqual({ n: 4 })
  })

  test('added fields are left out wherever they stand', async () => {
    const { values } = await read('{"byzgrove_code":"x","a":1,"byzgrove_line":3}', {}, 'rows.jsonl')
    expect(values).toEqual([{ a: 1 }])
  })
})
