import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { openProcess } from '../../cluster/started-process.js';
import { eventually, scratchFolder } from '../../support/nodes.js';

const residentOf = (pid) => 1024 * Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]);

test.each([
  ['deleted', 300_000, 1000],
  ['expired', 300_000, 1000],
  ['cleared', 10_000, 50_000],
  ['cleared while a watcher listens', 10_000, 50_000],
])(
  'the system gets back the memory of rows that are %s, after a dump too',
  { timeout: 180_000 },
  async (how, count, bytes) => {
    const child = await openProcess().start({});
    const pid = await child.run(() => process.pid);
    const empty = residentOf(pid);
    const fill = async ({ node }, count, bytes, path) => {
      for (let key = 0; key < count; key++) node.table('rows').set(key, String(key).padEnd(bytes));
      await node.dump(path);
    };
    await child.run(fill, count, bytes, join(scratchFolder(), 'dump'));
    const full = residentOf(pid);
    const remove = ({ node }, how, count) => {
      const table = node.table('rows');
      if (how.includes('watcher')) table.watch(() => {});
      if (how.startsWith('cleared')) return table.clear();
      for (let key = 0; key < count; key++)
        if (key % 100 > 0) how === 'deleted' ? table.delete(key) : table.touch(key, 1);
    };
    await child.run(remove, how, count);
    expect(full - empty).toBeGreaterThan(count * bytes);
    await eventually(() => expect(residentOf(pid) - empty).toBeLessThan((full - empty) / 3), 90_000);
    const wrong = ({ node }, bytes) =>
      node.table('rows').select((row, key) => row !== String(key).padEnd(bytes)).length;
    expect([await child.run(({ node }) => node.table('rows').size), await child.run(wrong, bytes)]).toEqual([
      how.startsWith('cleared') ? 0 : count / 100,
      0,
    ]);
  },
);
