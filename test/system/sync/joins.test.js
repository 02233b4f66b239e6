import { expect, test } from 'vitest';
import { startCluster } from '../../support/nodes.js';

test('100,000 rows in one loop on each of three nodes make 300,000 on each', { timeout: 300_000 }, async () => {
  const nodes = await startCluster(3);
  for (const [index, node] of nodes.entries()) {
    const table = node.table('rows');
    for (let row = 0; row < 100_000; row++) table.set(index * 100_000 + row, row);
  }
  await Promise.all(nodes.map((node) => node.flush({ timeoutMs: 250_000 })));
  expect(nodes.map((node) => node.table('rows').size)).toEqual([300_000, 300_000, 300_000]);
});
