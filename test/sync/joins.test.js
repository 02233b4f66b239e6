import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { outlastAbsences } from '../support/inside.js';
import { eventually, linked, openNode, SECRET, scratchFolder, startCluster, startNode } from '../support/nodes.js';

const rowsOf = (node) => Object.fromEntries(node.table('rows'));

test('an empty node that joins gets every row, and takes none away', async () => {
  const [a, b] = await startCluster(2);
  a.table('rows').set('a', 1);
  b.table('rows').set('b', 2);
  await b.flush();
  const c = await startNode({ peers: [a.address] });
  await Promise.all([a.catchUp(), b.catchUp()]);
  expect([a, b, c].map(rowsOf)).toEqual(Array(3).fill({ a: 1, b: 2 }));
});

test('a node relays a table that it never opened', async () => {
  const [a, b] = await startCluster(2);
  a.table('rows').set('x', 1);
  await a.close();
  expect(rowsOf(await startNode({ peers: [b.address] }))).toEqual({ x: 1 });
});

test('an old disk brings back no row whose tombstone has aged out, and gives what it alone held', async () => {
  const folder = scratchFolder();
  const options = { tombstoneMs: 50 };
  const [a, b] = await startCluster(2, options);
  const c = await startNode({ ...options, peers: [a.address], dataDir: join(folder, 'c') });
  a.table('rows').set('x', 1);
  a.table('rows').set('kept', 2);
  await a.flush();
  await c.close();
  const alone = openNode({ dataDir: join(folder, 'c') });
  alone.table('rows').set('own', 3);
  await alone.close();
  cpSync(join(folder, 'c'), join(folder, 'older'), { recursive: true });

  outlastAbsences(a, b);
  a.table('rows').delete('x');
  await a.flush();
  await eventually(() => expect([a, b].map((node) => node.stats().tables[0].tombstones)).toEqual([0, 0]));
  // The second time, every node has long forgotten that there was anything to delete.
  for (const name of ['c', 'older']) {
    const back = openNode({ ...options, secret: SECRET, peers: [a.address], dataDir: join(folder, name) });
    expect(back.table('rows').has('x')).toBe(true);
    await back.ready();
    await linked(a, b, back);
    await Promise.all([a.catchUp(), b.catchUp()]);
    expect([a, b, back].map(rowsOf)).toEqual(Array(3).fill({ kept: 2, own: 3 }));
    await back.close();
  }
});
