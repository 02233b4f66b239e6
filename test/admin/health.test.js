import { expect, test } from 'vitest';
import { setSkew, startProcess } from '../cluster/started-process.js';
import { startNetwork } from '../support/network.js';
import { eventually, startCluster, startNode } from '../support/nodes.js';

const OK = { status: 'ok', problems: [] };
const QUICK = { heartbeatMs: 50, downAfterMs: 600_000 };

function becomes(node, ...problems) {
  const health =
    problems.length > 0 ? { status: 'degraded', problems: problems.map((one) => expect.stringMatching(one)) } : OK;
  return eventually(() => expect(node.health()).toEqual(health));
}

test('a node that is lost, and a cluster that is short of expectedNodes, are named until they mend', async () => {
  const { nodes, cut, heal } = await startNetwork(2, { expectedNodes: 2 });
  expect(nodes[0].health()).toEqual(OK);
  cut(nodes[1]);
  await becomes(nodes[0], /^peers: offline without a goodbye: b\.$/, /^peers: 1 of 2 expected/);
  await heal();
  await becomes(nodes[0]);
});

test('a clock that is off by more than a few seconds shows, with its direction', async () => {
  const a = await startNode(QUICK);
  const b = await startProcess({ name: 'b', peers: [a.address], ...QUICK }, 60_000);
  await becomes(a, /^skew: the clock of b is (59|60) s ahead/);
  expect(a.stats().peers[0].skewMs).toBeGreaterThan(58_000);
  await setSkew(b, -60_000);
  await becomes(a, /^skew: the clock of b is 6[01] s behind/);
  await setSkew(b, 1000);
  await becomes(a);
});

test('a peer that lacks a write for five seconds lags, until it has it', async () => {
  const a = await startNode(QUICK);
  const b = await startProcess({ name: 'b', peers: [a.address], ...QUICK });
  b.signal('SIGSTOP');
  a.table('rows').set('x', 1);
  await becomes(a, /^lag: b is \d+ ms behind/);
  expect(a.stats().peers[0].lagMs).toBeGreaterThan(5000);
  b.signal('SIGCONT');
  await becomes(a);
  expect(a.stats().peers[0].lagMs).toBe(0);
});

test('a table at its tombstone cap shows', async () => {
  const node = await startNode({ maxTombstones: 10 });
  for (let key = 0; key < 50; key++) node.table('rows').delete(key);
  await becomes(node, /^tombstones: rows is at maxTombstones/);
  await eventually(() => expect(node.stats().tables[0].tombstones).toBeLessThanOrEqual(10));
});

test('two types under one name show, and neither loses a row', async () => {
  const { nodes, cut, heal } = await startNetwork(2);
  cut(nodes[0]);
  const [table, counters] = [nodes[0].table('hits'), nodes[1].counters('hits')];
  table.set('x', 1);
  counters.add('y', 2);
  await heal();
  for (const node of nodes) await becomes(node, /^type: hits is held both as/);
  expect([table.get('x'), counters.get('y')]).toEqual([1, 2]);
});

test('stats count the rows, writes and bytes of each table and peer', async () => {
  const [a, b] = await startCluster(2);
  for (const key of ['x', 'y', 'z']) a.table('rows').set(key, 'v'.repeat(1000));
  a.table('rows').delete('z');
  await a.flush();

  const table = { name: 'rows', type: 'table', rows: 2, tombstones: 1, bytes: expect.closeTo(2000, -2) };
  expect([a.stats().tables, b.stats().tables]).toMatchObject([[{ ...table, writes: 4 }], [{ ...table, writes: 0 }]]);
  expect(a.stats().peers).toMatchObject([{ name: 'b', address: b.address, lagMs: 0, queuedBytes: 0 }]);
  expect(Math.min(a.stats().peers[0].bytesSent, b.stats().peers[0].bytesReceived)).toBeGreaterThan(3000);
  expect(b.stats().syncs.count).toBeGreaterThan(0);
});
