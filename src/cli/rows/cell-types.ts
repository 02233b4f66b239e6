import { InvalidArgumentError } from 'commander';
import { TablemeshError } from '../../base/error.js';
import { wholeJson } from './json-cursor.js';

// A cell is text, unless `--type` says what else it is. Nothing here guesses, and no error quotes a cell.

type Convert = (text: string, hints: readonly string[]) => unknown;

/** By column. */
export type CellTypes = ReadonlyMap<string, (text: string) => unknown>;

/** The columns that an export adds, which are no fields: the key, a value that is no object, and the deadline. */
export const KEY_COLUMN = '$key';
export const VALUE_COLUMN = '$value';
export const EXPIRY_COLUMN = '$expiresAt';

/** The column of a field that has such a name begins with one more `$`. */
export function columnOf(field: string): string {
  return /^\$+(key|value|expiresAt)$/.test(field) ? `$${field}` : field;
}

export function fieldOf(column: string): string {
  return column.startsWith('$$') && columnOf(column) !== column ? column.slice(1) : column;
}

/** In {@link VALUE_COLUMN}, tells an object whose fields are all empty from an empty value. */
export const BLANK_OBJECT = '{}';

/** Text that looks like that gets one more apostrophe. */
export function escapeBlank(text: string): string {
  return /^'*\{\}$/.test(text) ? `'${text}` : text;
}

export function unescapeBlank(text: string): string {
  return text.replace(/^'(?='*\{\}$)/, '');
}

const DECIMAL_MARKS = { point: '.', comma: ',' };
const DATE =
  /^(\d{4}|\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d?)(?:[T ](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AP]M)? ?(Z|UTC|[+-][01]\d(?::?[0-5]\d)?)?)?$/i;
const TRUTHS = new Map(Object.entries({ true: true, yes: true, 1: true, false: false, no: false, 0: false }));

function unfit(why: string): TablemeshError {
  return new TablemeshError('INVALID_VALUE', why);
}

/** With that mark before the fraction, and the other, a space or an apostrophe between the thousands. */
function numberPattern(mark: string): RegExp {
  const between = `[${mark === '.' ? ',' : '.'} \u00a0\u202f'’]`;
  const whole = `\\d+|[1-9]\\d{0,2}(?:${between}\\d{3})+|[1-9]\\d?(?:,\\d\\d)+${between}\\d{3}`;
  return new RegExp(`^([+-]?)(${whole}|(?=[${mark}]))(?:[${mark}](\\d+))?(e[+-]?\\d+)?$`, 'i');
}

const NUMBERS = Object.entries(DECIMAL_MARKS).map(([hint, mark]) => [hint, numberPattern(mark)] as const);

const toNumber: Convert = (text, hints) => {
  const readings = NUMBERS.flatMap(([hint, pattern]) => {
    const parts = hints.length === 0 || hints.includes(hint) ? pattern.exec(text.replace('−', '-')) : null;
    if (!parts) return [];
    const [, sign, whole, fraction = '0', exponent = ''] = parts;
    const digits = whole.replace(/\D/g, '');
    if (!Number.isSafeInteger(Number(digits)))
      throw unfit('has more digits than a number holds. Leave the column as text');
    return Number(`${sign}${digits}.${fraction}${exponent}`);
  });
  if (!Number.isFinite(readings[0]))
    throw unfit(
      `is not a number${hints[0] ? ` with a decimal ${hints[0]}` : ''}. Remove any unit, or leave the column as text`,
    );
  if (readings.some((number) => number !== readings[0]))
    throw unfit('may have a fraction or thousands. Name the decimal mark, with the type number:point or number:comma');
  return readings[0];
};

function dayAt(year: number, month: number, day: number): number[] {
  const date = new Date(Date.UTC(year, month - 1, day));
  return date.getUTCFullYear() === year && date.getUTCMonth() === month - 1 ? [date.getTime()] : [];
}

const toDate: Convert = (text, hints) => {
  const [, first = '', , second, third = '', hours, minutes = '0', seconds = '0', half, zone] = DATE.exec(text) ?? [];
  const [one, two, three] = [first, second, third].map(Number);
  if (first && first.length < 4 && third.length < 4) throw unfit('has a year of two digits. Write it with four');
  const days =
    first.length === 4
      ? third.length < 4
        ? dayAt(one, two, three)
        : []
      : [
          ...(hints.includes('mdy') ? [] : dayAt(three, two, one)),
          ...(hints.includes('dmy') ? [] : dayAt(three, one, two)),
        ];
  const hour = Number(hours ?? 0);
  if (days.length === 0 || (half ? hour < 1 || hour > 12 : hour > 23) || Number(minutes) > 59 || Number(seconds) >= 60)
    throw unfit('is not a date, such as 2030-01-31 or 2030-01-31T12:00Z. Correct it, or leave the column as text');
  if (days.some((day) => day !== days[0]))
    throw unfit('may begin with the day or the month. Say which, with the type date:dmy or date:mdy');
  if (hours !== undefined && !zone && !hints.includes('utc'))
    throw unfit('has a time and no zone. Write one, or if the times are in UTC add :utc to the type');
  const [, sign = '+', zoneHours = 0, zoneMinutes = 0] = /([+-])(\d\d):?(\d\d)?/.exec(zone ?? '') ?? [];
  const aheadMinutes = Number(`${sign}1`) * (60 * Number(zoneHours) + Number(zoneMinutes));
  const hourOfDay = half ? (hour % 12) + (half.toUpperCase() === 'PM' ? 12 : 0) : hour;
  return new Date(
    days[0] + 60_000 * (60 * hourOfDay + Number(minutes) - aheadMinutes) + Math.round(1000 * Number(seconds)),
  );
};

const toBoolean: Convert = (text) => {
  const truth = TRUTHS.get(text.toLowerCase());
  if (truth === undefined)
    throw unfit('is none of true, false, yes, no, 1 and 0. Correct it, or leave the column as text');
  return truth;
};

const toJson: Convert = (text) =>
  wholeJson(text, (why) => unfit(`is not valid JSON: ${why}. Correct it, or leave the column as text`));

const TYPES: Readonly<Record<string, Convert>> = { number: toNumber, date: toDate, boolean: toBoolean, json: toJson };
const SPELLING = /^(.+)=(number(?::point|:comma)?|date(?::dmy|:mdy)?(?::utc)?|boolean|json)$/s;

/** For `--type`. An empty cell of such a column is `null`. */
export function parseCellType(given: string, earlier: CellTypes = new Map()): CellTypes {
  const [, column, spelt] = SPELLING.exec(given) ?? [];
  if (!column)
    throw new InvalidArgumentError(
      'It must be COLUMN=TYPE, where the type is number[:point|:comma], date[:dmy|:mdy][:utc], boolean or json.',
    );
  const [type, ...hints] = spelt.split(':');
  return new Map(earlier).set(column, (text) => (text.trim() === '' ? null : TYPES[type](text.trim(), hints)));
}

/** `place` completes "… is not a number". */
export function typed(types: CellTypes, column: string, text: string, place: () => string): unknown {
  const convert = column === VALUE_COLUMN && text === BLANK_OBJECT ? undefined : types.get(column);
  try {
    return convert ? convert(text) : text;
  } catch (error) {
    throw error instanceof TablemeshError ? new TablemeshError(error.code, `${place()} ${error.message}.`) : error;
  }
}
