import { ABSENT, ANY } from 'tablemesh';
import { Atomic } from 'tablemesh/atomic';
import { describe, expect, test } from 'vitest';
import { refusal, rejection, saying } from '../../codec/refusals.js';
import { openNode, SECRET, startNode } from '../../support/nodes.js';

describe('before ready()', () => {
  async function joining() {
    const seed = await startNode();
    seed.table('users', { key: 'id' }).insert({ id: 'ann', logins: 1000 });
    seed.counters('hits').add('/', 1000);
    const node = openNode({ secret: SECRET, peers: [seed.address] });
    return { seed, node, users: node.table('users', { key: 'id' }), hits: node.counters('hits') };
  }

  test.each([
    ['insertNew', ({ users }) => users.insertNew({ id: 'ann', logins: 0 })],
    ['update', ({ users }) => users.update('ann', (row) => ({ id: 'ann', logins: (row?.logins ?? 0) + 1 }))],
    ['edit', ({ users }) => users.edit('ann', (row) => row.logins++)],
    ['take', ({ users }) => users.take('ann')],
    ['touch', ({ users }) => users.touch('ann', 5)],
    ['matchDelete', ({ users }) => users.matchDelete({ logins: 1000 })],
    ['delete', ({ hits }) => hits.delete('/')],
    ['clear', ({ hits }) => hits.clear()],
  ])('%s, which reads and then writes, throws until the node has joined', async (name, call) => {
    const world = await joining();
    expect(refusal(() => call(world))).toMatchObject(saying('NOT_READY', new RegExp(`^${name} .*ready\\(\\)`)));
    await world.node.flush();
    expect([world.seed.table('users').get('ann').logins, world.seed.counters('hits').get('/')]).toEqual([1000, 1000]);
    expect(() => call(world)).not.toThrow();
  });

  test('plain reads and writes work, and reach the cluster', async () => {
    const { seed, node, users, hits } = await joining();
    expect(users.get('ann')).toBeUndefined();
    node.table('other').clear();
    users.set('bob', { id: 'bob' }).insert({ id: 'cy' });
    users.delete('cy');
    hits.add('/');
    await node.flush();
    expect([[...seed.table('users').keys()], seed.counters('hits').get('/')]).toEqual([['ann', 'bob'], 1001]);
  });
});

describe.each([
  ['update', (_, table) => async (change) => table.update('k', change)],
  ['an atomic update', (node, table) => (change) => new Atomic(node).update(table, 'k', change)],
])('%s', (_, updater) => {
  const row = () => ({ n: 1, deep: { list: [1] }, at: new Date(Number.NaN), tags: new Set(), bytes: Buffer.alloc(2) });
  function open() {
    const node = openNode();
    const table = node.table('t').set('k', row());
    return { table, update: updater(node, table) };
  }

  test.each([
    ['a field', (old) => void old.n++],
    ['a nested part', (old) => void old.deep.list.pop()],
    ['a Set', (old) => void old.tags.add(1)],
    ['bytes', (old) => void old.bytes.fill(1)],
    ['a field, to what cannot be stored', (old) => void Object.assign(old, { n: Number })],
    ['a field, and returns that field', (old) => ++old.n],
    ['a list, and returns its length', (old) => old.deep.list.push(2)],
  ])('whose function changes %s throws, and writes nothing', async (_, change) => {
    const { table, update } = open();
    expect(await rejection(update(change))).toMatchObject(saying('INVALID_VALUE', 'changed its copy'));
    expect(table.get('k')).toEqual(row());
  });

  test('takes any result of an untouched copy, and a copy of a changed one', async () => {
    const { table, update } = open();
    expect(await update((old) => ({ n: ++old.n }))).toEqual({ n: 2 });
    expect(await update((old) => old.n)).toBe(2);
    table.set('k', row());
    await update((old) => (old.n > 1 ? old : undefined));
    expect(table.has('k')).toBe(false);
  });
});

describe.each([
  ['a scan', {}],
  ['an index', { indexes: ['token', 'scope'] }],
])('a pattern, by %s,', (_, options) => {
  function open() {
    const table = openNode().table('t', { key: 'id', ...options });
    table.insert([
      { id: 1, token: 'a', scope: { app: 'mail', write: true } },
      { id: 2, scope: { app: 'mail' } },
      { id: 3, token: undefined, scope: { app: 'mail', write: undefined } },
      { id: 4, token: null, scope: { app: 'mail', other: 1 } },
    ]);
    return table;
  }

  test.each([
    { token: undefined },
    { id: undefined },
    { scope: { app: 'mail', write: undefined } },
    [[ANY, undefined]],
  ])('that holds undefined (%#) throws, and names ABSENT', (pattern) => {
    const table = open();
    for (const call of ['match', 'count', 'matchDelete'])
      expect(refusal(() => table[call](pattern))).toMatchObject(saying('INVALID_OPTION', /undefined.*ABSENT/));
    expect(table.size).toBe(4);
  });

  test('finds with ABSENT the rows where a field is missing or undefined', () => {
    const table = open();
    const ids = (pattern) => table.match(pattern).map(({ id }) => id);
    expect(ids({ token: ABSENT })).toEqual([2, 3]);
    expect(ids({ scope: { app: ANY, write: ABSENT } })).toEqual([2, 3]);
    expect(ids({ id: ABSENT })).toEqual([]);
    expect(refusal(() => table.match(ABSENT)).code).toBe('INVALID_OPTION');
    expect([table.matchDelete({ token: ABSENT }), [...table.keys()]]).toEqual([2, [1, 4]]);
  });
});

test('a watcher for a key that is undefined is refused, and does not hear every row', () => {
  const table = openNode().table('t');
  expect(refusal(() => table.watch(() => {}, { key: undefined }))).toMatchObject(saying('INVALID_OPTION', 'key'));
});

test('select refuses a predicate that is async, or returns a promise', () => {
  const table = openNode().table('t');
  const refused = saying('INVALID_OPTION', 'promise');
  expect(refusal(() => table.select(async () => false))).toMatchObject(refused);
  table.set('k', 1);
  expect(refusal(() => table.select(() => Promise.resolve(false)))).toMatchObject(refused);
  expect(refusal(() => table.select(() => Promise.reject(new Error('no'))))).toMatchObject(refused);
  // biome-ignore lint/suspicious/noThenProperty: as a query builder has
  expect(refusal(() => table.select(() => ({ then() {} })))).toMatchObject(refused);
});
