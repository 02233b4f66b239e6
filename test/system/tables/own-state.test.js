import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { expectRefusal, run } from '../../cli/command.js';
import { rejection, saying } from '../../codec/refusals.js';
import { hold, withAtomics } from '../../coordination/atomic/nodes.js';
import { compactAfter } from '../../disk/files.js';
import { eventually, scratchFolder, startCluster } from '../../support/nodes.js';

const LOCKS = 'tablemesh:live:locks';

/** A lock is held on one of two nodes. */
async function holdLock(options, learners) {
  const [a, b] = await withAtomics(await startCluster(2, options), undefined, learners);
  const { signal } = await hold(a, 'report');
  const expectHeld = async () => {
    const second = await b.atomic.lock('report', () => 'got in', { timeoutMs: 500 }).catch(({ code }) => code);
    expect([second, signal.aborted]).toEqual(['TIMEOUT', false]);
  };
  return { node: a.node, expectHeld };
}

test('dropping every table that is listed leaves a lock with its holder', async () => {
  const { node, expectHeld } = await holdLock();
  node.table('users').set('ann', 1);
  for (const { name } of node.tables()) await node.drop(name);
  await expectHeld();
  expect(node.tables()).toEqual([]);
});

test("no call or command changes the package's own state by its name", async () => {
  const dataDir = scratchFolder();
  compactAfter(10_000);
  const { node, expectHeld } = await holdLock((index) => (index === 0 ? { dataDir } : {}), ['b']);
  expect(await rejection(node.drop(LOCKS))).toMatchObject(saying('REJECTED', 'running nodes'));

  // Unlike a dump, a snapshot holds those tables.
  node.table('filler').set('k', 'x'.repeat(20_000));
  const snapshot = await eventually(() =>
    join(
      dataDir,
      readdirSync(dataDir).find((name) => /^snapshot-\d+$/.test(name)),
    ),
  );
  expect((await rejection(node.restore(snapshot, { tables: [LOCKS], mode: 'replace' }))).code).toBe('REJECTED');
  for (const command of [
    ['set', LOCKS, 'k', '1'],
    ['delete', LOCKS, 'k'],
    ['import', LOCKS, '-', '--mode', 'replace'],
    ['restore', snapshot, '--table', LOCKS, '--mode', 'replace'],
  ])
    expectRefusal(await run(node, command, { input: '{"key":"k","value":1}' }), 1, /running nodes|reserved/);
  await node.restore(snapshot, { mode: 'replace' });
  await expectHeld();
});
