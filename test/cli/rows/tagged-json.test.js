import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseJson } from '../../../dist/cli/flags.js';
import { toTagged } from '../../../dist/cli/rows/tagged-json.js';

const name = fc.oneof(fc.string(), fc.constantFrom('$date', '$object', '$map', '$undefined', '__proto__'));
const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    fc.oneof(
      fc.constantFrom(undefined, null, true, -0),
      fc.double(),
      fc.bigInt(),
      fc.string({ unit: fc.nat(0xffff).map((code) => String.fromCharCode(code)) }),
      fc.date({ noInvalidDate: true }),
      fc.uint8Array(),
      fc.uint8Array().map((bytes) => Buffer.from(bytes)),
    ),
    fc.array(tie('value'), { maxLength: 3 }),
    fc.array(tie('value'), { maxLength: 3 }).map((items) => new Set(items)),
    fc.array(fc.tuple(tie('value'), tie('value')), { maxLength: 3 }).map((pairs) => new Map(pairs)),
    fc.array(fc.tuple(name, tie('value')), { maxLength: 2 }).map(Object.fromEntries),
  ),
}));

test('any value reads back the same, from one line of valid JSON with no control character', () => {
  const holds = (given) => {
    const text = toTagged(given);
    JSON.parse(text);
    return !/\p{Control}/u.test(text) && isDeepStrictEqual(parseJson('It', text), given);
  };
  fc.assert(fc.property(value, holds), { seed: 6, numRuns: 1000 });
});

test.each(['2030-01-31T12:00Z', '2030-01-31 12:00:00.000Z', '2030-01-31T13:30:00+0130'])('%s is a time', (text) => {
  expect(parseJson('It', `{"$date":"${text}"}`)).toEqual(new Date(Date.UTC(2030, 0, 31, 12)));
});

test('an invalid date stays one', () => {
  expect(parseJson('It', toTagged(new Date(Number.NaN))).getTime()).toBeNaN();
});

test.each([
  '{"$date":"2030-01-31T12:00"}',
  '{"$date":"01/02/2030"}',
  '{"$bigint":"1.5"}',
  '{"$buffer":"not base64"}',
  '{"$number":"1"}',
  '{"$map":[[1]]}',
  '{"$set":{}}',
])('%s is refused, not guessed at', (text) => {
  expect(() => parseJson('It', text)).toThrow(/must hold/);
});
