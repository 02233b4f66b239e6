import type { Key } from '../../codec/entry.js';
import type { MergingStore, Siblings } from '../../replica/merging-store.js';
import { ownKey } from '../../storage/key-bytes.js';
import { SteadyMap } from '../../storage/steady-map.js';
import type { MergingRows } from '../merging-rows.js';
import { ScoreOrder } from '../order.js';
import { totalOf } from './entries.js';

const rankings = new WeakMap<MergingStore, () => Iterable<Key>>();

/** A store's counters from the highest total down. The order is built at the first call, and kept up from then on. */
export function highestOf(rows: MergingRows): Iterable<Key> {
  const ranking = rankings.get(rows.store) ?? rank(rows);
  rankings.set(rows.store, ranking);
  return ranking();
}

function rank(rows: MergingRows): () => Iterable<Key> {
  const { store } = rows;
  const order = new ScoreOrder(store);
  // Shares expire, so the entries that a counter had no longer tell where it was put.
  const totals = new SteadyMap<Key, number>();
  const move = (key: Key, entries: Siblings | undefined): void => {
    const total = entries && totalOf(entries, rows);
    order.move(key, totals.get(key), total);
    if (total === undefined) totals.delete(key);
    else totals.set(key, total);
  };
  const build = (): void => {
    order.clear();
    totals.clear();
    for (const [key, slot] of store.rows) move(key, store.contentAt(slot));
  };
  build();
  store.observe((_cause, key, _previous, next) => move(ownKey(key), next), build);
  return () => {
    for (const [key, slot] of store.unswept()) move(key, store.contentAt(slot));
    return order.range(undefined, undefined, true);
  };
}
