import { isDeepStrictEqual } from 'node:util';
import { ABSENT, ANY } from 'tablemesh';

const byKey = (one, other) =>
  typeof one === typeof other ? Number(one > other) - Number(one < other) : typeof one === 'number' ? -1 : 1;

/** What a table keyed by `id` has to do, on a plain `Map`: no index, no tree, no sweeper. */
export class Model {
  #rows = new Map();
  #options;

  constructor(options) {
    this.#options = options;
  }

  get #live() {
    for (const [key, { deadline }] of this.#rows) if (deadline <= Date.now()) this.#rows.delete(key);
    return this.#rows;
  }

  get #sortedKeys() {
    return [...this.#live.keys()].sort(byKey);
  }

  get size() {
    return this.#live.size;
  }

  get(key) {
    return this.#live.get(key)?.value;
  }

  has(key) {
    return this.#live.has(key);
  }

  set(key, value, { ttlMs = this.#options.ttlMs ?? Infinity } = {}) {
    this.#live.set(key, { value, deadline: Date.now() + ttlMs });
    return this;
  }

  delete(key) {
    return this.#live.delete(key);
  }

  clear() {
    this.#rows.clear();
  }

  insert(rows, options) {
    for (const row of [rows].flat()) this.set(row.id, row, options);
  }

  insertNew(row, options) {
    return !this.has(row.id) && Boolean(this.set(row.id, row, options));
  }

  update(key, change) {
    const next = change(structuredClone(this.get(key)));
    if (next === undefined) this.delete(key);
    else if (this.has(key)) this.#live.get(key).value = next;
    else this.set(key, next);
    return next;
  }

  take(key) {
    const value = this.get(key);
    this.delete(key);
    return value;
  }

  touch(key, ttlMs) {
    return this.has(key) && Boolean(this.set(key, this.get(key), { ttlMs }));
  }

  expiresAt(key) {
    const deadline = this.#live.get(key)?.deadline;
    return deadline === Infinity ? undefined : deadline;
  }

  keys() {
    return this.#options.ordered ? this.#sortedKeys : [...this.#live.keys()];
  }

  entries() {
    return this.keys().map((key) => [key, this.get(key)]);
  }

  toArray() {
    return this.keys().map((key) => this.get(key));
  }

  select(predicate, { limit }) {
    return this.toArray().filter(predicate).slice(0, limit);
  }

  match(pattern) {
    const fields = Object.entries(pattern);
    return this.toArray().filter((row) =>
      fields.every(
        ([name, wanted]) => wanted === ANY || isDeepStrictEqual(wanted === ABSENT ? undefined : wanted, row[name]),
      ),
    );
  }

  count(pattern) {
    return this.match(pattern).length;
  }

  matchDelete(pattern) {
    return this.match(pattern).filter(({ id }) => this.delete(id)).length;
  }

  range({ from, to, reverse, limit }) {
    const keys = this.#sortedKeys.filter(
      (key) => (from === undefined || byKey(key, from) >= 0) && (to === undefined || byKey(key, to) < 0),
    );
    return (reverse ? keys.reverse() : keys).slice(0, limit).map((key) => this.get(key));
  }

  first() {
    return this.#sortedKeys[0];
  }

  last() {
    return this.#sortedKeys.at(-1);
  }

  next(key) {
    return this.#sortedKeys.find((other) => byKey(other, key) > 0);
  }

  prev(key) {
    return this.#sortedKeys.findLast((other) => byKey(other, key) < 0);
  }
}
