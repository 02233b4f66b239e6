import { deepStrictEqual } from 'node:assert';
import fc from 'fast-check';
import { ABSENT, ANY, createNode } from 'tablemesh';
import { test, vi } from 'vitest';
import { SEED } from '../../codec/arbitraries.js';
import { startCluster } from '../../support/nodes.js';
import { pass, stopClock } from '../clock.js';
import { Model } from './model.js';

const some = (fields, requiredKeys = []) => fc.record(fields, { requiredKeys, noNullPrototype: true });
const key = fc.constantFrom(-1.5, 0, 1, 2, 10, '', '1', '10', '2', '__proto__', 'é');
const field = fc.constantFrom('a', 'b', 1, '1', null, undefined, Number.NaN, { deep: 1 }, { deep: 2 }, [1]);
const row = some({ id: key, group: field, tag: field, n: fc.nat(9) }, ['id']);
const ttlMs = fc.constantFrom(1, 50, 100, 250, Infinity);
const write = some({ ttlMs });
const orAny = (wanted) => fc.oneof({ arbitrary: wanted, weight: 4 }, fc.constant(ANY));
const wanted = field.map((value) => (value === undefined ? ABSENT : value));
const pattern = fc.oneof(some({ group: orAny(wanted), tag: orAny(wanted) }), some({ id: orAny(key), group: wanted }));
const limit = fc.nat(5);
const change = fc.oneof(
  fc.constant(() => () => undefined),
  field.map((group) => (id) => (old) => Object.assign(old ?? { id }, { group })),
);

const call = (name, ...parts) => fc.tuple(fc.constant(name), ...parts);
const often = (arbitrary, weight) => ({ arbitrary, weight });
const calls = fc.oneof(
  often(call('insert', fc.oneof(row, fc.array(row, { maxLength: 5 })), write), 6),
  often(
    fc.tuple(row, write).map(([value, options]) => ['set', value.id, value, options]),
    3,
  ),
  often(
    fc.tuple(key, change).map(([id, changeOf]) => ['update', id, changeOf(id)]),
    2,
  ),
  often(call('match', pattern), 3),
  often(call('wait', fc.constantFrom(1, 49, 50, 100), fc.boolean()), 3),
  call('insertNew', row, write),
  call('touch', key, ttlMs),
  call('count', pattern),
  call(
    'select',
    fc.constant(({ n }) => n > 4),
    some({ limit }),
  ),
  call('range', some({ from: key, to: key, reverse: fc.boolean(), limit })),
  fc.oneof(often(call('matchDelete', pattern), 3), call('clear')),
  ...['get', 'has', 'delete', 'take', 'expiresAt', 'next', 'prev'].map((name) => call(name, key)),
  ...['first', 'last', 'toArray'].map((name) => call(name)),
);
const scripts = fc.array(calls, { maxLength: 80, size: 'max' });
const setups = some(
  { key: fc.constant('id'), indexes: fc.subarray(['group', 'tag', 'id']), ordered: fc.boolean(), ttlMs },
  ['key'],
);

const sorted = (rows) => rows.toSorted((one, other) => JSON.stringify(one.id).localeCompare(JSON.stringify(other.id)));

/** Makes one call on both, and compares what they return. */
function compare(table, model, options, [name, ...parts]) {
  if (name === 'range' && !options.ordered) return;
  const [actual, expected] = [table, model].map((subject) => {
    const result = subject[name](...parts);
    // An index gives the rows of an unordered table in an order of its own.
    return result === subject ? 'itself' : name === 'match' && !options.ordered ? sorted(result) : result;
  });
  deepStrictEqual(actual, expected);
}

function compareRows(table, model) {
  deepStrictEqual(table.size, model.size);
  deepStrictEqual([...table], model.entries());
  for (const id of model.keys()) deepStrictEqual(table.expiresAt(id), model.expiresAt(id));
}

/** The rows as a watcher knows them. Each event has to follow from the ones before it. */
function follow(table) {
  const rows = new Map();
  const faults = [];
  table.watch(({ type, key: id, value, previous }) => {
    try {
      deepStrictEqual(previous, rows.get(id));
    } catch (error) {
      faults.push(error);
    }
    if (type === 'set') rows.set(id, value);
    else rows.delete(id);
  });
  return { rows, faults };
}

test('a table does what a Map does, whatever its indexes, order and deadlines', async () => {
  stopClock({ timers: true });
  const property = fc.asyncProperty(setups, scripts, async (options, script) => {
    const node = createNode();
    const table = node.table('t', options);
    const model = new Model(options);
    const watched = follow(table);
    for (const step of script) {
      if (step[0] !== 'wait') compare(table, model, options, step);
      else if (step[2]) vi.advanceTimersByTime(step[1]);
      else pass(step[1]);
      compareRows(table, model);
    }
    await vi.advanceTimersByTimeAsync(1000);
    deepStrictEqual(watched, { rows: new Map(model.entries()), faults: [] });
    await node.close();
  });
  await fc.assert(property, { seed: SEED, numRuns: 300 });
});

test('three nodes that take turns, with a flush between, do what one Map does', async () => {
  const nodes = await startCluster(3);
  stopClock();
  let tables = 0;
  const turns = fc.infiniteStream(fc.nat(2));
  const property = fc.asyncProperty(setups, scripts, turns, async (setup, script, turn) => {
    const options = { ...setup, ordered: true };
    const name = `t${tables++}`;
    const model = new Model(options);
    for (const step of script) {
      const node = nodes[turn.next().value];
      if (step[0] === 'wait') pass(step[1]);
      else compare(node.table(name, options), model, options, step);
      await node.flush();
    }
    for (const node of nodes) compareRows(node.table(name, options), model);
  });
  await fc.assert(property, { seed: SEED, numRuns: 30 });
});
