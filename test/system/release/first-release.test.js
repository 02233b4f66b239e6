import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { startNetwork } from '../../support/network.js';
import { openNode, SECRET, scratchFolder } from '../../support/nodes.js';
import { startMember } from './members.js';

const YEAR = 365 * 86_400_000;
const rowsOf = (node) => Object.fromEntries(node.table('t'));

/** The folders of two nodes of 0.1.0, which cleared `t` after a visit from a third whose clock was that far ahead. */
async function visitedFolders(aheadMs) {
  const folders = [scratchFolder(), scratchFolder()];
  const a = await startMember('0.1.0', { dataDir: folders[0] });
  const b = await startMember('0.1.0', { dataDir: folders[1], peers: [a.address] });
  const visitor = await startMember('0.1.0', { peers: [a.address] });
  await visitor.run(async ({ node }, aheadMs) => {
    const { now } = Date;
    Date.now = () => now() + aheadMs;
    node.table('unrelated').set('k', 1);
    await node.close();
  }, aheadMs);
  await a.run(async ({ node }) => {
    node.table('t').clear();
    node.table('t').set('kept', 1, { ttlMs: 600_000 });
    node.table('t').set('overwritten', 'released');
    await node.flush();
  });

  // The fault is in these files: 0.1.0 itself loses a later write to them.
  const joined = await startMember('0.1.0');
  await joined.run(
    async ({ load }, options) => {
      const node = (await load('.')).createNode(options);
      node.table('t').set('lost', 1);
      await node.close();
    },
    { secret: SECRET, peers: [a.address] },
  );
  expect(await a.run(({ node }) => [node.table('unrelated').has('k'), node.table('t').has('lost')])).toEqual([
    true,
    false,
  ]);
  for (const member of [a, b]) await member.run(({ node }) => node.close());
  return folders;
}

test.each([5, 1000])('files that 0.1.0 wrote with stamps %i years ahead lose no later write', async (years) => {
  const folders = await visitedFolders(years * YEAR);
  const expected = { kept: 1, overwritten: 'released' };
  // The second round opens what the present code made of them.
  for (const round of [1, 2]) {
    const { nodes, cut, heal } = await startNetwork(2, (index) => ({ dataDir: folders[index] }));
    const [a, b] = nodes;
    expect(nodes.map(rowsOf)).toEqual([expected, expected]);

    await sleep(300);
    const joiner = openNode({ secret: SECRET, peers: [a.address] });
    for (const key of ['before ready', 'overwritten']) joiner.table('t').set(key, round);
    await joiner.flush();
    await joiner.close();

    cut(a);
    for (const [key, first, second] of [
      ['x', a, b],
      ['y', b, a],
    ]) {
      for (let count = 0; count < 10; count++) first.table('t').set(key, 'older');
      await sleep(300);
      second.table('t').set(key, round);
    }
    await heal();
    await Promise.all(nodes.map((node) => node.catchUp()));

    Object.assign(expected, { 'before ready': round, overwritten: round, x: round, y: round });
    expect(nodes.map(rowsOf)).toEqual([expected, expected]);
    expect(a.table('t').expiresAt('kept')).toBeLessThan(Date.now() + 600_000);
    expect(nodes.flatMap((node) => node.health().problems)).toEqual([]);
    for (const node of nodes) await node.close();
  }
});

test('a node of 0.1.0 is refused by name, and neither side takes a row of the other', async () => {
  const old = await startMember('0.1.0');
  await old.run(({ node }) => void node.table('t').set('old', 1));
  const node = openNode({ secret: SECRET, peers: [old.address] });
  node.table('t').set('new', 1);
  await expect(node.ready()).rejects.toMatchObject({
    code: 'PROTOCOL_MISMATCH',
    message: expect.stringContaining('runs tablemesh 0.1.0'),
  });
  expect(await old.run(({ node }) => [...node.table('t').keys()])).toEqual(['old']);
});
