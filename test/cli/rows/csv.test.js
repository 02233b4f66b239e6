import { randomInt } from 'node:crypto';
import { parse } from 'csv-parse/sync';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { valuesAt } from '../../../dist/admin/downloads.js';
import { parseCellType } from '../../../dist/cli/rows/cell-types.js';
import { CsvSplitter } from '../../../dist/cli/rows/csv-splitter.js';
import { CsvWriter } from '../../../dist/cli/rows/csv-writer.js';
import { split } from '../../../dist/cli/rows/text.js';
import { headOf } from '../../../dist/codec/entry.js';

const SEED = Number(process.env.SEED ?? randomInt(2 ** 31));
const CLEAN = 'sku,name,note\n007,"Tea, green","two\nlines"\nA2,Crème 5″,\n';
const ROWS = [
  { sku: '007', name: 'Tea, green', note: 'two\nlines' },
  { sku: 'A2', name: 'Crème 5″', note: '' },
];

async function read(text, { key = 'sku', types = [], size = 65_536 } = {}) {
  const bytes = Buffer.from(text);
  const chunks = Array.from({ length: Math.ceil(bytes.length / size) }, (_, at) =>
    bytes.subarray(at * size, (at + 1) * size),
  );
  const options = { key, types: types.reduce((all, type) => parseCellType(type, all), new Map()), passedOver() {} };
  const rows = [];
  for await (const { row } of split(chunks, new CsvSplitter(options), {})) rows.push(row);
  return rows;
}

function written(entries, delimiter = ',') {
  const [writer, values] = [new CsvWriter(), valuesAt(0)];
  for (const [key, value, deadline = 0] of entries)
    writer.add([values.rowOf(headOf('t'), key, value, deadline)], values);
  return [...writer.texts(delimiter)].join('');
}

test.each([
  ['clean', CLEAN],
  ['with a byte-order mark', `\ufeff${CLEAN}`],
  [
    'in UTF-16 with tabs',
    Buffer.from('\ufeffsku\tname\tnote\r\n007\tTea, green\t"two\nlines"\r\nA2\tCrème 5″\t\r\n', 'utf16le'),
  ],
  ['with semicolons', 'sep=;\nsku;name;note\n007;Tea, green;"two\nlines"\nA2;Crème 5″;\n'],
  ['with the line ends of Windows', CLEAN.replaceAll('\n', '\r\n')],
  ['with those of an old Mac', CLEAN.replaceAll('\n', '\r')],
  ['with no last line end', CLEAN.trimEnd()],
  ['with empty rows', `\n${CLEAN.replace('A2', ',,\n\n  \nA2')},,\n`],
  ['with a title', `"Prices; spring, 2030",,\n\n${CLEAN}`],
  ['with empty columns', ',sku,name,note,\n,007,"Tea, green","two\nlines",\n,A2,Crème 5″,,\n'],
  ['with its header again', CLEAN.replace('A2', '\ufeffsku,name,note\nA2')],
  ['typed with spaces', 'sku, name, note\n007, "Tea, green", "two\nlines"\nA2, Crème 5″, \n'],
])('a file %s gives the same rows, wherever it is cut', async (_, text) => {
  expect([await read(text), await read(text, { size: 1 })]).toEqual([ROWS, ROWS]);
});

test('a long file has every row, and an error in it names its line', async () => {
  const text = `title\nsku,note\n${Array.from({ length: 30_000 }, (_, at) => `${at},"a\r\nb"\r\n`).join('')}`;
  expect(await read(text, { size: 4099 })).toHaveLength(30_000);
  await expect(read(`${text}x,5" hunter2\n`)).rejects.toThrow(/^(?!.*hunter2).*line 60003 has a quote in the middle/);
});

test.each([
  ['', /it is empty/],
  ['SKU,name\n1,a\n', /no column "sku"\. It has "SKU"/],
  ['hunter2,a\n', /no column "sku"\. Check --key/],
  ['sku,name,name\n1,a,b\n', /line 1 repeats the column "name"/],
  ['sku,name\n1,a,hunter2\n', /line 2, column 3 has no name/],
  ['sku,name\n1,a\nPrinted on Monday\n', /line 3 has 1 of the header's 2 cells/],
  ['sku,name,price\n1,a,5\nTotal,,5\n', /line 3 looks like a row of totals/],
  ['Sorted by,sku\nsku,name\n001,Tea\n', /line 2 looks like a header too/],
  ['sku,name,price\n1,Tea,4\n\nsku,price,name\n2,3,Jam\n', /line 4 looks like a header too/],
  ['sku\tname\n1\t"Big TV\n2\tsmall\n3\tscreen 32"\n', /line 2 has a quote that takes the next rows/],
  ['sku,name\n,hunter2\n', /line 2, column "sku" is the key, and is empty/],
  ['sku,name\n1 ,a\n', /has space around it/],
  ['sku,name\n1,"hunter2\n2,b\n', /line 2 has a quote that never closes/],
  [Buffer.from('sku,name\n', 'utf16le'), /zero byte/],
  [Buffer.from('sku\n1\nCrème\n', 'latin1'), /line 3 is not valid UTF-8/],
])('%j is refused by its cause, with no cell quoted', async (text, pattern) => {
  const { message } = await read(text).catch((error) => error);
  expect(message).toMatch(pattern);
  expect(message).not.toContain('hunter2');
});

const cell = async (type, text) => (await read(`sku,x\n1,"${text}"\n`, { types: [`x=${type}`] }))[0].x;

test.each([
  ...[
    ['12.5', 12.5],
    ['12,5', 12.5],
    [' -0.125 ', -0.125],
    ['.5', 0.5],
    ['1,234.50', 1234.5],
    ['1.234,50', 1234.5],
    ['1\u202f234', 1234],
    ['1.234.567', 1_234_567],
    ['12,34,567.5', 1_234_567.5],
    ['1234.567', 1234.567],
    ['1.5E+3', 1500],
    ['', null],
  ].map((pair) => ['number', ...pair]),
  ['number:point', '1,234', 1234],
  ['number:comma', '1,234', 1.234],
  ['date', '2030-01-31', new Date('2030-01-31')],
  ['date', '31.01.2030', new Date('2030-01-31')],
  ['date', '2030-01-31 12:00:01.5-02:30', new Date('2030-01-31T14:30:01.500Z')],
  ['date:dmy', '01/02/2030', new Date('2030-02-01')],
  ['date:mdy:utc', '1/2/2030 12:05 AM', new Date('2030-01-02T00:05Z')],
  ['boolean', 'FALSE', false],
  ['json', '[1,9007199254740993]', [1, 9007199254740993n]],
])('as a %s, %j is read', async (type, text, value) => {
  expect(await cell(type, text)).toEqual(value);
});

test.each([
  ['number', '1,234', /number:point or number:comma/],
  ['number', '1.234', /number:point or number:comma/],
  ['number:point', '12,5', /not a number with a decimal point/],
  ...['$5', '5%', '0x10', '1,2,3', '.', '-', '1e999'].map((text) => ['number', text, /is not a number/]),
  ['number', '9007199254740993', /more digits/],
  ['date', '01/02/2030', /date:dmy or date:mdy/],
  ['date', '31/01/30', /year of two digits/],
  ['date', '2030-01-31 12:00', /no zone/],
  ...['2030-02-30', '47514', '2030-01-31T24:00Z', '2030-01-31T12:00+99:99', '2030-01-0001', '2030-01-31 0:30 PM Z'].map(
    (text) => ['date', text, /is not a date/],
  ),
  ['date:mdy', '31/01/2030', /is not a date/],
  ['boolean', 'constructor', /none of true/],
  ['json', '{', /not valid JSON/],
])('as a %s, %j is refused by line and column', async (type, text, pattern) => {
  await expect(cell(type, text)).rejects.toThrow(new RegExp(`line 2, column "x" .*${pattern.source}`));
});

test('a file with no key column says to name one, or that its case differs', async () => {
  await expect(read('id,name\n1,a\n', { key: '$key' })).rejects.toThrow(/Name the column/);
  await expect(read('$KEY,name\n1,a\n', { key: '$key' })).rejects.toThrow(/It has "\$KEY": case/);
});

test('an export has a column for each field of any row, and for the key and the deadline where they are needed', () => {
  expect(
    written([
      ['a', { id: 'a', n: -1 }],
      ['b', { id: 'b', at: new Date(0), tags: ['x'], none: null }],
    ]),
  ).toBe('id,n,at,tags,none\na,-1,,,\nb,,1970-01-01T00:00:00.000Z,"[""x""]",\n');
  expect(
    written(
      [
        [1, { key: 'other' }],
        [2, true, 1000],
      ],
      '\t',
    ),
  ).toBe('$key\tkey\t$value\t$expiresAt\n1\tother\t\t\n2\t\ttrue\t1970-01-01T00:00:01.000Z\n');
});

test.each([
  ['7', 'id\n7\n'],
  [7, '$key,id\n7,7\n'],
  ['a ', '$key,id\n"""a """,a \n'],
])('a field that holds the key %j takes the place of its column only if its cell gives that key', (id, file) => {
  expect(written([[id, { id }]])).toBe(file);
});

test(`no exported text runs as a formula, and an import gives it back (SEED=${SEED})`, async () => {
  const text = fc.string({ unit: fc.constantFrom(...`=+-@＝'" \t\n,;a1`), maxLength: 6 });
  const property = fc.asyncProperty(
    fc.array(text, { minLength: 1 }),
    fc.constantFrom(',', '\t'),
    async (texts, delimiter) => {
      const rows = texts.map((one, at) => ({ sku: `-${at}`, '=name': one }));
      const file = written(
        rows.map((row) => [row.sku, row]),
        delimiter,
      );
      expect(
        parse(file, { delimiter })
          .flat()
          .filter((one) => /^(\s*[=+\-@＝]|[\t\n])/.test(one)),
      ).toEqual([]);
      // In TSV such a cell cannot be told from rows that a stray quote took in.
      if (delimiter === ',' || !texts.some((one) => one.includes('\t') && one.includes('\n')))
        expect(await read(file)).toEqual(rows);
    },
  );
  await fc.assert(property, { seed: SEED });
});
