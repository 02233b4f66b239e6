import { describe, expect, test } from 'vitest';
import { refusal } from '../../codec/refusals.js';
import { startNetwork } from '../../support/network.js';
import { eventually, recordingLogger, startCluster, startNode } from '../../support/nodes.js';
import { pass, stopClock } from '../clock.js';

test('a watcher hears of the writes of other nodes in order, as not local', async () => {
  const [a, b] = await startCluster(2);
  const changes = [];
  b.table('t').watch(({ type, key, value, previous, local }) => changes.push([type, key, value, previous, local]));
  a.table('t').set('x', 1).set('x', 2).set('y', 3).delete('x');
  await a.flush();
  a.table('t').clear();
  await eventually(() =>
    expect(changes).toEqual([
      ['set', 'x', 1, undefined, false],
      ['set', 'x', 2, 1, false],
      ['set', 'y', 3, undefined, false],
      ['delete', 'x', undefined, 2, false],
      ['delete', 'y', undefined, 3, false],
    ]),
  );
});

test('a watcher that throws on a replica stops neither the batch nor the link', async () => {
  const logger = recordingLogger();
  const [a, b] = await startCluster(2, (index) => (index === 1 ? { logger } : {}));
  b.table('t').watch(() => JSON.parse('{'));
  a.table('t').set('x', 1).set('y', 2);
  expect(await a.flush()).toEqual({ copies: 2 });
  expect(b.table('t').toArray()).toEqual([1, 2]);
  expect(logger.lines.filter(({ level }) => level === 'error')).toMatchObject([{ message: 'A watcher threw' }]);
});

test('a node indexes and orders rows that it held before it opened the table', async () => {
  const a = await startNode();
  a.table('users', { key: 'email' }).insert(['cy', 'ann', 'bob'].map((email) => ({ email, uuid: `id of ${email}` })));
  const b = await startNode({ peers: [a.address] });
  expect(b.tables()).toEqual([{ name: 'users', type: 'table', size: 3 }]);
  const users = b.table('users', { key: 'email', indexes: ['uuid'], ordered: true });
  expect(users.match({ uuid: 'id of bob' })).toEqual([{ email: 'bob', uuid: 'id of bob' }]);
  expect([...users.keys()]).toEqual(['ann', 'bob', 'cy']);
});

test('a refused write reaches no peer, and holds up no later one', async () => {
  const [a, b] = await startCluster(2);
  const table = a.table('t', { key: 'id' });
  refusal(() => table.insert([{ id: 1 }, { id: 2, run() {} }]));
  table.insert({ id: 3 });
  await a.flush();
  expect(b.table('t').toArray()).toEqual([{ id: 3 }]);
});

test('drop removes the table everywhere, and a later write creates it again', async () => {
  const [a, b] = await startCluster(2);
  const table = b.table('t', { key: 'id', indexes: ['group'] });
  table.insert({ id: 1, group: 'g' });
  await b.flush();
  await a.drop('t');
  expect([a.tables(), b.tables(), table.match({ group: 'g' })]).toEqual([[], [], []]);
  table.insert({ id: 2 });
  await b.flush();
  expect(a.tables()).toEqual([{ name: 't', type: 'table', size: 1 }]);
});

describe('of two writes to a key', () => {
  /** Runs `first` on a and, a moment later, `second` on b while the two are cut apart. Gives the row and the conflicts. */
  async function race(first, second, listen = () => {}) {
    const { nodes, cut, heal } = await startNetwork(2);
    const tables = nodes.map((node) => node.table('t'));
    const conflicts = [[], []];
    listen(tables[0]);
    for (const [at, table] of tables.entries()) table.on('conflict', (conflict) => conflicts[at].push(conflict));
    tables[0].set('k', 'old', { ttlMs: 600_000 });
    await nodes[0].flush();
    cut(nodes[0]);
    await eventually(() =>
      expect([nodes[0].isOnline(nodes[1].id), nodes[1].isOnline(nodes[0].id)]).toEqual([false, false]),
    );
    stopClock();
    pass(5);
    first(tables[0]);
    pass(5);
    second(tables[1]);
    await heal();
    await Promise.all(nodes.map((node) => node.catchUp()));
    expect([...tables[0]]).toEqual([...tables[1]]);
    return { value: tables[0].get('k'), conflicts };
  }
  const set = (value) => (table) => table.set('k', value);
  const remove = (table) => table.delete('k');
  const touch = (table) => table.touch('k', 900_000);

  test.each([
    ['a write beats an earlier write', set('a'), set('b'), 'a', 'b'],
    ['a delete beats an earlier write', set('a'), remove, 'a', undefined],
    ['a write beats an earlier delete', remove, set('b'), undefined, 'b'],
  ])('made at once, %s, and only the loser is told', async (_, first, second, lost, won) => {
    expect(await race(first, second)).toEqual({ value: won, conflicts: [[{ key: 'k', lost, won }], []] });
  });

  test('made at once, two takes both get the row, and are no conflict', async () => {
    const take = (table) => expect(table.take('k')).toBe('old');
    expect(await race(take, take)).toEqual({ value: undefined, conflicts: [[], []] });
  });

  test.each([
    ['write', set('a'), 'a'],
    ['delete', remove, undefined],
  ])('a touch does not undo an earlier %s', async (_, first, value) => {
    expect(await race(first, touch)).toEqual({ value, conflicts: [[], []] });
  });

  test('a conflict listener that throws stops no other', async () => {
    const { conflicts } = await race(set('a'), set('b'), (table) => table.on('conflict', () => JSON.parse('{')));
    expect(conflicts[0]).toHaveLength(1);
  });

  test('one made after seeing the other is no conflict', async () => {
    const nodes = await startCluster(3);
    const conflicts = [];
    for (const node of nodes) node.table('t').on('conflict', (conflict) => conflicts.push(conflict));
    for (const at of [0, 1, 1, 2, 0, 2, 1]) {
      nodes[at].table('t').update('k', (count = 0) => count + 1);
      await nodes[at].flush();
    }
    expect([nodes[0].table('t').get('k'), conflicts]).toEqual([7, []]);
  });
});
