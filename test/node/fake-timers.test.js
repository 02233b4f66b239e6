import { join } from 'node:path';
import { promisify } from 'node:util';
import { SessionStore } from 'tablemesh/express-session';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openNode, SECRET, scratchFolder } from '../support/nodes.js';

function fakeTimers(options) {
  vi.useFakeTimers(options);
  onTestFinished(() => vi.useRealTimers());
}

test('a fake date is stored, even after its timers are gone, and no other subclass of Date is', () => {
  fakeTimers({ now: 1000 });
  const table = openNode().table('t');
  const at = new Date();
  table.set('during', { at });
  expect(() => table.set('k', new (class Birthday extends Date {})())).toThrow('an instance of Birthday');
  vi.useRealTimers();
  table.set('after', { at });
  expect(['during', 'after'].map((key) => table.get(key).at.getTime())).toEqual([1000, 1000]);
});

test.each([[[]], [['at']]])('a date in a pattern matches by its time, fake or real, with the indexes %j', (indexes) => {
  const table = openNode().table('t', { indexes });
  const real = new Date(1000);
  table
    .set('k', { at: real, visits: [real] })
    .set('later', { at: new Date(2000) })
    .set('number', { at: 1000 });
  const counts = (at) => [table.count({ at }), table.count({ visits: [at] })];
  fakeTimers({ now: 1000 });
  const fake = new Date();
  expect([real, fake].flatMap(counts)).toEqual([1, 1, 1, 1]);
  vi.useRealTimers();
  expect([real, fake].flatMap(counts)).toEqual([1, 1, 1, 1]);
});

test.each([
  ['the past', new Date('2001-01-01')],
  ['the future', new Date('2101-01-01')],
])("a lone node's TTLs follow a fake clock in %s", async (_, now) => {
  fakeTimers({ now });
  const table = openNode().table('t');
  const changes = [];
  table.watch((change) => changes.push(change.type));
  table.set('k', 1, { ttlMs: 60_000 });
  await vi.advanceTimersByTimeAsync(59_999);
  expect(table.get('k')).toBe(1);
  await vi.advanceTimersByTimeAsync(1000);
  expect(changes).toEqual(['set', 'expire']);
});

test('calls that wait for no time end while the timers stand still', async () => {
  fakeTimers();
  const node = openNode({ dataDir: scratchFolder() });
  const table = node.table('t');
  for (let key = 0; key < 5000; key++) table.set(key, key);
  await node.flush({ disk: true });
  const dump = join(scratchFolder(), 'dump');
  await node.dump(dump);
  table.clear();
  await node.restore(dump);
  expect(table.size).toBe(5000);
  const store = new SessionStore({ node });
  await store.set('id', { cookie: { originalMaxAge: null }, user: 'ann' });
  expect(await promisify(store.get).call(store, 'id')).toMatchObject({ user: 'ann' });
  await node.close();
});

test('two nodes link, replicate and close while the timers stand still', async () => {
  fakeTimers();
  const a = openNode({ secret: SECRET, listen: '127.0.0.1:0' });
  await a.ready();
  const b = openNode({ secret: SECRET, peers: [a.address] });
  await b.ready();
  a.table('t').set('k', new Date());
  await a.flush();
  expect(b.table('t').get('k')).toEqual(new Date());
  await Promise.all([a.close(), b.close()]);
});
