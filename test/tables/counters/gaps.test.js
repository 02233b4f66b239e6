import { expect, test } from 'vitest';
import { engineOf } from '../../support/inside.js';
import { openNode, scratchFolder } from '../../support/nodes.js';

/** A node with no link, whose entries the test carries to the others by hand. */
function apart() {
  const node = openNode({ dataDir: scratchFolder() });
  const { replica } = engineOf(node);
  const counters = node.counters('hits');
  const store = replica.find('counters', 'hits');
  const take = (entries) => {
    for (const entry of entries) replica.apply(store.head, entry);
  };
  return { counters, take, entries: () => store.entriesOf('k') };
}

test('a delete that got only the later add of an origin leaves its earlier delete in force', () => {
  const [adder, first, second] = [apart(), apart(), apart()];
  adder.counters.add('k', 1);
  first.take(adder.entries());
  first.counters.delete('k');
  first.counters.add('k', 10);
  second.take(first.entries().filter(({ value }) => value !== undefined));
  second.counters.delete('k');
  expect(second.counters.has('k')).toBe(false);
  first.take(second.entries());
  adder.counters.add('k', 100);
  first.take(adder.entries());
  expect(first.counters.get('k')).toBe(100);
});

test('the deletes of a node with a gap do not pile up', () => {
  const [adder, deleter] = [apart(), apart()];
  adder.counters.add('k');
  deleter.take(adder.entries());
  for (let round = 0; round < 10; round++) {
    deleter.counters.delete('k');
    deleter.counters.add('k');
  }
  expect([deleter.counters.get('k'), deleter.entries().length]).toEqual([1, 2]);
});
