import { copyFileSync, mkdirSync, readdirSync, renameSync, truncateSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect, test } from 'vitest';
import { DumpFolder } from '../../dist/cli/dump-folder.js';
import { openNode, scratchFolder } from '../support/nodes.js';

/** Puts a dump of that day of January 2020 into the folder. */
async function dumped(folder, day, { rows = 1, cluster = 'shop', prefix = cluster } = {}) {
  const node = openNode({ cluster });
  for (let key = 0; key < rows; key++) node.table('t').set(key, key);
  const path = join(folder, `${prefix}-2020-01-${day}T03-00-00.000Z.tmd`);
  await node.dump(path);
  return path;
}

const daysIn = (folder) => readdirSync(folder).map((name) => Number(/-(\d\d)T/.exec(name)[1]));

test('the latest stay, and nothing goes that is not one of its own whole dumps or old drafts', async () => {
  const folder = scratchFolder();
  const old = [await dumped(folder, 12), await dumped(folder, 11)];
  await dumped(folder, 13);
  truncateSync(await dumped(folder, 14), 100);
  await dumped(folder, 10, { cluster: 'shop-eu' });
  await dumped(folder, 10, { prefix: 'shop+users' });
  await dumped(folder, '09', { cluster: 'other', prefix: 'shop' });
  copyFileSync(old[0], old[0].replace('.tmd', '-keep.tmd'));
  writeFileSync(old[0].replace('-12T', '-08T'), 'notes');
  mkdirSync(old[0].replace('-12T', '-07T'));
  const dumps = new DumpFolder(folder, 'shop');
  const drafts = [`${old[1]}.abc.tmp`, `${dumps.nextPath()}.abc.tmp`];
  for (const draft of drafts) writeFileSync(draft, '');
  const made = await dumped(folder, 15);
  const before = readdirSync(folder);
  const removed = await dumps.prune(made, 2);
  expect(removed.toSorted()).toEqual([...old, drafts[0]].sort());
  expect(readdirSync(folder)).toEqual(before.filter((name) => !removed.includes(join(folder, name))));
  expect(dumps.latestAt()).toBe(Date.parse('2020-01-15T03:00Z'));
});

test('empty dumps take the place of none with rows, and do not pile up', async () => {
  const folder = scratchFolder();
  const dumps = new DumpFolder(folder, 'shop');
  for (const day of [11, 12, 13]) await dumped(folder, day);
  for (const day of [14, 15, 16]) await dumps.prune(await dumped(folder, day, { rows: 0 }), 2);
  expect(daysIn(folder)).toEqual([11, 12, 13, 15, 16]);
  await dumps.prune(await dumped(folder, 17), 2);
  expect(daysIn(folder)).toEqual([13, 16, 17]);
});

test('the new dump stays even if the clock was set back', async () => {
  const folder = scratchFolder();
  await dumped(folder, 20);
  await new DumpFolder(folder, 'shop').prune(await dumped(folder, 11), 1);
  expect(daysIn(folder)).toEqual([11]);
});

test('each cluster and choice of tables has names of its own, inside the folder', () => {
  const folder = scratchFolder();
  const series = [['a'], ['A'], ['../a'], ['a+b'], ['a', ['b']], ['a', ['b:c']], ['a', ['b/c']], ['é'.repeat(255)]];
  const paths = series.map(([cluster, tables]) => new DumpFolder(folder, cluster, tables).nextPath());
  expect(new Set(paths.map((path) => path.toLowerCase().replace(/\d{4}-\d\d-\d\dt.*/, ''))).size).toBe(series.length);
  for (const path of paths) expect([join(folder, basename(path)), basename(path).length < 200]).toEqual([path, true]);
});

test('dumps that are dated in the future take no place, and the last one before most rows were lost stays', async () => {
  const folder = scratchFolder();
  const dumps = new DumpFolder(folder, 'shop');
  const future = await dumped(folder, 28);
  renameSync(future, future.replace('shop-2020', 'shop-2999'));
  for (const day of [11, 12]) await dumped(folder, day, { rows: 1000 });
  for (const day of [13, 14, 15]) await dumps.prune(await dumped(folder, day), 2);
  expect(daysIn(folder)).toEqual([12, 14, 15, 28]);
});
