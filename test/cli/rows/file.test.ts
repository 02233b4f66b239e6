import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { PassThrough, Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { TablemeshError } from '../../../src/base/error.js';
import { MAX_VALUE_BYTES } from '../../../src/base/limits.js';
import { type NumberedRow, type RowSource, readRows } from '../../../src/cli/rows/file.js';

type Key = string | number | undefined;

const ENCODINGS: Record<string, (text: string) => Buffer> = {
  'UTF-8': (text) => Buffer.from(text),
  'UTF-8 with a mark': (text) => Buffer.from(`\ufeff${text}`),
  'UTF-16 LE': (text) => Buffer.from(text, 'utf16le'),
  'UTF-16 LE with a mark': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'UTF-16 BE': (text) => Buffer.from(text, 'utf16le').swap16(),
  'UTF-16 BE with a mark': (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
};

/** The `encoding` that text with no mark needs. */
const NAMES: Record<string, string> = { 'UTF-16 LE': 'utf-16le', 'UTF-16 BE': 'utf-16be' };

async function* chunked(content: string | Buffer, sizes = [65_536]): AsyncGenerator<Buffer> {
  const bytes = Buffer.from(content);
  for (let at = 0, turn = 0; at < bytes.length; turn++) {
    const end = at + sizes[turn % sizes.length];
    yield bytes.subarray(at, end);
    at = end;
  }
}

async function collect(source: RowSource, key?: Key, encoding?: string): Promise<NumberedRow[]> {
  const rows: NumberedRow[] = [];
  for await (const row of readRows(source, { key, encoding })) rows.push(row);
  return rows;
}

async function rowsOf(content: string | Buffer, key?: Key): Promise<unknown[]> {
  return (await collect(chunked(content), key)).map(({ row }) => row);
}

async function refusal(source: RowSource, key?: Key, encoding?: string): Promise<string> {
  const error = await collect(source, key, encoding).catch((thrown: unknown) => thrown);
  if (!(error instanceof TablemeshError)) throw new Error('The input was not refused.', { cause: error });
  return `${error.code} ${error.message}`;
}

async function scratchFolder(): Promise<string> {
  const folder = await mkdtemp(join(tmpdir(), 'tablemesh-rows-'));
  onTestFinished(() => rm(folder, { recursive: true }));
  return folder;
}

describe('layouts', () => {
  test.each([
    ['JSON Lines', '{"id":1}\n{"id":2}\n', [1, 2]],
    ['no final newline', '{"id":1}\n{"id":2}', [1, 2]],
    ['CRLF and blank lines', '\r\n{"id":1}\r\n \t\r\n{"id":2}\r\n\r\n', [2, 4]],
    ['CR', '{"id":1}\r\r{"id":2}\r', [1, 3]],
    ['an array on one line', '[{"id":1},{"id":2}]', [1, 1]],
    ['a pretty-printed array', '[\n  {\n    "id": 1\n  },\n  {\n    "id": 2\n  }\n]\n', [2, 5]],
    ['pretty-printed objects', '{\n  "id": 1\n}\n{\n  "id": 2\n}\n', [1, 4]],
    ['joined files, each with a mark', '\ufeff{"id":1}\n\ufeff{"id":2}\n', [1, 2]],
    ['pages of arrays', '[{"id":1}]\n[]\n[{"id":2}]', [1, 3]],
  ])('reads %s', async (_, text, lines) => {
    expect(await collect(chunked(text), 'id')).toEqual(lines.map((line, index) => ({ row: { id: index + 1 }, line })));
  });

  test.each<[string, Key, string]>([
    ['["a",1]\n["b",2]', undefined, '[["a",1],["b",2]]'],
    ['["a",1]\n["b",2]', 1, '[["a",1],["b",2]]'],
    ['["a",1]', undefined, '[["a",1]]'],
    ['["a",1]', 0, '[["a",1]]'],
    ['[["a",1],["b",2]]', undefined, '[["a",1],["b",2]]'],
    ['[["a",1],["b",2]]', 1, '[["a",1],["b",2]]'],
    ['[["a",1]]', 1, '[["a",1]]'],
    ['[{"n":1},"a"]', 1, '[[{"n":1},"a"]]'],
    ['[[1],[2]]\n[[3],[4]]', undefined, '[[[1],[2]],[[3],[4]]]'],
    ['[]', undefined, '[]'],
  ])('tells tuples from an array of rows: %j with key %s', async (text, key, rows) => {
    expect(await rowsOf(text, key)).toEqual(JSON.parse(rows));
  });

  test.each<[string, Key]>([
    ['{"id":1}\n', undefined],
    ['[{"id":1},', 'id'],
    ['[[1],', 0],
  ])('yields a row of %j before the stream ends, and closes the stream when left', async (text, key) => {
    const stream = new PassThrough();
    stream.write(text);
    const rows = readRows(stream, { key });
    expect((await rows.next()).value).toEqual({ row: key === 0 ? [1] : { id: 1 }, line: 1 });
    await rows.return(undefined);
    expect(stream.destroyed).toBe(true);
  });

  test('reads a stream of strings', async () => {
    expect(await collect(Readable.from(['{"a":', '"é"}']))).toEqual([{ row: { a: 'é' }, line: 1 }]);
  });
});

describe('text', () => {
  test.each(Object.keys(ENCODINGS))('reads %s a byte at a time', async (name) => {
    const bytes = ENCODINGS[name]('{"a":"é東🙂\ufffd"}\r\n{"a":"\ufeff\u2028"}');
    expect(await collect(chunked(bytes, [1]), undefined, NAMES[name])).toEqual([
      { row: { a: 'é東🙂\ufffd' }, line: 1 },
      { row: { a: '\ufeff\u2028' }, line: 2 },
    ]);
  });

  test.each([
    [Buffer.from('{"a":1}\r\n\r\n{"a":"café"}\r\n{"a":2}', 'latin1'), /line 3 is not valid UTF-8.*legacy code page/],
    [Buffer.from('{"a":1}\n{"a":"naïve"}', 'latin1'), /line 2 is not valid UTF-8/],
    [Buffer.from('{"a":1}\n{"a":"東').subarray(0, -1), /line 2 is not valid UTF-8/],
    [Buffer.from('\ufeff{"a":1}\n{"a":"\ud83d"}', 'utf16le'), /line 2 is not valid UTF-16/],
    [Buffer.from('\ufeff{"a":1}\n{}', 'utf16le').subarray(0, -1), /line 2 is not valid UTF-16/],
    [Buffer.concat([Buffer.from('{"a":"\ufffd"}\r{\r"a":"'), Buffer.of(0xe9, 0x22)]), /line 3 is not valid UTF-8/],
    [ENCODINGS['UTF-16 LE']('{"a":"é"}'), /UTF-16 with no byte-order mark.*--encoding/],
    [ENCODINGS['UTF-16 BE']('{"a":"é"}'), /UTF-16 with no byte-order mark.*--encoding/],
    [Buffer.from('fffe00007b000000', 'hex'), /UTF-32/],
    [Buffer.from('0000007b0000007d', 'hex'), /UTF-32/],
    [gzipSync('{"a":1}'), /gzip/],
    [Buffer.from('PK\x03\x04'), /spreadsheet/],
  ])('names what it cannot decode: %#', async (bytes, message) => {
    expect(await refusal(chunked(bytes))).toMatch(message);
    expect(await refusal(chunked(bytes, [1]))).toMatch(message);
  });

  test.each([
    ['windows-1252', '80e993', '€é“'],
    ['shift_jis', '938c8b9e', '東京'],
  ])('reads %s when told to, unless the file has a mark', async (encoding, hex, a) => {
    const bytes = Buffer.concat([Buffer.from('{"a":"'), Buffer.from(hex, 'hex'), Buffer.from('"}')]);
    for (const content of [bytes, `\ufeff{"a":"${a}"}`])
      expect(await collect(chunked(content, [1]), undefined, encoding)).toEqual([{ row: { a }, line: 1 }]);
  });

  test('refuses a byte that the named encoding lacks', async () => {
    const bytes = Buffer.from('{}\n{"a":"\xff"}', 'latin1');
    expect(await refusal(chunked(bytes), undefined, 'gbk')).toMatch(/line 2 is not valid GBK/);
  });
});

describe('values', () => {
  test.each([
    ['9007199254740991', 9007199254740991],
    ['9007199254740993', 9007199254740993n],
    ['-12345678901234567890', -12345678901234567890n],
    ['9007199254740993.0', 9007199254740993n],
    ['6.02e23', 6.02e23],
    ['0.12345678901234567890', 0.12345678901234568],
    ['-0', -0],
    ['"9007199254740993"', '9007199254740993'],
    ['"\\"\\\\\\u00e9\\ud800"', '"\\é\ud800'],
  ])('reads %s exactly', async (text, value) => {
    expect(await rowsOf(`{"n":[${text}]}`)).toEqual([{ n: [value] }]);
  });

  test('keeps __proto__ as a field, even as the key', async () => {
    const [row] = await rowsOf('{"__proto__":"k","in":{"\\u005f_proto__":{"admin":true}}}', '__proto__');
    expect(JSON.stringify(row)).toBe('{"__proto__":"k","in":{"__proto__":{"admin":true}}}');
    expect(Object.getPrototypeOf((row as { in: object }).in)).toBe(Object.prototype);
  });
});

describe('refusals', () => {
  test.each<[string, Key, RegExp]>([
    ['', 'id', /^INVALID_VALUE .*it is empty/],
    ['\ufeff \r\n', 'id', /it is empty/],
    ['id,token\n1,hunter2\n', 'id', /^INVALID_VALUE .*line 1 .*CSV/],
    ['"id";"token"\n1;"hunter2"\n', 'id', /line 1 .*CSV/],
    ['{"id":1}\n{"id":hunter2}', 'id', /^INVALID_VALUE .*line 2 is not valid JSON: a value without quotes/],
    ['{"id":1}\nhunter2', 'id', /line 2 is not valid JSON: expected a row/],
    ['{"id":"hunter2\n{"id":2}', 'id', /line 1 .*no closing quote/],
    ['{"id":1\n{"id":2}', 'id', /line 2, in the row that starts on line 1, is not valid JSON/],
    ['{"id":1}\n{"id":"hunter2', 'id', /line 2 never ends/],
    ['[{"id":1},\n{"id":2}', undefined, /ends on line 2 without the array's closing/],
    ['[{"id":1}\n{"id":2}]', undefined, /line 2 is not valid JSON: expected "," or "]"/],
    ['[{"id":1},\n]', 'id', /line 2 .*comma before "]"/],
    ['{"id":1,"n":NaN}', 'id', /line 1 .*NaN or Infinity/],
    ['```json\n{"id":1}\n```', 'id', /line 1 .*Markdown/],
    ['{"id":1,}', 'id', /line 1 .*comma before "}"/],
    ['{"id":1},\n{"id":2}', 'id', /line 1 has a comma between rows/],
    ['// hunter2\n{"id":1}', 'id', /line 1 .*comment/],
    ["{'id':'hunter2'}", 'id', /single or curly quote/],
    ['{"id":"C:\\hunter2"}', 'id', /backslash/],
    ['{"id":"hunter2\t"}', 'id', /control character/],
    ['{"id":1}\n{"id":2,"n":-1e999}', 'id', /^INVALID_VALUE .*line 2 has a number too large/],
    ['[{"id":1},\nnull]', 'id', /^INVALID_VALUE .*line 2 is null/],
    ['["hunter2",1]\n', 'id', /line 1 is a string.*position/],
    ['{"id":1}\n{"token":"hunter2"}', 'id', /^INVALID_KEY .*line 2 has no field "id"/],
    ['{"id":1}', 'constructor', /has no field "constructor"/],
    ['[["hunter2"]]', 'length', /has no field "length"/],
    ['{"ID":"hunter2"}', 'id', /It has "ID"/],
    ['{"users":[{"id":"hunter2"}]}', 'id', /save that array alone/],
    ['["a",1]\n["hunter2"]', 1, /^INVALID_KEY .*line 2 has no position 1/],
    ['{"id":null}', 'id', /^INVALID_KEY .*line 1 has null in field "id"/],
    ['{"id":["hunter2",null]}', 'id', /^INVALID_KEY .*has an array/],
    ['{"id":9007199254740993}', 'id', /^INVALID_KEY .*too large for a double.*as a string/],
    ['{"id":1}', '\x1b\x9b', /field "\\u001b\\u009b"/],
  ])('refuses %j in one line that quotes no value', async (text, key, message) => {
    const error = await refusal(chunked(text), key);
    expect(error).toMatch(message);
    expect(error).not.toMatch(/hunter2|\n/);
    expect(await refusal(chunked(text, [1]), key)).toBe(error);
  });
});

describe('limits', () => {
  const nested = (depth: number): string => `{"a":${'['.repeat(depth - 1)}${']'.repeat(depth - 1)}}`;

  test('takes depth 100 and refuses 101, not counting the array around the rows', async () => {
    expect(await rowsOf(`[${nested(100)}]`)).toEqual([JSON.parse(nested(100))]);
    expect(await refusal(chunked(`{}\n${nested(101)}`))).toMatch(/^LIMIT_EXCEEDED .*line 2 nests more than 100/);
  });

  test('takes a key of 4 KiB and no more', async () => {
    const id = 'é'.repeat(2048);
    expect(await rowsOf(`{"id":"${id}"}`, 'id')).toEqual([{ id }]);
    expect(await refusal(chunked(`{"id":"${id}x"}`), 'id')).toMatch(/^LIMIT_EXCEEDED .*line 1 .*4 KiB/);
  });

  test('takes a row of 16 MiB and no more', async () => {
    const text = 'x'.repeat(MAX_VALUE_BYTES - '{"a":""}'.length);
    const [row] = (await rowsOf(`[{"a":"${text}"}]`)) as { a: string }[];
    expect(row.a.length).toBe(text.length);
    expect(await refusal(chunked(`{"a":"é${text.slice(1)}"}`))).toMatch(/^LIMIT_EXCEEDED .*line 1 .*16 MiB/);
  });

  test.each([
    ['{"a":"', 'x'],
    ['[{"a":"', 'x'],
    ['[', '['],
  ])('stops reading an endless row that starts with %s', async (start, filler) => {
    async function* endless(): AsyncGenerator<Buffer> {
      yield Buffer.from(start);
      for (let sent = 0; sent < 2 * MAX_VALUE_BYTES; sent += 65_536) yield Buffer.alloc(65_536, filler);
      throw new Error('read too far');
    }
    expect(await refusal(endless())).toMatch(/^LIMIT_EXCEEDED .*line 1/);
  });

  test('reads an array larger than a row may be', async () => {
    const row = JSON.stringify(['x'.repeat(100_000)]);
    expect((await rowsOf(`[${Array(200).fill(row).join()}]`)).length).toBe(200);
  });
});

describe('files', () => {
  test('reads a path', async () => {
    const path = join(await scratchFolder(), 'rows.jsonl');
    await writeFile(path, '{"id":1}\n');
    expect(await collect(path, 'id')).toEqual([{ row: { id: 1 }, line: 1 }]);
  });

  test('names a missing file and a directory', async () => {
    const folder = await scratchFolder();
    const path = join(folder, 'absent.json');
    expect(await refusal(path)).toBe(`FILE_ERROR Cannot read ${path}: there is no such file. Check the path.`);
    expect(await refusal(folder)).toMatch(/^FILE_ERROR .*it is a directory/);
  });
});

const seed = Number(process.env.SEED ?? Math.floor(Math.random() * 2 ** 31));

describe(`with SEED=${seed}`, () => {
  const sizes = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 });
  const value = fc
    .jsonValue({ stringUnit: 'binary', maxDepth: 3 })
    .filter((json) => !/\d{16}/.test(JSON.stringify(json)));
  const row = fc.oneof(
    fc.dictionary(fc.string(), value, { maxKeys: 4 }),
    fc.array(value, { minLength: 1, maxLength: 4 }),
  );

  test('rows and lines do not depend on layout, encoding or where the chunks end', async () => {
    const file = fc.record({
      rows: fc.array(row, { minLength: 2, maxLength: 6 }),
      inArray: fc.boolean(),
      indent: fc.constantFrom(0, 2),
      gap: fc.constantFrom('\n', '\n\n', ' \n\t'),
      newline: fc.constantFrom('\n', '\r\n', '\r'),
      encoding: fc.constantFrom(...Object.keys(ENCODINGS)),
    });
    const property = fc.asyncProperty(file, sizes, async ({ rows, inArray, indent, gap, newline, encoding }, cuts) => {
      let text = inArray ? '[' : '';
      const expected = rows.map((each, index) => {
        if (index > 0) text += inArray ? `,${gap}` : gap;
        const line = text.split('\n').length;
        text += JSON.stringify(each, null, indent);
        return { row: JSON.parse(JSON.stringify(each)), line };
      });
      const bytes = ENCODINGS[encoding](`${text}${inArray ? ']' : ''}`.replaceAll('\n', newline));
      expect(await collect(chunked(bytes, cuts), undefined, NAMES[encoding])).toEqual(expected);
    });
    await fc.assert(property, { seed, numRuns: 300 });
  });

  test('a damaged row is read or refused as JSON.parse would', async () => {
    const damage = fc.constantFrom('', ...'{}[]",:\\-+.01 \t\n/xu');
    const property = fc.asyncProperty(fc.nat(), fc.nat(2), damage, sizes, async (place, removed, added, cuts) => {
      const whole = '"a":[1,-0.5,2e3,true,null,{}],"b":{"c":"x\\n\\u00e9\\\\","d":[]}';
      const at = place % whole.length;
      const text = `[{${whole.slice(0, at)}${added}${whole.slice(at + removed)},"id":1}]`;
      const expected = await Promise.resolve(text)
        .then(JSON.parse)
        .catch(() => 'refused');
      const actual = await collect(chunked(text, cuts), 'id').then(
        (rows) => rows.map((each) => each.row),
        (error: unknown) => (error instanceof TablemeshError ? 'refused' : error),
      );
      expect(actual).toEqual(expected);
    });
    await fc.assert(property, { seed, numRuns: 1000 });
  });
});
