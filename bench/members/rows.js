// member.erl makes the same sessions, and a test compares the two.
import * as shared from '../../dist/cli/bench/rows.js';
import * as work from '../../dist/cli/bench/work.js';
import { variedKeyAt, variedRowAt } from './varied-rows.js';

const { SESSIONS } = shared;

export function keyAt(index, { varied } = {}) {
  return varied ? variedKeyAt(index, SESSIONS.keyAt(index)) : SESSIONS.keyAt(index);
}

/** A session; with `bytes` a text of that length; with `varied` the second kind. */
export function rowAt(index, { version = 0, bytes, varied } = {}) {
  if (varied) return variedRowAt(index);
  if (bytes) return { userId: index, version, text: ''.padEnd(bytes, keyAt(index)) };
  const session = SESSIONS.rowAt(index);
  session.createdAt += version;
  return session;
}

export function rowsOf(shape) {
  const copy = shape.varied ? structuredClone : shared.parsed; // JSON would lose the dates
  return { keyAt: (index) => keyAt(index, shape), rowAt: (index) => rowAt(index, shape), copy };
}

export function makeRows({ from = 0, count, ...shape }) {
  return shared.makeRows(rowsOf(shape), from, count);
}

export function checkRows(store, range) {
  return work.checkRows(store, rowsOf(range), range);
}

/** The calls of a replicated store that is not tablemesh. */
export function replicatedWork(store) {
  return { ...work.writeWork(store, rowsOf), check: (range) => checkRows(store, range) };
}
