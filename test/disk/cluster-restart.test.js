import { cpSync } from 'node:fs';
import { expect, test } from 'vitest';
import { outlastAbsences } from '../support/inside.js';
import { eventually, linked, scratchFolder, startCluster, startNode } from '../support/nodes.js';

/** Each starts without the members that outlived it. */
const IMPATIENT = { joinTimeoutMs: 200 };
const rowsOf = (node) => Object.fromEntries(node.table('t'));

test.each(['abc', 'acb', 'bac', 'bca', 'cab', 'cba'])(
  'a cluster that stopped node by node, writing on, comes back whole in the order %s',
  async (order) => {
    const folder = scratchFolder();
    const [a, b, c] = await startCluster(3, (index) => ({ dataDir: `${folder}/${'abc'[index]}` }));
    a.table('t').set('kept', 'a').set('changed', 'a').set('deleted', 'a');
    a.table('cleared').set('k', 1);
    a.counters('hits').add('k', 1);
    await a.close();
    b.table('t').set('changed', 'b').set('of b', 'b').delete('deleted');
    b.counters('hits').add('k', 10);
    await b.close();
    c.table('t').set('of c', 'c');
    c.table('cleared').clear();
    c.counters('hits').add('k', 100);
    await c.close();

    const nodes = [];
    for (const name of order) {
      const peers = nodes.map(({ address }) => address);
      nodes.push(await startNode({ name, dataDir: `${folder}/${name}`, peers, ...IMPATIENT }));
    }
    await linked(...nodes);
    for (const node of nodes) {
      await node.catchUp();
      expect(rowsOf(node)).toEqual({ kept: 'a', changed: 'b', 'of b': 'b', 'of c': 'c' });
      expect([node.table('cleared').size, node.counters('hits').get('k')]).toEqual([0, 111]);
    }
  },
);

test('an old disk revives no row whose tombstone is gone, though the other node has restarted too', async () => {
  const folder = scratchFolder();
  const options = (name) => ({ name, dataDir: `${folder}/${name}`, tombstoneMs: 1, ...IMPATIENT });
  const [a, b] = await startCluster(2, (index) => options('ab'[index]));
  outlastAbsences(a);
  a.table('t').set('deleted', 1).set('changed', 1);
  await a.flush();
  await b.close();
  const alone = await startNode(options('b'));
  alone.table('t').set('of b', 1);
  await alone.close();
  a.table('t').set('changed', 2).delete('deleted');
  await eventually(() => expect(a.stats().tables).toMatchObject([{ tombstones: 0 }]));
  await a.close();

  const first = await startNode(options('a'));
  const second = await startNode({ ...options('b'), peers: [first.address] });
  await first.catchUp();
  await second.close();
  expect(rowsOf(first)).toEqual({ changed: 2, 'of b': 1 });
  expect(rowsOf(await startNode(options('b')))).toEqual({ changed: 2, 'of b': 1 });
});

test("a write that a peer acknowledged is in that peer's log", async () => {
  const folder = scratchFolder();
  const [a] = await startCluster(2, (index) => (index === 1 ? { dataDir: `${folder}/b` } : {}));
  a.table('t').set('k', 1);
  await a.flush();
  cpSync(`${folder}/b`, `${folder}/as a crash leaves it`, { recursive: true });
  expect(rowsOf(await startNode({ dataDir: `${folder}/as a crash leaves it` }))).toEqual({ k: 1 });
});
