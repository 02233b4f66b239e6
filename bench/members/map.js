import { parsed } from '../../dist/cli/bench/rows.js';
import { readerOf, setAndGet, timeGets } from './local-work.js';
import { checkRows, keyAt, rowAt } from './rows.js';

export { memory } from './meters.js';

const held = new Map();

export function local({ count }) {
  return setAndGet(new Map(), count);
}

/** What a replica without tablemesh would do: keep the JSON that arrived, and parse it to read. */
export function firstGet({ count }) {
  const texts = new Map();
  for (let index = 0; index < count; index++) texts.set(...parsed([keyAt(index), JSON.stringify(rowAt(index))]));
  return timeGets({ get: (key) => JSON.parse(texts.get(key)) }, count, 0).first;
}

export function load({ count }) {
  for (let index = 0; index < count; index++) held.set(...parsed([keyAt(index), rowAt(index)]));
}

export function check(range) {
  return checkRows(readerOf(held), range);
}
