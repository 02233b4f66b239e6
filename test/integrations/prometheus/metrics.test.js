import { readFileSync } from 'node:fs';
import { AggregatorRegistry, Registry, register } from 'prom-client';
import { Atomic } from 'tablemesh/atomic';
import { registerMetrics } from 'tablemesh/prometheus';
import { expect, test, vi } from 'vitest';
import { startNetwork } from '../../support/network.js';
import { eventually, openNode, scratchFolder, startCluster } from '../../support/nodes.js';

/** The samples of one scrape, by their names and labels as the text has them. */
async function scrape(registry) {
  const lines = (await registry.metrics()).split('\n').filter((line) => line && !line.startsWith('#'));
  return Object.fromEntries(lines.map((line) => [line.replace(/ \S+$/, ''), Number(line.split(' ').at(-1))]));
}

function measured(node, options) {
  const registry = new Registry();
  registerMetrics(node, registry, options);
  return registry;
}

test('a scrape gives the rows, bytes, writes and cache use of that moment', async () => {
  const node = openNode();
  const registry = measured(node);
  const users = node.table('users').set('ann', 'text').set('bob', 1);
  const pages = node.cache('pages', { max: 1 }).set('a', 1).set('b', 2);
  for (const key of ['a', 'b', 'b']) pages.get(key);
  await scrape(registry);
  users.delete('bob');
  expect(await scrape(registry)).toMatchObject({
    'tablemesh_rows{table="users",type="table"}': 1,
    'tablemesh_bytes{table="users",type="table"}': users.info().bytes,
    'tablemesh_writes_total{table="users",type="table"}': 3,
    'tablemesh_cache_hits_total{table="pages"}': 2,
    'tablemesh_cache_misses_total{table="pages"}': 1,
    'tablemesh_cache_evictions_total{table="pages"}': 1,
    'tablemesh_health{status="ok"}': 1,
  });
  expect(await registry.metrics()).toMatch(/TYPE tablemesh_rows gauge.*TYPE tablemesh_writes_total counter/s);
});

test('peers, conflicts, syncs and problems show, and what is gone leaves no series', async () => {
  const [a, b] = await startCluster(2, { expectedNodes: 2 });
  const [ofA, ofB] = [measured(a), measured(b)];
  a.table('t').set('k', 1);
  b.table('t').set('k', 2);
  await Promise.all([a.flush(), b.flush()]);
  const [one, other] = [await scrape(ofA), await scrape(ofB)];
  const conflicts = 'tablemesh_conflicts_total{table="t",type="table"}';
  expect(one[conflicts] + other[conflicts]).toBe(1);
  expect(one).toMatchObject({ 'tablemesh_peer_lag_seconds{peer="b"}': 0, 'tablemesh_peer_queued_bytes{peer="b"}': 0 });
  expect(one['tablemesh_peer_sent_bytes_total{peer="b"}']).toBeGreaterThan(0);
  expect(other.tablemesh_syncs_total).toBeGreaterThan(0);
  expect(other.tablemesh_sync_seconds_total).toBeGreaterThan(0);

  await a.drop('t');
  await b.close();
  await eventually(async () =>
    expect(await scrape(ofA)).toMatchObject({
      'tablemesh_members{status="offline"}': 1,
      'tablemesh_health{status="degraded"}': 1,
      'tablemesh_problems{kind="peers"}': 1,
    }),
  );
  expect(Object.keys(await scrape(ofA)).filter((name) => /peer="|table="|snapshot/.test(name))).toEqual([]);
  expect(ofB.getMetricsAsArray()).toEqual([]);
});

test('the group shows once it is needed: its leader, voters and learners, and in a split who is missing', async () => {
  const network = await startNetwork(4, (at) => ({ dataDir: at < 3 ? scratchFolder() : undefined, downAfterMs: 1000 }));
  const [a] = network.nodes;
  const registry = measured(a);
  const shown = async () =>
    Object.fromEntries(
      Object.entries(await scrape(registry)).flatMap(([name, value]) =>
        name.startsWith('tablemesh_consensus_') ? [[name.slice('tablemesh_consensus_'.length), value]] : [],
      ),
    );
  expect(await shown()).toEqual({});

  await new Atomic(a).lock('report', () => {});
  const members = {
    'voters{member="a"}': 1,
    'voters{member="b"}': 1,
    'voters{member="c"}': 1,
    'learners{member="d"}': 1,
  };
  await eventually(async () =>
    expect(await shown()).toEqual({ has_leader: 1, 'leader{member="a"}': 1, may_fail: 1, ...members }),
  );

  network.cut(network.nodes.slice(1, 3));
  const missing = { 'missing{member="b"}': 1, 'missing{member="c"}': 1 };
  await eventually(async () => expect(await shown()).toEqual({ has_leader: 0, may_fail: 0, ...members, ...missing }));
});

test('a node with a dataDir shows its snapshots', async () => {
  const node = openNode({ dataDir: scratchFolder() });
  const registry = measured(node);
  for (let row = 0; row < 10; row++) node.table('t').set(row, Buffer.alloc(1024 * 1024));
  await eventually(async () => expect((await scrape(registry)).tablemesh_snapshots_total).toBeGreaterThan(0));
  const samples = await scrape(registry);
  expect(samples.tablemesh_snapshot_seconds_total).toBe(node.stats().disk.snapshots.totalMs / 1000);
  expect(samples.tablemesh_snapshot_bytes).toBeGreaterThan(8 * 1024 * 1024);
});

test('the node is read once for a scrape, and never for a write', async () => {
  const node = openNode();
  const stats = vi.spyOn(node, 'stats');
  const registry = measured(node);
  node.table('t').set('a', 1).get('a');
  expect(stats).toHaveBeenCalledTimes(0);
  await registry.metrics();
  expect(stats).toHaveBeenCalledTimes(1);
});

test("a table's name cannot break the page", async () => {
  const node = openNode();
  node.table('a"\n\\').set('k', 1);
  expect(await scrape(measured(node))).toMatchObject({ 'tablemesh_rows{table="a\\"\\n\\\\",type="table"}': 1 });
});

test('it takes the global registry by default, and an OpenMetrics one, and can be removed from each', async () => {
  const open = new Registry(Registry.OPENMETRICS_CONTENT_TYPE);
  for (const [given, registry] of [
    [undefined, register],
    [open, open],
  ]) {
    const remove = registerMetrics(openNode(), given);
    await scrape(registry);
    expect(await scrape(registry)).toMatchObject({ tablemesh_syncs_total: 0 });
    remove();
    expect(registry.getMetricsAsArray()).toEqual([]);
  }
});

test('a second node in a registry needs a prefix, and bad arguments are named', async () => {
  const node = openNode();
  const registry = measured(openNode());
  expect(() => registerMetrics(node, registry)).toThrow(/has tablemesh_health already.*prefix/);
  expect(() => registerMetrics({}, registry)).toThrow(/node must be/);
  expect(() => registerMetrics(node, {})).toThrow(/the registry must be/);
  expect(() => registerMetrics(node, registry, { prefix: 'a-b' })).toThrow(/prefix must be/);
  registerMetrics(node, registry, { prefix: 'second_' });
  expect(await scrape(registry)).toMatchObject({ 'second_health{status="ok"}': 1, 'tablemesh_health{status="ok"}': 1 });
});

test('the manual lists every metric, and no other', () => {
  const manual = readFileSync(new URL('../../../docs/reference/metrics.md', import.meta.url), 'utf8');
  const listed = Array.from(manual.matchAll(/^\| `(tablemesh_\w+)`/gm), ([, name]) => name);
  expect(listed).toEqual(
    measured(openNode())
      .getMetricsAsArray()
      .map(({ name }) => name),
  );
});

test('the workers of node:cluster count each row once, and one that is unwell shows', async () => {
  const nodes = await startCluster(2, (at) => ({ expectedNodes: 2 + at }));
  for (const node of nodes) node.table('users').set(node.name, 1);
  await Promise.all(nodes.map((node) => node.flush()));
  const workers = await Promise.all(nodes.map((node) => measured(node).getMetricsAsJSON()));
  expect(await scrape(AggregatorRegistry.aggregate(workers))).toMatchObject({
    'tablemesh_rows{table="users",type="table"}': 2,
    'tablemesh_writes_total{table="users",type="table"}': 2,
    'tablemesh_members{status="online"}': 2,
    'tablemesh_health{status="ok"}': 0,
  });
});
