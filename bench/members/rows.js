// member.erl makes the same sessions, and a test compares the two.
import { isDeepStrictEqual } from 'node:util';
import { variedRowAt } from './varied-rows.js';

const MAX_CHECKED = 20_000;
/** A prime above any table's size, so that its multiples visit every row once, in no order that a cache could follow. */
const STRIDE = 16_777_259;
const BYTE_HEX = Array.from({ length: 256 }, (_, byte) => byte.toString(16).padStart(2, '0'));

function hex(index, factor) {
  const word = Math.imul(index + 1, factor);
  return BYTE_HEX[word >>> 24] + BYTE_HEX[(word >>> 16) & 255] + BYTE_HEX[(word >>> 8) & 255] + BYTE_HEX[word & 255];
}

/** 29 characters. */
export function keyAt(index) {
  return `sess:${hex(index, 0x9e3779b1)}${hex(index, 0x85ebca6b)}${hex(index, 0xc2b2ae35)}`;
}

export function emailAt(index) {
  return `user${index}@example.com`;
}

/** A session of about 200 bytes as JSON; with `bytes` a text of that length; with `varied` the second kind. */
export function rowAt(index, { version = 0, bytes, varied } = {}) {
  if (varied) return variedRowAt(index);
  if (bytes) return { userId: index, version, text: ''.padEnd(bytes, keyAt(index)) };
  return {
    userId: index,
    email: emailAt(index),
    name: `Customer number ${index}`,
    roles: ['member', 'editor'],
    csrf: hex(index, 0x27d4eb2f) + hex(index, 0x165667b1) + hex(index, 0xcc9e2d51) + hex(index, 0x1b873593),
    createdAt: 1_700_000_000_000 + index + version,
    verified: index % 2 === 0,
  };
}

/** Strings as a request's parser gives them. Joined ones are ropes, which whoever reads them first pays to flatten. */
export function parsed(value) {
  return JSON.parse(JSON.stringify(value));
}

export function makeRows({ from = 0, count, ...shape }) {
  const indexes = Array.from({ length: count }, (_, at) => from + at);
  const copy = shape.varied ? structuredClone : parsed; // JSON would lose the dates
  return { keys: parsed(indexes.map(keyAt)), rows: indexes.map((index) => copy(rowAt(index, shape))) };
}

/** The first `count` of a scattered order of `size` rows. */
export function scattered(size, count = size) {
  return Array.from({ length: count }, (_, at) => (at * STRIDE) % size);
}

/** Throws unless the store has `size` rows, and the range, or an even sample of a long one, is right in every field. */
export async function checkRows(store, { from = 0, count, size = count, ...shape }) {
  const held = await store.size();
  if (held !== size) throw new Error(`It holds ${held} rows, not ${size}.`);
  const step = Math.ceil(count / MAX_CHECKED);
  const indexes = Array.from({ length: Math.ceil(count / step) }, (_, at) => from + count - 1 - at * step);
  const rows = await store.getMany(indexes.map(keyAt));
  for (const [at, index] of indexes.entries()) {
    if (!isDeepStrictEqual(rows[at], rowAt(index, shape))) throw new Error(`Row ${index} is wrong or missing.`);
  }
}
