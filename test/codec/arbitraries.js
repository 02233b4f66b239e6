import fc from 'fast-check';

/** Fixed, so that a run repeats. `SEED=7 npm test` tries another; a failure prints the one that it had. */
export const SEED = Number(process.env.SEED ?? 20_261_221);

const codeUnit = fc.integer({ min: 0, max: 0xffff }).map((code) => String.fromCharCode(code));

/** Texts of every encoding, and of lengths on both sides of the short form. */
export const texts = fc.oneof(
  fc.string(),
  fc.string({ unit: 'binary' }),
  fc.string({ unit: codeUnit }),
  fc.constantFrom('', '__proto__', 'constructor', 'toString', '\ufeffa', '\ud800', '\0', 'ÿ', 'Ā', '0', '10'),
  fc.tuple(fc.constantFrom('a', 'é', '€', '😀'), fc.integer({ min: 126, max: 130 })).map(([unit, n]) => unit.repeat(n)),
);

const edges = [0, 127, 128, 2 ** 31 - 1, 2 ** 31, 2 ** 32, 2 ** 53].flatMap((number) => [number, -number]);
const numbers = fc.oneof(fc.integer(), fc.double(), fc.constantFrom(...edges, Number.NaN, Infinity, -Infinity));

export const keys = fc.oneof(
  texts,
  numbers.filter(Number.isFinite).map((number) => number + 0),
);

/** Every value that a table stores. */
export const values = fc
  .letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 4 },
      fc.oneof(
        texts,
        numbers,
        fc.constantFrom(true, false, null, undefined),
        fc.bigInt(),
        fc.date({ noInvalidDate: true }),
        fc.uint8Array(),
        fc.uint8Array().map((bytes) => Buffer.from(bytes)),
      ),
      fc.array(tie('value'), { maxLength: 4 }).map((items) => [...items]),
      fc.array(fc.tuple(texts, tie('value')), { maxLength: 4 }).map(Object.fromEntries),
      fc.array(fc.tuple(tie('value'), tie('value')), { maxLength: 2 }).map((pairs) => new Map(pairs)),
      fc.array(tie('value'), { maxLength: 2 }).map((items) => new Set(items)),
    ),
  }))
  .value.filter((value) => value !== undefined);

/** Spells a value so that two are spelled alike only if their types, contents and orders are the same. */
export function spell(value) {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value !== 'object' || value === null) return `${typeof value} ${Object.is(value, -0) ? '-0' : value}`;
  const type = Object.getPrototypeOf(value)?.constructor.name;
  if (type === 'Date') return `${type} ${value.getTime()}`;
  return `${type}(${(Symbol.iterator in value ? [...value] : Object.entries(value)).map(spell)})`;
}
