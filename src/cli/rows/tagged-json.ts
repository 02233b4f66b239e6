import { type Tag, writeTagged } from '../../admin/tagged-writer.js';
import { TablemeshError } from '../../base/error.js';
import { printable } from '../printable.js';
import type { Json } from './json-cursor.js';

const BASE64 = /^[A-Za-z0-9+/]*={0,2}$/;
/** With its zone, since the same text must mean the same moment on every machine. */
const ISO_TIME = /^((?:\d{4}|[+-]\d{6})-\d\d-(\d\d))([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d))?$/;
const ODD_NUMBERS = ['NaN', 'Infinity', '-Infinity', '-0'];
const UNFIT = Symbol('unfit');

/** For each tag, what it must hold, and how that is read. */
const TAGS = new Map<Tag, [expected: string, read: (json: Json) => unknown]>([
  ['$undefined', ['true', (json) => (json === true ? undefined : UNFIT)]],
  [
    '$number',
    ['"NaN", "Infinity", "-Infinity" or "-0"', (json) => (ODD_NUMBERS.includes(json as string) ? Number(json) : UNFIT)],
  ],
  [
    '$bigint',
    ['a string of digits', (json) => (typeof json === 'string' && /^-?\d+$/.test(json) ? BigInt(json) : UNFIT)],
  ],
  ['$date', ['a time with its zone, such as "2030-01-31T12:00:00Z"', readDate]],
  ['$buffer', ['base64', (json) => (isBase64(json) ? Buffer.from(json, 'base64') : UNFIT)]],
  ['$bytes', ['base64', (json) => (isBase64(json) ? new Uint8Array(Buffer.from(json, 'base64')) : UNFIT)]],
  ['$set', ['an array', (json) => (Array.isArray(json) ? new Set(json.map(fromTagged)) : UNFIT)]],
  [
    '$map',
    ['an array of pairs', (json) => (isPairs(json) ? new Map(fromTagged(json) as [unknown, unknown][]) : UNFIT)],
  ],
  ['$object', ['an object', (json) => (isObject(json) ? readFields(json) : UNFIT)]],
]);

/** One line, with nothing in it that a terminal would obey. */
export function toTagged(value: unknown): string {
  return printable(writeTagged(value));
}

export function fromTagged(json: Json): unknown {
  if (Array.isArray(json)) return json.map(fromTagged);
  if (!isObject(json)) return json;
  const names = Object.keys(json);
  const tag = names.length === 1 ? TAGS.get(names[0] as Tag) : undefined;
  if (!tag) return readFields(json);
  const value = tag[1](json[names[0]]);
  if (value !== UNFIT) return value;
  throw new TablemeshError(
    'INVALID_VALUE',
    `${names[0]} must hold ${tag[0]}. If it is meant as a field, wrap its object in {"$object": …}.`,
  );
}

export function isObject(json: Json | undefined): json is { [field: string]: Json } {
  return typeof json === 'object' && json !== null && !Array.isArray(json);
}

function readFields(json: { [field: string]: Json }): object {
  return Object.fromEntries(Object.entries(json).map(([name, item]) => [name, fromTagged(item)]));
}

function readDate(json: Json): Date | typeof UNFIT {
  if (json === null) return new Date(Number.NaN);
  const parts = typeof json === 'string' ? ISO_TIME.exec(json) : null;
  // `Date` would take 30 February for a day in March.
  if (!parts || new Date(parts[1]).getUTCDate() !== Number(parts[2])) return UNFIT;
  const date = new Date(parts[0].replace(' ', 'T').replace(/([+-]\d\d)(\d\d)$/, '$1:$2'));
  return Number.isNaN(date.getTime()) ? UNFIT : date;
}

function isBase64(json: Json): json is string {
  return typeof json === 'string' && json.length % 4 === 0 && BASE64.test(json);
}

function isPairs(json: Json): json is Json[][] {
  return Array.isArray(json) && json.every((pair) => Array.isArray(pair) && pair.length === 2);
}
