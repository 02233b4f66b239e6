import type { Key } from '../../codec/entry.js';

/** As many rows as are asked for, each the same in every process. */
export interface RowSet {
  keyAt(index: number): Key;
  rowAt(index: number): unknown;
  /** Makes a row as a program would hold it, if that is not how it was made. */
  copy?(row: unknown): unknown;
}

/** A prime above any table's size, so that its multiples visit every row once, in no order that a cache could follow. */
const STRIDE = 16_777_259;
const BYTE_HEX = Array.from({ length: 256 }, (_, byte) => byte.toString(16).padStart(2, '0'));

function hex(index: number, factor: number): string {
  const word = Math.imul(index + 1, factor);
  return BYTE_HEX[word >>> 24] + BYTE_HEX[(word >>> 16) & 255] + BYTE_HEX[(word >>> 8) & 255] + BYTE_HEX[word & 255];
}

/** Strings as a request's parser gives them. Joined ones are ropes, which whoever reads them first pays to flatten. */
export function parsed<Value>(value: Value): Value {
  return JSON.parse(JSON.stringify(value));
}

/** Keys of 29 characters, and sessions of about 200 bytes as JSON. */
export const SESSIONS: RowSet = {
  keyAt: (index) => `sess:${hex(index, 0x9e3779b1)}${hex(index, 0x85ebca6b)}${hex(index, 0xc2b2ae35)}`,
  rowAt: (index) => ({
    userId: index,
    email: `user${index}@example.com`,
    name: `Customer number ${index}`,
    roles: ['member', 'editor'],
    csrf: hex(index, 0x27d4eb2f) + hex(index, 0x165667b1) + hex(index, 0xcc9e2d51) + hex(index, 0x1b873593),
    createdAt: 1_700_000_000_000 + index,
    verified: index % 2 === 0,
  }),
  copy: parsed,
};

/** Those values over and over, under the keys of {@link SESSIONS}. */
export function repeating(values: readonly unknown[]): RowSet {
  return { keyAt: SESSIONS.keyAt, rowAt: (index) => values[index % values.length] };
}

export function makeRows(
  { keyAt, rowAt, copy }: RowSet,
  from: number,
  count: number,
): { keys: Key[]; rows: unknown[] } {
  const indexes = Array.from({ length: count }, (_, at) => from + at);
  const rows = indexes.map((index) => (copy ? copy(rowAt(index)) : rowAt(index)));
  return { keys: parsed(indexes.map((index) => keyAt(index))), rows };
}

/** The first `count` of a scattered order of `size` rows. */
export function scattered(size: number, count = size): number[] {
  return Array.from({ length: count }, (_, at) => (at * STRIDE) % size);
}
