import { readdirSync } from 'node:fs';
import { Worker } from 'node:worker_threads';
import { Atomic } from 'tablemesh/atomic';
import { Config } from 'tablemesh/config';
import { Tasks } from 'tablemesh/tasks';
import { expect, test, vi } from 'vitest';
import { coded, hold, withAtomics } from '../coordination/atomic/nodes.js';
import { freePort, startNetwork } from '../support/network.js';
import { eventually, linked, openNode, SECRET, scratchFolder, startCluster, startNode } from '../support/nodes.js';

const PATIENT = { timeoutMs: 40_000 };
const BRISK = { heartbeatMs: 100, downAfterMs: 1500 };
const groupOf = (node) => node[Symbol.for('tablemesh.host')].group;
const consensusOf = (node) => node.health().consensus;
const settles = (node, expected) => eventually(() => expect(consensusOf(node)).toMatchObject(expected));
const alone = (node) => eventually(() => expect(node.stats().peers).toEqual([]));

test('nodes that use only tables send and store nothing for it, and say nothing of it', async () => {
  const folders = [scratchFolder(), scratchFolder()];
  const a = await startNode({ name: 'a', dataDir: folders[0], peers: [], heartbeatMs: 20 });
  const received = vi.spyOn(groupOf(a), 'receive');
  const b = await startNode({ name: 'b', dataDir: folders[1], peers: [a.address], heartbeatMs: 20 });
  new Tasks(b).replicated('janitor', () => {}, { restart: 'temporary' });
  b.table('rows').set(1, 1);
  await b.flush();
  expect([a.health(), b.health()]).toEqual(Array(2).fill({ status: 'ok', problems: [] }));
  await b.close();
  expect([received.mock.calls, folders.flatMap((folder) => readdirSync(folder)).includes('raft')]).toEqual([[], false]);
});

test('the voters follow the running nodes, those with no Atomic too', async () => {
  const [a, b, c] = await startCluster(3);
  new Atomic(a);
  await settles(c, { leader: 'a', learners: [], mayFail: 1, missing: [] });
  expect(consensusOf(c).voters.sort()).toEqual(['a', 'b', 'c']);
  await a.close();
  await b.close();
  await settles(c, { leader: 'c', voters: ['c'], mayFail: 0 });
  expect([new Tasks(c).lookup('tablemesh:arbiter'), c.health().problems.join()]).toEqual([
    [{ node: 'c' }],
    expect.not.stringContaining('consensus'),
  ]);
});

test.each([
  [undefined, [false, true, false], 1],
  [undefined, [true, true, false, false], 3],
  [3, [false, true, false, false], 3],
])(
  'with expectedNodes %s and the folders %j, %i vote, and every folder does',
  async (expectedNodes, folders, count) => {
    const ports = [];
    for (const _ of folders) ports.push(await freePort());
    const nodes = await startCluster(folders.length, (at) => ({
      expectedNodes,
      heartbeatMs: 100,
      ...(folders[at] && { dataDir: scratchFolder(), listen: `127.0.0.1:${ports[at]}` }),
    }));
    new Atomic(nodes[0]);
    const keepers = nodes.filter((_, at) => folders[at]).map(({ name }) => name);
    await eventually(() => {
      const { voters, learners } = consensusOf(nodes[0]);
      expect([voters.length, learners.length, voters]).toEqual([
        count,
        folders.length - count,
        expect.arrayContaining(keepers),
      ]);
    });
  },
);

test.each([
  [1, 'apps'],
  [2, 'apps'],
  [2, 'script'],
])('%i apps go on after each run of a script with a folder, if the group is founded by the %s', async (size, first) => {
  const apps = await startCluster(size);
  const dataDir = scratchFolder();
  if (first === 'apps') await new Atomic(apps[0]).increment(apps[0].table('runs'), 'others');
  for (const run of [1, 2]) {
    const script = await startNode({ name: 'script', dataDir, peers: [apps[0].address] });
    expect(await new Atomic(script).increment(script.table('runs'), 'script')).toBe(run);
    await eventually(() => expect(consensusOf(apps[0]).voters).toHaveLength(size + 1));
    await script.close();
    expect(await new Atomic(apps[0]).increment(apps[0].table('runs'), 'apps')).toBe(run);
  }
});

test('so they do if the script has run alone before, and outlives the apps that it found', async () => {
  const dataDir = scratchFolder();
  const first = await startNode({ name: 'script', dataDir, peers: [] });
  await new Atomic(first).increment(first.table('runs'), 'script');
  await first.close();
  const old = await startNode({ name: 'old', peers: [] });
  const script = await startNode({ name: 'script', dataDir, peers: [old.address] });
  const app = await startNode({ name: 'app', peers: [script.address] });
  await linked(old, script, app);
  await settles(app, { learners: [], mayFail: 1 });
  await old.close();
  await script.close();
  expect(await new Atomic(app).increment(app.table('runs'), 'script')).toBe(2);
});

test('a node with a folder that ran before the apps is their keeper, in its next run too', async () => {
  const dataDir = scratchFolder();
  const keeper = await startNode({ name: 'keeper', dataDir, peers: [] });
  const app = await startNode({ name: 'app', peers: [keeper.address] });
  const atomic = new Atomic(app);
  await settles(app, { voters: ['keeper'], learners: ['app'] });
  await keeper.close();
  await settles(app, { missing: ['keeper'] });
  const again = await startNode({ name: 'keeper', dataDir, peers: [app.address] });
  expect(await atomic.increment(app.table('runs'), 'app')).toBe(1);
  expect([groupOf(again).self.profile.isKeeper, consensusOf(app).voters]).toEqual([true, ['keeper']]);
});

test('with expectedNodes, a call of the first node waits for the others to start', async () => {
  const a = await startNode({ name: 'a', peers: [], expectedNodes: 3, downAfterMs: 30_000 });
  const counted = new Atomic(a).increment(a.table('runs'), 'a', 1, PATIENT);
  await startNode({ name: 'b', peers: [a.address], expectedNodes: 3 });
  expect(await counted).toBe(1);
});

test.each([undefined, 3])('with expectedNodes %s, neither half of four nodes takes a token', async (expectedNodes) => {
  const network = await startNetwork(4, { ...BRISK, expectedNodes });
  const [a, b, c] = await withAtomics(network.nodes);
  await a.atomic.setNew(a.rows, 'token', 'once');
  network.cut([a.node, b.node]);
  await settles(a.node, { leader: undefined, missing: expect.arrayContaining(['c', 'd']) });
  await settles(c.node, { leader: undefined, missing: expect.arrayContaining(['a', 'b']) });
  for (const { atomic, rows } of [a, c])
    await expect(atomic.take(rows, 'token', PATIENT)).rejects.toEqual(coded('NO_QUORUM', 'tablemesh recover'));
  expect(a.node.health().status).toBe('degraded');
  await network.heal();
  await settles(c.node, { leader: expect.any(String) });
  expect(await c.atomic.take(c.rows, 'token', PATIENT)).toBe('once');
});

test('a node whose link to the leader is cut is served through a neighbour, and frees its lock', async () => {
  const network = await startNetwork(3);
  const [a, b, c] = await withAtomics(network.nodes);
  const held = await hold(c, 'x');
  const next = b.atomic.lock('x', () => 'next', PATIENT);
  network.cut(a.node, c.node);
  await eventually(() => expect(c.node.isOnline(a.node.id)).toBe(false));
  c.rows.set('n', 41);
  expect([await c.atomic.increment(c.rows, 'n', 1, PATIENT), c.rows.get('n'), held.signal.aborted]).toEqual([
    42,
    42,
    false,
  ]);
  held.release();
  expect([await next, consensusOf(c.node).leader]).toEqual(['next', 'a']);
});

test('after an atomic call, a flush or a message finds its result on a third node', async () => {
  const network = await startNetwork(3, { expectedNodes: 3 });
  const [a, b, c] = await withAtomics(network.nodes);
  network.slow(50, a.node, c.node);
  for (let key = 0; key < 3; key++) {
    await b.atomic.setNew(b.rows, key, true);
    await b.node.flush();
    expect(c.rows.has(key)).toBe(true);
    await b.atomic.take(b.rows, key);
    await b.node.flush();
    expect(c.rows.has(key)).toBe(false);
  }
  c.node.channels.handle('has', (key) => c.rows.has(key));
  await b.atomic.setNew(b.rows, 'told', true);
  expect(await b.node.channels.request('c', 'has', 'told')).toBe(true);
});

test('recover goes on without the other of two, with the locks that it holds, and the other joins it later', async () => {
  const network = await startNetwork(2, { downAfterMs: 10_000 });
  const [a, b] = await withAtomics(network.nodes);
  await a.atomic.increment(a.rows, 'n');
  const held = await hold(b, 'x');
  expect(await b.node.recover()).toEqual({ missing: [] });
  network.cut(a.node);
  await settles(b.node, { missing: ['a'] });
  expect(await b.node.recover()).toEqual({ missing: ['a'] });
  expect([consensusOf(b.node).missing, await b.atomic.increment(b.rows, 'n'), held.signal.aborted]).toEqual([
    [],
    2,
    false,
  ]);
  await network.heal();
  expect(await a.atomic.increment(a.rows, 'n', 1, PATIENT)).toBe(3);
  await expect(a.atomic.lock('x', Boolean, { timeoutMs: 200 })).rejects.toMatchObject({ name: 'TablemeshError' });
  held.release();
  expect(await a.atomic.lock('x', ({ fencingToken }) => fencingToken, PATIENT)).toBeGreaterThan(held.fencingToken);
});

test("with recover 'auto' both sides go on, and health says so once they have met", async () => {
  const network = await startNetwork(2, { heartbeatMs: 100, downAfterMs: 600, recover: 'auto' });
  const members = await withAtomics(network.nodes);
  network.cut(members[0].node);
  for (const { node } of members) await alone(node);
  const claims = members.map(({ atomic, rows, node }) => atomic.setNew(rows, 'name', node.name, PATIENT));
  expect(await Promise.all(claims)).toEqual([true, true]);
  await network.heal();
  await eventually(() =>
    expect(members.flatMap(({ node }) => node.health().problems)).toEqual(
      Array(2).fill(expect.stringMatching(/^consensus: .*two groups/)),
    ),
  );
  const names = await Promise.all(members.map(({ atomic, rows }) => atomic.get(rows, 'name', PATIENT)));
  expect(names[0]).toBe(names[1]);
});

test('nodes that start at once, each with all the peers, found one group', async () => {
  const nodes = await startCluster(5);
  const totals = await Promise.all(
    nodes.map((node) => new Atomic(node).increment(node.table('rows'), 'n', 1, PATIENT)),
  );
  expect(totals.sort()).toEqual([1, 2, 3, 4, 5]);
});

test('health names a node with another expectedNodes', async () => {
  const [a, b] = await startCluster(2, (at) => ({ expectedNodes: 1 + at }));
  await linked(a, b);
  await eventually(() =>
    expect(a.health().problems).toEqual([expect.stringContaining('expectedNodes is 1 here, and 2 on b')]),
  );
});

test('a malformed message closes its link, and nothing else', async () => {
  const [a, b] = await withAtomics(await startCluster(2));
  const { peers, leader } = groupOf(b.node).self;
  for (const body of [Buffer.from([3, 1]), Buffer.from([200]), Buffer.alloc(0)]) {
    const link = await eventually(() => peers.linkTo(leader) ?? Promise.reject(new Error('No link.')));
    peers.send(leader, body, link);
    await eventually(() => expect(link.open).toBe(false));
  }
  expect(await b.atomic.increment(b.rows, 'n', 1, PATIENT)).toBe(1);
  expect(await a.atomic.get(a.rows, 'n', PATIENT)).toBe(1);
});

test('under fake timers, three nodes lock and close together, and a lone one goes on from its folder', async () => {
  vi.useFakeTimers();
  try {
    const a = await startNode({ peers: [] });
    const b = await startNode({ peers: [a.address] });
    const nodes = [a, b, await startNode({ peers: [a.address, b.address] })];
    expect(await Promise.all(nodes.map((node) => new Atomic(node).lock('x', () => 1)))).toEqual([1, 1, 1]);
    await Promise.all(nodes.map((node) => node.close()));
    const dataDir = scratchFolder();
    for (const count of [1, 2]) {
      const node = await startNode({ dataDir });
      expect(await new Atomic(node).increment(node.table('rows'), 'n')).toBe(count);
      await node.close();
    }
  } finally {
    vi.useRealTimers();
  }
});

test.runIf(process.platform === 'linux')('a worker thread that is terminated is known to have ended', async () => {
  const [a] = await withAtomics(await startCluster(1));
  const source = "require('tablemesh').createNode(require('node:worker_threads').workerData)";
  const worker = new Worker(source, { eval: true, workerData: { secret: SECRET, peers: [a.node.address] } });
  await settles(a.node, { voters: ['a', expect.any(String)] });
  await worker.terminate();
  await settles(a.node, { leader: 'a', voters: ['a'] });
  expect(await a.atomic.increment(a.rows, 'n')).toBe(1);
});

test('a local store at rest keeps no timer for it, and neither does a node that has closed', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
  try {
    const local = openNode();
    await new Config(local).set('mode', 'on');
    vi.advanceTimersByTime(5000);
    expect(vi.getTimerCount()).toBe(0);
    const node = await startNode();
    await new Atomic(node).lock('x', Boolean);
    await node.close();
    await new Promise(setImmediate);
    vi.advanceTimersByTime(60_000);
    expect(vi.getTimerCount()).toBe(0);
  } finally {
    vi.useRealTimers();
  }
});

test('the answers that are kept for a caller go once it can no longer ask again', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
  try {
    const node = await startNode();
    const kept = () => node.stats().tables.find(({ name }) => name === 'tablemesh:live:receipts').rows;
    await new Atomic(node).increment(node.table('rows'), 'n', 1, { timeoutMs: 100_000 });
    vi.advanceTimersByTime(150_000);
    expect(kept()).toBe(1);
    vi.advanceTimersByTime(50_000);
    expect(kept()).toBe(0);
    await node.close();
  } finally {
    vi.useRealTimers();
  }
});
