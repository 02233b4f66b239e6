import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { rejection, saying } from '../codec/refusals.js';
import { startNetwork } from '../support/network.js';
import { eventually, openNode, scratchFolder } from '../support/nodes.js';

function failFolderSyncs(code) {
  const spy = vi.spyOn(fs, 'fsyncSync').mockImplementation(() => {
    throw Object.assign(new Error(code), { code });
  });
  syncBuiltinESMExports();
  onTestFinished(() => {
    spy.mockRestore();
    syncBuiltinESMExports();
  });
}

test.each([
  ['only log', 1, /^log/, 'log-00000001'],
  ['snapshot and log', 10, /^(log|snapshot)/, 'snapshot-00000002'],
])('a folder that has lost its %s does not pass for a new one', async (_, megabytes, lost, named) => {
  const dataDir = scratchFolder();
  const node = openNode({ dataDir });
  for (let key = 0; key < megabytes; key++) node.table('t').set(key, 'x'.repeat(2 ** 20));
  await eventually(() => expect(fs.readdirSync(dataDir)).toContain(named));
  await node.close();
  for (const name of fs.readdirSync(dataDir)) if (lost.test(name)) fs.rmSync(join(dataDir, name));
  expect(await rejection(openNode({ dataDir }).ready())).toMatchObject(saying('CORRUPT_FILE', `${named} is missing`));
});

test.each(['EINVAL', 'ENOTSUP'])("a mount whose folders' fsync gives %s takes a dataDir and a dump", async (code) => {
  failFolderSyncs(code);
  const dataDir = scratchFolder();
  const node = openNode({ dataDir });
  node.table('t').set('k', 1);
  expect((await node.dump(join(dataDir, 'all.dump'))).rows).toBe(1);
  await node.close();
  expect(openNode({ dataDir }).table('t').size).toBe(1);
});

test("a folder's fsync that fails is still an error", async () => {
  failFolderSyncs('EIO');
  expect((await rejection(openNode({ dataDir: scratchFolder() }).ready())).code).toBe('FILE_ERROR');
});

test('a flush to disk that waits while its lone node closes resolves, since the rows are synced', async () => {
  const node = openNode({ dataDir: scratchFolder() });
  node.table('t').set('k', 1);
  expect(await Promise.all([node.flush({ disk: true }), node.close()])).toEqual([{ copies: 1 }, undefined]);
});

test('one that a peer has not answered still rejects', async () => {
  const network = await startNetwork(2, (index) => (index === 0 ? { dataDir: scratchFolder() } : {}));
  const [a] = network.nodes;
  network.slow(2000, a);
  a.table('t').set('k', 1);
  const outcomes = await Promise.all([a.flush({ disk: true }), a.close({ timeoutMs: 1 })].map(rejection));
  expect(outcomes.map(({ code }) => code)).toEqual(['CLOSED', 'TIMEOUT']);
});
