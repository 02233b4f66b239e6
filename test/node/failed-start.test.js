import { expect, test } from 'vitest';
import { openNode, scratchFolder } from '../support/nodes.js';

test('a node that could not load its folder neither answers reads nor takes writes', async () => {
  const dataDir = scratchFolder();
  await openNode({ dataDir }).ready();

  const node = openNode({ dataDir });
  const users = node.table('users');

  expect(() => users.set('ann', 1)).toThrow(/could not start/);
  expect(() => users.get('ann')).toThrow(/could not start/);
  await expect(node.ready()).rejects.toMatchObject({ code: 'DATA_DIR_LOCKED' });
});

test('a node that could not load its folder gives it up at once', async () => {
  const dataDir = scratchFolder();
  await openNode({ dataDir }).close();

  await expect(openNode({ dataDir, cluster: 'other' }).ready()).rejects.toMatchObject({ code: 'WRONG_CLUSTER' });

  await expect(openNode({ dataDir }).ready()).resolves.toBeUndefined();
});
