import { expect, test } from 'vitest';
import { startNetwork } from '../support/network.js';
import { eventually } from '../support/nodes.js';

test('a delete and an insert on two sides of a cut both hold after it heals', async () => {
  const { nodes, cut, heal } = await startNetwork(2);
  const [a, b] = nodes.map((node) => node.table('rows'));
  a.set('x', 1);
  await nodes[0].flush();

  cut(nodes[0]);
  a.delete('x');
  b.set('y', 2);
  await eventually(() => expect(nodes[0].isOnline(nodes[1].id)).toBe(false));
  expect([a.has('y'), b.has('x')]).toEqual([false, true]);
  await heal();

  await eventually(() => expect([[...a], [...b]]).toEqual([[['y', 2]], [['y', 2]]]));
});

test('writes travel around a broken link', async () => {
  const { nodes, cut } = await startNetwork(3);
  const [a, , c] = nodes;
  cut(a, c);
  a.table('rows').set('x', 1);

  await eventually(() => expect(c.table('rows').get('x')).toBe(1));
  expect(a.isOnline(c.id)).toBe(false);
});
