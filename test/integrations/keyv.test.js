import { createCache } from 'cache-manager';
import { Keyv } from 'keyv';
import { KeyvStore } from 'tablemesh/keyv';
import { expect, test, vi } from 'vitest';
import { saying } from '../codec/refusals.js';
import { settled, stopClock } from '../support/cache-nodes.js';
import { openGate } from '../support/network.js';
import { openNode, recordingLogger, SECRET, startCluster, startNode } from '../support/nodes.js';

const coded = (code) => expect.objectContaining({ name: 'TablemeshError', code });
const SHARED = saying('INVALID_OPTION', 'Give each Keyv a KeyvStore of its own');
const keyvOn = (node, options, storeOptions) =>
  new Keyv({ store: new KeyvStore({ node, ...storeOptions }), ...options });

async function rowsOf(keyv) {
  const rows = [];
  for await (const row of keyv.iterator()) rows.push(row);
  return rows;
}

test('cache-manager shares what it wraps, sets and deletes, with its ttl', async () => {
  const pass = stopClock();
  const nodes = await startCluster(2);
  const [a, b] = nodes.map((node) => createCache({ stores: [keyvOn(node)], ttl: 1000 }));
  const load = vi.fn(async () => ({ price: 5 }));
  await a.wrap('item', load);
  await a.mset([
    { key: 'x', value: 1, ttl: 5000 },
    { key: 'y', value: 2, ttl: 5000 },
  ]);
  await settled(...nodes);
  expect([await b.wrap('item', load), load.mock.calls.length]).toEqual([{ price: 5 }, 1]);
  expect(await b.ttl('item')).toBe(Date.now() + 1000);

  await b.del('x');
  await settled(...nodes);
  pass(1000);
  expect(await a.mget(['item', 'x', 'y'])).toEqual([undefined, undefined, 2]);
  expect(nodes[0].tables()).toEqual([{ name: 'tablemesh:keyv:keyv', type: 'cache', size: 1 }]);
  await a.disconnect();
  expect(await a.get('y')).toBe(2);
});

test('clear reaches rows that this node evicted, and no other namespace', async () => {
  const nodes = await startCluster(2);
  const small = keyvOn(nodes[0], { namespace: 'users' }, { max: 1 });
  const large = keyvOn(nodes[1], { namespace: 'users' });
  const other = keyvOn(nodes[1], { namespace: 'users:admins' });
  for (const keyv of [large, other])
    await keyv.setMany([
      { key: 'x', value: 1 },
      { key: 'y', value: 2 },
    ]);
  await settled(...nodes);
  expect(await rowsOf(small)).toEqual([['y', 2]]);
  await small.clear();
  await settled(...nodes);
  expect([await large.hasMany(['x', 'y']), await other.hasMany(['x', 'y'])]).toEqual([
    [false, false],
    [true, true],
  ]);
});

test('two Keyvs that share a store keep their rows apart, and what would cross is refused by name', async () => {
  const logger = recordingLogger();
  const store = new KeyvStore({ node: openNode({ logger }) });
  const first = new Keyv({ store, namespace: 'first' });
  await first.set('before', 1);
  const second = new Keyv({ store, namespace: 'second', throwOnErrors: true });
  await first.set('after', 2);
  await second.set('before', 3);

  await first.clear();
  expect(logger.lines.at(-1)).toMatchObject({ level: 'error', err: { message: SHARED.message } });
  await expect(second.clear()).rejects.toMatchObject(SHARED);
  await expect(rowsOf(first)).rejects.toMatchObject(SHARED);
  expect([await first.get(['before', 'after']), await rowsOf(second)]).toEqual([[1, 2], [['before', 3]]]);
});

test('two Keyvs that share a store and give their keys no prefix are refused by name', async () => {
  const store = new KeyvStore({ node: openNode() });
  const options = { store, useKeyPrefix: false, throwOnErrors: true };
  const [one, other] = ['one', 'other'].map((namespace) => new Keyv({ ...options, namespace }));
  await expect(one.set('a', 1)).rejects.toMatchObject(SHARED);
  await expect(other.get('a')).rejects.toMatchObject(SHARED);
});

test('a store still clears for Keyvs of one namespace, and for a Keyv that changes its own', async () => {
  const store = new KeyvStore({ node: openNode() }).on('error', () => {});
  const [keyv, twin] = [0, 1].map(() => new Keyv({ store, namespace: 'old', throwOnErrors: true }));
  await keyv.set('a', 1);
  await twin.clear();
  expect(await rowsOf(keyv)).toEqual([]);
  keyv.namespace = 'new';
  await keyv.set('b', 2);
  expect(await rowsOf(keyv)).toEqual([['b', 2]]);
  await keyv.clear();
  expect(await keyv.get('b')).toBeUndefined();
});

test('two stores that give a namespace different bounds both work, within those of the first, and it is logged', async () => {
  const logger = recordingLogger();
  const node = openNode({ logger });
  const [first, second] = [2, 100].map((max) => keyvOn(node, { throwOnErrors: true }, { max }));
  expect([await first.set('a', 1), await second.set('b', 2), await second.set('c', 3)]).toEqual([true, true, true]);
  expect(await first.get(['a', 'b', 'c'])).toEqual([undefined, 2, 3]);
  expect(logger.lines.filter(({ level }) => level === 'warn')).toEqual([
    { level: 'warn', message: expect.stringContaining('different bounds'), table: 'tablemesh:keyv:keyv' },
  ]);
  const long = keyvOn(node, { namespace: 'n'.repeat(241), throwOnErrors: true });
  await expect(long.set('a', 1)).rejects.toEqual(coded('INVALID_OPTION'));
});

test("setMany runs Keyv's hooks for each row", async () => {
  const keyv = keyvOn(openNode());
  keyv.hooks.addHandler('preSet', (row) => Object.assign(row, { value: row.value * 2 }));
  await keyv.setMany([{ key: 'a', value: 1 }]);
  expect(await keyv.get('a')).toBe(2);
});

test('namespaces stay apart with no key prefix', async () => {
  const node = openNode();
  const [one, other] = ['one', 'other'].map((namespace) => keyvOn(node, { namespace, useKeyPrefix: false }));
  await one.set('a:b', 1);
  expect([await rowsOf(one), await rowsOf(other)]).toEqual([[['a:b', 1]], []]);
});

test('a ttl of 0 is none, and a negative one removes the row', async () => {
  const pass = stopClock();
  const keyv = keyvOn(openNode(), { throwOnErrors: true });
  await keyv.set('zero', 1, 0);
  await keyv.set('negative', 1);
  await keyv.set('negative', 2, -1);
  pass(1e9);
  expect(await rowsOf(keyv)).toEqual([['zero', 1]]);
});

test('a loop that writes new rows as it iterates comes to an end', async () => {
  const keyv = keyvOn(openNode());
  await keyv.set('a', 1);
  for await (const [key, value] of keyv.iterator()) await keyv.set(`${key}'`, value);
  expect(await rowsOf(keyv)).toEqual([
    ['a', 1],
    ["a'", 1],
  ]);
});

test('calls wait for a node that is still joining, up to readyTimeoutMs', async () => {
  const first = await startNode();
  await keyvOn(first).set('x', 1);
  const gate = Object.assign(await openGate(), { target: first.address, isShut: true });
  const joining = openNode({ secret: SECRET, peers: [gate.address], joinTimeoutMs: 50_000 });
  try {
    const patient = keyvOn(joining).get('x');
    const hasty = keyvOn(joining, { throwOnErrors: true }, { readyTimeoutMs: 1 });
    await expect(hasty.get('x')).rejects.toEqual(coded('TIMEOUT'));
    gate.open();
    expect(await patient).toBe(1);
  } finally {
    gate.close();
  }
});

test.each([
  ['missing', 'INVALID_OPTION', async () => undefined],
  ['closed', 'CLOSED', (node) => node.close().then(() => node)],
])("a %s node is reported once a call by Keyv's error event, or thrown if Keyv is told to", async (_, code, spoil) => {
  const node = await spoil(openNode());
  const errors = [];
  const keyv = keyvOn(node).on('error', (error) => errors.push(error.code));
  const results = [await keyv.get('x'), await keyv.set('x', 1), await keyv.delete('x'), await keyv.clear()];
  expect([results, errors]).toEqual([
    [undefined, false, false, undefined],
    [code, code, code, code],
  ]);
  const strict = keyvOn(node, { throwOnErrors: true });
  for (const call of ['get', 'set', 'has', 'delete', 'clear'])
    await expect(strict[call]('x')).rejects.toEqual(coded(code));
  await expect(rowsOf(strict)).rejects.toEqual(coded(code));
  await expect(new KeyvStore({ node }).get('x')).rejects.toEqual(coded(code));
});

test('a key that is too long is reported by Keyv', async () => {
  const keyv = keyvOn(openNode(), { throwOnErrors: true });
  await expect(keyv.set('k'.repeat(5000), 1)).rejects.toEqual(coded('LIMIT_EXCEEDED'));
});

test('unknown and ill-typed options throw at once', () => {
  const node = openNode();
  for (const options of [{ node, ttl: 1 }, { node, max: 0 }, { node: {} }, 'redis://'])
    expect(() => new KeyvStore(options)).toThrow(coded('INVALID_OPTION'));
});

const manyRows = (length) => Array.from({ length }, (_, value) => ({ key: `row ${value}`, value }));

test('with no bound no row is evicted, by a node that never opened the namespace either', async () => {
  const nodes = await startCluster(2);
  const keyv = keyvOn(nodes[0]);
  await keyv.set('first', 1);
  await keyv.setMany(manyRows(10_050));
  await settled(...nodes);
  expect(nodes.map((node) => node.tables()[0].size)).toEqual([10_051, 10_051]);
  expect(await keyvOn(nodes[1]).get('first')).toBe(1);
});

test('a node that never opened a namespace keeps to its bound, until max: Infinity lifts it', async () => {
  const nodes = await startCluster(4);
  const [keeper, bounded, script, lifted] = nodes;
  const keptAfter = async (keyv, rows) => {
    await keyv.setMany(manyRows(rows));
    await settled(...nodes);
    return keeper.tables()[0].size;
  };
  expect(await keptAfter(keyvOn(bounded, {}, { max: 5 }), 10)).toBe(5);
  expect(await keptAfter(keyvOn(script), 20)).toBe(5);
  expect(await keptAfter(keyvOn(lifted, {}, { max: Infinity }), 30)).toBe(30);
});

test('a bound holds though a store with none used the namespace first', async () => {
  const logger = recordingLogger();
  const node = openNode({ logger });
  await keyvOn(node).set('a', 1);
  for (const _ of [1, 2]) await keyvOn(node, {}, { max: 5 }).setMany(manyRows(10));
  expect([node.tables()[0].size, logger.lines.filter(({ level }) => level === 'warn')]).toEqual([5, []]);
});
