import { expect, test, vi } from 'vitest';
import { eventually, openNode, recordingLogger } from '../../support/nodes.js';
import { pass, stopClock } from '../clock.js';

function watched(table, options) {
  const changes = [];
  table.watch((change) => changes.push(change), options);
  return changes;
}

test('a watcher hears of a local write before the call returns', () => {
  const table = openNode().table('t');
  const changes = watched(table);
  table.set('k', 1).set('k', null).delete('k');
  table.delete('absent');
  expect(changes).toStrictEqual([
    { type: 'set', key: 'k', value: 1, previous: undefined, local: true },
    { type: 'set', key: 'k', value: null, previous: 1, local: true },
    { type: 'delete', key: 'k', value: undefined, previous: null, local: true },
  ]);
});

test('a watcher of one key hears of no other', () => {
  const table = openNode().table('t');
  const changes = watched(table, { key: 0 });
  table.set('0', 'text').set(0, 'number').set('', 'empty').clear();
  expect(changes.map(({ type, key }) => [type, key])).toEqual([
    ['set', 0],
    ['delete', 0],
  ]);
});

test('matchDelete reports the key 0 as 0, though the pattern said -0', () => {
  const table = openNode().table('t', { key: 'id' }).set(0, { id: 0 });
  const changes = watched(table);
  table.matchDelete({ id: -0 });
  expect(changes[0].key).toBe(0);
});

test('a watcher runs only once all rows of an insert, and their indexes, are in place', () => {
  const table = openNode().table('t', { key: 'id', indexes: ['group'] });
  const counts = [];
  table.watch(() => counts.push(table.count({ group: 'g' })));
  table.insert([1, 2].map((id) => ({ id, group: 'g' })));
  expect(counts).toEqual([2, 2]);
});

test('when a watcher writes, every watcher hears of the changes in the order that they happened', () => {
  const table = openNode().table('t');
  table.watch(({ value }) => value < 3 && table.set('k', value + 1));
  const changes = watched(table);
  table.set('k', 1);
  expect(changes.map(({ value }) => value)).toEqual([1, 2, 3]);
});

test('a watcher that was stopped hears nothing more, even of the same insert', () => {
  const table = openNode().table('t', { key: 0 });
  const listener = vi.fn(() => stop());
  const stop = table.watch(listener);
  const others = watched(table);
  table.insert([[1], [2]]);
  stop();
  table.insert([3]);
  expect([listener.mock.calls.length, others.length]).toEqual([1, 3]);
});

test.each([
  [
    'throws',
    (error) => {
      throw error;
    },
  ],
  ['rejects', (error) => Promise.reject(error)],
])('a watcher that %s is logged without the row, and harms neither the write nor other watchers', async (_, fail) => {
  const logger = recordingLogger();
  const table = openNode({ logger }).table('t');
  table.watch((change) => fail(Object.assign(new Error('listener broke'), { change })));
  const changes = watched(table);
  expect(table.set('k', 'private value').get('k')).toBe('private value');
  expect(changes).toHaveLength(1);
  await eventually(() =>
    expect(logger.lines).toMatchObject([{ level: 'error', table: 't', err: { message: 'listener broke' } }]),
  );
  expect(JSON.stringify(logger.lines)).not.toContain('private value');
});

test('a watcher that feeds itself without end is cut off with a warning', () => {
  const logger = recordingLogger();
  const table = openNode({ logger }).table('t');
  const stop = table.watch(({ value }) => table.set('k', value + 1));
  table.set('k', 0);
  stop();
  expect(logger.lines).toMatchObject([{ level: 'warn', message: expect.stringContaining('keep causing each other') }]);
  const changes = watched(table);
  table.delete('k');
  expect(changes).toHaveLength(1);
});

test('a row that nobody reads still expires, once, and a touch is no change', async () => {
  stopClock({ timers: true });
  const table = openNode().table('t').set('k', 1, { ttlMs: 500 });
  const changes = watched(table);
  table.touch('k', 1000);
  await vi.advanceTimersByTimeAsync(999);
  expect(changes).toEqual([]);
  await vi.advanceTimersByTimeAsync(5000);
  expect(changes).toStrictEqual([{ type: 'expire', key: 'k', value: undefined, previous: 1, local: false }]);
});

test('a write over a row that is due, and not yet swept, follows its expiry', () => {
  stopClock({ timers: true });
  const table = openNode().table('t').set('k', 1, { ttlMs: 5 });
  const changes = watched(table);
  pass(5);
  table.set('k', 2);
  expect(changes).toMatchObject([
    { type: 'expire', previous: 1 },
    { type: 'set', value: 2, previous: undefined },
  ]);
});
