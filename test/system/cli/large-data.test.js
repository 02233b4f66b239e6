import { statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { fill, runJson } from '../../cli/command.js';
import { changesOf } from '../../disk/changes.js';
import { openNode, scratchFolder, startNode } from '../../support/nodes.js';

test("the command's dumps and the library's are one format, whatever the size of a row", async () => {
  const file = join(scratchFolder(), 'rows.tmd');
  const node = await startNode();
  const large = Buffer.alloc(16 * 1024 * 1024 - 5, 7);
  fill(node, 'many', 5000).set('large', large);
  node.table('other').set('a', 1);
  await runJson(node, ['dump', file, '--table', 'many']);
  expect(statSync(file).mode & 0o077).toBe(0);
  const local = openNode();
  expect(await local.restore(file)).toEqual({
    restored: 5001,
    skipped: 0,
    expired: 0,
    deleted: 0,
    leftOut: [],
    tables: [changesOf('many', { added: 5001 })],
  });

  await local.dump(file);
  const other = await startNode();
  await runJson(other, ['restore', file]);
  expect(other.tables()).toEqual([{ name: 'many', type: 'table', size: 5001 }]);
  expect(other.table('many').get('large').equals(large)).toBe(true);
});

test('import and export stream more than their heap holds', { timeout: 120_000 }, async () => {
  const node = await startNode();
  const nodeFlags = ['--max-old-space-size=24'];
  const input = Array.from({ length: 4000 }, (_, id) => `{"id":${id},"text":"${'x'.repeat(8000)}"}\n`).join('');
  expect(await runJson(node, ['import', 't', '-', '--key', 'id'], { input, nodeFlags })).toMatchObject([
    { imported: 4000 },
  ]);
  expect(await runJson(node, ['export', 't'], { nodeFlags })).toHaveLength(4000);
});
