import { expect, test } from 'vitest';
import { eventually, startCluster, startNode } from '../support/nodes.js';

test('health() names a table that two nodes open with different keys, until they agree', async () => {
  const [a, b] = await startCluster(2);
  a.table('users', { key: 'id' });
  b.table('users', { key: 'email' });
  const c = await startNode({ name: 'c', peers: [a.address] });
  c.table('users');
  await eventually(() => {
    expect(a.health().problems).toEqual([
      expect.stringMatching(/^type: users has the key "id" here, and "email" on b\./),
    ]);
    expect(b.health().problems).toEqual([
      expect.stringMatching(/^type: users has the key "email" here, and "id" on a\./),
    ]);
  });
  expect(c.health().status).toBe('ok');

  await b.drop('users');
  b.table('users', { key: 'id' });
  a.table('users').insert({ id: 1 });
  await Promise.all([a.flush(), b.flush()]);
  await eventually(() => expect([a, b].map((node) => node.health().status)).toEqual(['ok', 'ok']));
});

test('a joiner hears of the keys that were given before it came', async () => {
  const a = await startNode();
  a.table('pairs', { key: 0 });
  const b = await startNode({ peers: [a.address] });
  b.table('pairs', { key: '0' });
  await eventually(() => expect(b.health().problems).toEqual([expect.stringContaining('the key "0" here, and 0 on')]));
});
