import { expect, test, vi } from 'vitest';
import { refusal, saying } from '../../codec/refusals.js';
import { stopClock } from '../../support/cache-nodes.js';
import { openNode, startCluster } from '../../support/nodes.js';

const ann = { email: 'ann', logins: 0, tags: [] };
const openUsers = (node = openNode()) => node.table('users', { key: 'email', indexes: ['logins'] }).set('ann', ann);

test.each([undefined, null, 7, { email: 'bob' }])('the copy is stored though the function returns %j', (result) => {
  const users = openUsers();
  const before = users.get('ann');
  let kept;
  const after = users.edit('ann', (draft) => {
    draft.logins++;
    draft.tags.push('new');
    kept = draft;
    return result;
  });
  kept.logins = 99;
  const expected = { email: 'ann', logins: 1, tags: ['new'] };
  expect([before, after, users.toArray(), users.match({ logins: 1 })]).toEqual([ann, expected, [expected], [expected]]);
  expect(Object.isFrozen(after.tags)).toBe(true);
});

test("an edit reaches a peer's watcher, with the deadline that the row had", async () => {
  const pass = stopClock();
  const [a, b] = await startCluster(2);
  const users = a.table('users', { ttlMs: 5000 }).set('ann', ann, { ttlMs: 1000 });
  users.set('bob', ann, { ttlMs: Infinity });
  await a.flush();
  const deadline = users.expiresAt('ann');
  const seen = [];
  b.table('users').watch(({ key, value }) => seen.push([key, value.logins]));
  pass(500);
  for (const key of ['ann', 'bob']) users.edit(key, (draft) => draft.logins++);
  await a.flush();
  expect(Object.fromEntries(seen)).toEqual({ ann: 1, bob: 1 });
  expect([b.table('users').expiresAt('ann'), b.table('users').expiresAt('bob')]).toEqual([deadline, undefined]);
});

test('no row is created, where there was none or it went during the edit', () => {
  const pass = stopClock();
  const users = openUsers().set('cy', { email: 'cy' }, { ttlMs: 10 });
  const change = vi.fn();
  expect(users.edit('bob', change)).toBeUndefined();
  expect(users.edit('ann', () => users.delete('ann'))).toBeUndefined();
  expect(users.edit('cy', () => pass(10))).toBeUndefined();
  expect([change.mock.calls, users.toArray()]).toEqual([[], []]);
});

test('arrays, maps and dates are changed in place too', () => {
  const table = openNode().table('rows').set('list', []).set('map', new Map()).set('date', new Date(0));
  table.edit('list', (list) => list.push(1));
  table.edit('map', (map) => map.set('a', 1));
  table.edit('date', (date) => date.setTime(5));
  expect(table.toArray()).toEqual([[1], new Map([['a', 1]]), new Date(5)]);
});

test.each([
  ['is async', async (draft) => draft.logins++, 'INVALID_OPTION', 'async'],
  ['returns a promise', (draft) => Promise.resolve(draft.logins++), 'INVALID_OPTION', 'promise'],
  ['is no function', { logins: 1 }, 'INVALID_OPTION', 'must be a function'],
  ['changes the key field', (draft) => Object.assign(draft, { email: 'bob' }), 'INVALID_KEY', 'email'],
  ['adds a function', (draft) => draft.tags.push(() => {}), 'INVALID_VALUE', 'users["ann"].tags[0]'],
])('a change that %s is refused, and the row stays', (_, change, code, text) => {
  const users = openUsers();
  expect(refusal(() => users.edit('ann', change))).toMatchObject(saying(code, text));
  expect(users.toArray()).toEqual([ann]);
});

test('an async function is refused even where there is no row', () => {
  expect(refusal(() => openUsers().edit('bob', async () => {}))).toMatchObject(saying('INVALID_OPTION', 'async'));
});

test('a change that throws leaves the row', () => {
  const users = openUsers();
  expect(() => users.edit('ann', (draft) => new Array(--draft.logins))).toThrow(RangeError);
  expect(users.get('ann')).toEqual(ann);
});

test.each([5, 'text', true, null, 5n])('the row %s is refused, with the call to use', (value) => {
  const table = openNode().table('rows').set('a', value);
  expect(refusal(() => table.edit('a', () => 6))).toMatchObject(saying('INVALID_VALUE', 'Use update or set'));
  expect(table.get('a')).toBe(value);
});

test('a bad key and a closed node are refused', async () => {
  const node = openNode();
  const users = openUsers(node);
  expect(refusal(() => users.edit(undefined, () => {})).code).toBe('INVALID_KEY');
  await node.close();
  expect(refusal(() => users.edit('ann', () => {})).code).toBe('CLOSED');
});
