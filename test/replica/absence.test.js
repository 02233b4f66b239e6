import { describe, expect, test } from 'vitest';
import { startProcess } from '../cluster/started-process.js';
import { isolate, settled, statsOf } from '../support/cache-nodes.js';
import { outlastAbsences } from '../support/inside.js';
import { startNetwork } from '../support/network.js';
import { eventually, linked, openNode, scratchFolder, startCluster, startNode } from '../support/nodes.js';

const BRIEF = { tombstoneMs: 1 };
const tombstonesOf = (node, table = 't') => statsOf(node, table).tombstones;

/** Once the sweeper has had a turn after every tombstone that exists now came due. */
async function swept(node) {
  const table = node.table('sweeps');
  for (const key of [1, 2]) {
    const expired = new Promise((resolve) => table.watch(({ type }) => type === 'expire' && resolve(), { key }));
    table.set(key, true, { ttlMs: 5 });
    await expired;
  }
}

describe('a delete, while a member with a folder is away,', () => {
  /** The last edit of `k` by a reaches only its disk, and b then deletes `k`. */
  async function deleteOverLoneEdit(options) {
    const dataDir = scratchFolder();
    const b = await startNode({ ...BRIEF, ...options });
    const a = await startNode({ peers: [b.address], dataDir });
    a.table('t').set('k', 'shared');
    await settled(a, b);
    await a.close();
    const alone = openNode({ dataDir });
    alone.table('t').set('k', 'lone');
    await alone.close();
    await eventually(() => expect(b.isOnline(a.id)).toBe(false));
    await swept(b);
    b.table('t').delete('k');
    await swept(b);
    const returns = async (to) => {
      const back = await startNode({ peers: [to.address], dataDir, ...BRIEF });
      await settled(back, to);
      return [back, to].map((node) => node.table('t').get('k'));
    };
    return { b, returns };
  }

  test('beats its unsynced edit after tombstoneMs, and its tombstone leaves once the member is back', async () => {
    const { b, returns } = await deleteOverLoneEdit();
    expect(await returns(b)).toEqual([undefined, undefined]);
    await eventually(() => expect(tombstonesOf(b)).toBe(0));
  });

  test('does so on a node that never met it', async () => {
    const { b, returns } = await deleteOverLoneEdit();
    const heir = await startNode({ peers: [b.address], ...BRIEF });
    await b.close();
    await swept(heir);
    expect(await returns(heir)).toEqual([undefined, undefined]);
  });

  test('does so after a restart', async () => {
    const dataDir = scratchFolder();
    const { b, returns } = await deleteOverLoneEdit({ dataDir });
    await b.close();
    const again = await startNode({ dataDir, ...BRIEF });
    await swept(again);
    expect(await returns(again)).toEqual([undefined, undefined]);
  });

  test('keeps no more than maxTombstones, with no complaint, and none past a week', async () => {
    const { b } = await deleteOverLoneEdit({ maxTombstones: 10 });
    for (let key = 0; key < 30; key++) {
      b.table('t').delete(key);
      if (key % 10 === 9) await swept(b);
    }
    expect(tombstonesOf(b)).toBe(10);
    outlastAbsences(b);
    await eventually(() => expect(tombstonesOf(b)).toBe(0));
  });
});

test.each([
  ['said goodbye', (child) => child.run(({ node }) => node.close())],
  ['was killed on this host', (child) => child.kill()],
])('a run with no folder that %s keeps no tombstone from leaving', async (_, end) => {
  const a = await startNode(BRIEF);
  const child = await startProcess({ peers: [a.address] });
  await end(child);
  await eventually(() => expect(a.isOnline(child.id)).toBe(false));
  a.table('t').delete('k');
  expect(tombstonesOf(a)).toBe(1);
  await eventually(() => expect(tombstonesOf(a)).toBe(0));
});

describe.each(['table', 'cache'])('in a %s, a row that expired in a partition', (type) => {
  test.each([
    ['alone', () => {}],
    ['after a delete', (rows) => rows.delete('k')],
  ])("beats the far side's older write, %s", async (_, before) => {
    const network = await startNetwork(3, BRIEF);
    const [a, b, c] = network.nodes;
    await isolate(network, a);
    a[type]('t').set('k', 'older');
    await swept(b);
    before(b[type]('t'));
    b[type]('t').set('k', 'brief', { ttlMs: 100 });
    await eventually(() => expect(statsOf(b, 't').expired).toBe(1));
    await swept(c);
    await network.heal();
    await settled(a, b, c);
    expect(network.nodes.map((node) => node[type]('t').get('k'))).toEqual([undefined, undefined, undefined]);
  });
});

test('so it does if the partition has yet to be noticed', async () => {
  const patient = { downAfterMs: 600_000, heartbeatMs: 1000 };
  const network = await startNetwork(2, patient);
  const [a, b] = network.nodes;
  network.slow(3000, a);
  a.table('t').set('k', 'older');
  await swept(b);
  b.table('t').set('k', 'brief', { ttlMs: 100 });
  const seen = [];
  b.table('t').watch(({ type }) => seen.push(type));
  await eventually(() => expect(seen).toEqual(['expire']));
  network.slow(0, a);
  await settled(a, b);
  expect([seen, ...network.nodes.map((node) => node.table('t').has('k'))]).toEqual([['expire'], false, false]);
});

test('rows that only expire leave no tombstone while every member is in touch', async () => {
  const nodes = await startCluster(3);
  await linked(...nodes);
  for (let key = 0; key < 5000; key++) nodes[0].table('t').set(key, key, { ttlMs: 50 });
  await settled(...nodes);
  await eventually(() =>
    expect(nodes.map((node) => [statsOf(node, 't').rows, statsOf(node, 't').bytes, tombstonesOf(node)])).toEqual(
      Array(3).fill([0, 0, 0]),
    ),
  );
});
