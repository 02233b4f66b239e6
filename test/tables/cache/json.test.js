import { expect, test } from 'vitest';
import { refusal, saying } from '../../codec/refusals.js';
import { openNode, startCluster } from '../../support/nodes.js';

class Account {
  #id;
  password = 'hidden';
  constructor(id) {
    this.#id = id;
  }
  toJSON() {
    return { id: this.#id, since: new Date(0), note: undefined, score: Number.NaN, save() {} };
  }
}
const stored = (id) => ({ id, since: '1970-01-01T00:00:00.000Z', score: null });

test('set and fetch store what JSON keeps, and the loading node gets the same as its peer', async () => {
  const nodes = await startCluster(2);
  const [a, b] = nodes.map((node) => node.cache('accounts', { json: true }));
  a.set('set', { owner: new Account(1) });
  const loaded = await a.fetch('loaded', async () => new Account(2));
  await nodes[0].flush();
  expect([loaded, b.get('loaded')]).toStrictEqual([stored(2), stored(2)]);
  expect([a.get('set'), b.get('set')]).toStrictEqual([{ owner: stored(1) }, { owner: stored(1) }]);
  expect(Object.isFrozen(loaded)).toBe(true);
});

test("a loader's undefined is still not cached, and its null is", async () => {
  const cache = openNode().cache('accounts', { json: true });
  expect([await cache.fetch('a', () => undefined), await cache.fetch('b', () => null)]).toEqual([undefined, null]);
  expect([...cache.keys()]).toEqual(['b']);
});

const cycle = {};
cycle.self = cycle;
test.each([
  ['a cycle', cycle, 'a cycle'],
  ['a bigint', { total: 1n }, 'a bigint'],
  ['a toJSON that throws', { toJSON: () => JSON.parse('{') }, 'toJSON'],
  ['a toJSON that gives nothing', { toJSON() {} }, 'keeps nothing'],
  ['a function', () => {}, 'keeps nothing'],
])('%s is refused, and the row stays', async (_, value, reason) => {
  const cache = openNode().cache('accounts', { json: true }).set('a', 1);
  expect(refusal(() => cache.set('a', value))).toMatchObject(saying('INVALID_VALUE', reason));
  await expect(cache.fetch('b', () => value)).rejects.toMatchObject(saying('INVALID_VALUE', 'accounts["b"]'));
  expect([...cache]).toEqual([['a', 1]]);
});

test('without the option, a cache names it beside the cause', async () => {
  const node = openNode();
  const cache = node.cache('accounts');
  const error = refusal(() => cache.set('a', { owner: new Account(1) }));
  expect(error).toMatchObject(saying('INVALID_VALUE', 'accounts["a"].owner: it is an instance of Account'));
  expect(error.message).toContain('{ json: true }');
  await expect(cache.fetch('a', () => new Account(1))).rejects.toMatchObject(saying('INVALID_VALUE', '{ json: true }'));
  expect(refusal(() => cache.set('a', undefined)).message).not.toContain('json');
  expect(refusal(() => node.cache('accounts', { json: true }))).toMatchObject(saying('INVALID_OPTION', 'another json'));
  expect(refusal(() => node.cache('other', { json: 'yes' }))).toMatchObject(saying('INVALID_OPTION', 'json must be'));
});
