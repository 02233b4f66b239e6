import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { SessionStore } from 'tablemesh/koa-session';
import { expect, test } from 'vitest';
import { compactAfter } from '../disk/files.js';
import { eventually, openNode, scratchFolder } from '../support/nodes.js';
import { startMember } from './release/members.js';

test('the release reads a dump that holds logouts, and a folder whose log names the size of the one before', async () => {
  const [dataDir, dump] = [scratchFolder(), join(scratchFolder(), 'all.tmd')];
  compactAfter(10_000);
  const node = openNode({ dataDir });
  const sessions = new SessionStore({ node });
  for (const id of ['out', 'in']) await sessions.set(id, { user: id }, 3_600_000);
  await sessions.destroy('out');
  node.table('filler').set('k', 'x'.repeat(20_000));
  await eventually(() => expect(readdirSync(dataDir)).toContain('snapshot-00000002'));
  await node.dump(dump);
  await node.close();

  const restored = await startMember('released');
  expect(await restored.run(({ node }, path) => node.restore(path), dump)).toMatchObject({ restored: 2, skipped: 0 });
  for (const member of [restored, await startMember('released', { dataDir })]) {
    const held = await member.run(async ({ node, load }) => {
      const store = new (await load('./koa-session')).SessionStore({ node });
      return Promise.all(['out', 'in'].map((id) => store.get(id)));
    });
    expect(held).toEqual([undefined, { user: 'in' }]);
  }
});
