import { TablemeshError } from '../../base/error.js';
import type { Json } from './json-cursor.js';
import { fromTagged, isObject } from './tagged-json.js';

// MongoDB's Extended JSON, relaxed or canonical. A wrapper for which JavaScript has no type stays as it is.

const UUID_SUBTYPE = 4;

function integerOf(json: Json): number | bigint | undefined {
  if (typeof json !== 'string' || !/^-?\d+$/.test(json)) return undefined;
  return Number.isSafeInteger(Number(json)) ? Number(json) : BigInt(json);
}

function dateOf(json: Json): unknown {
  if (typeof json === 'string') return fromTagged({ $date: json });
  const ms = isObject(json) ? integerOf(json.$numberLong) : json;
  const date = new Date(typeof ms === 'number' ? ms : Number.NaN);
  return Number.isNaN(date.getTime()) ? undefined : date;
}

function binaryOf(json: Json): unknown {
  if (!isObject(json) || typeof json.base64 !== 'string') return undefined;
  const bytes = Buffer.from(json.base64, 'base64');
  if (Number(json.subType) !== UUID_SUBTYPE || bytes.length !== 16) return bytes;
  return bytes.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
}

function textOf(json: Json): string | undefined {
  return typeof json === 'string' ? json : undefined;
}

function doubleOf(json: Json): number | undefined {
  return typeof json === 'string' && /^(-?(\d+(\.\d+)?(e[+-]?\d+)?|Infinity)|NaN)$/i.test(json)
    ? Number(json)
    : undefined;
}

/** Each gives `undefined` for what it cannot read. A decimal stays text, which loses no digit. */
const WRAPPERS = new Map<string, (json: Json) => unknown>([
  ['$oid', textOf],
  ['$uuid', textOf],
  ['$numberDecimal', textOf],
  ['$numberInt', integerOf],
  ['$numberLong', integerOf],
  ['$numberDouble', doubleOf],
  ['$date', dateOf],
  ['$binary', binaryOf],
]);

export function fromMongo(json: Json): unknown {
  if (Array.isArray(json)) return json.map(fromMongo);
  if (!isObject(json)) return json;
  const fields = Object.entries(json);
  const read = fields.length === 1 ? WRAPPERS.get(fields[0][0]) : undefined;
  if (!read) return Object.fromEntries(fields.map(([name, item]) => [name, fromMongo(item)]));
  const value = read(fields[0][1]);
  if (value !== undefined) return value;
  throw new TablemeshError(
    'INVALID_VALUE',
    `A ${fields[0][0]} is not as mongoexport writes it, or is out of range. Correct it.`,
  );
}
