import { once } from 'node:events';
import { Tasks } from 'tablemesh/tasks';
import { expect, test, vi } from 'vitest';
import { recordWork } from '../../services/work.js';
import { freePort, startNetwork } from '../../support/network.js';
import { eventually, openNode, SECRET, startCluster, startNode } from '../../support/nodes.js';
import { fencingToken, pulses, shares, slowly, startSingleton } from './placing.js';

test('of singletons declared at the same moment over slow links, one starts', async () => {
  const network = await startNetwork(3);
  for (const node of network.nodes) network.slow(20, node);
  const work = recordWork();
  const all = network.nodes.map((node) => new Tasks(node));
  for (const [at, tasks] of all.entries()) tasks.singleton('billing', work.on(network.nodes[at]));
  for (const tasks of all) await eventually(() => expect(tasks.lookup('billing')).toHaveLength(1));
  await pulses(all[0], 6);
  expect(work.log).toEqual([`${all[0].lookup('billing')[0].node} starts`]);
});

test('a run finds itself in lookup from its first moment', async () => {
  const node = openNode({ name: 'a' });
  const tasks = new Tasks(node);
  const found = await new Promise((resolve) => tasks.singleton('billing', () => resolve(tasks.lookup('billing'))));
  expect(found).toEqual([{ node: 'a', fencingToken }]);
});

test('nodes that declare a singleton before they have joined neither run it nor move it', async () => {
  const [first] = await startCluster(1, { heartbeatMs: 100, downAfterMs: 5000 });
  const work = recordWork();
  const tasks = new Tasks(first);
  tasks.singleton('billing', work.on(first));
  await eventually(() => expect(work.nodes()).toEqual(['a']));
  for (const name of 'bcde') {
    const node = openNode({ name, secret: SECRET, peers: [first.address], heartbeatMs: 100, downAfterMs: 5000 });
    new Tasks(node).singleton('billing', work.on(node));
    await node.ready();
  }
  await pulses(tasks, 20);
  expect(work.log).toEqual(['a starts']);
});

test('the node that the others join through does not start a running singleton when it restarts', async () => {
  const options = { name: 'seed', secret: SECRET, listen: `127.0.0.1:${await freePort()}` };
  const seed = await startNode(options);
  const a = await startNode({ name: 'a', peers: [seed.address], heartbeatMs: 100, downAfterMs: 5000 });
  const work = recordWork();
  new Tasks(a).singleton('billing', work.on(a));
  await eventually(() => expect(work.nodes()).toEqual(['a']));
  await seed.close();
  const tasks = new Tasks(openNode(options));
  tasks.singleton('billing', work.on(options));
  await pulses(tasks, 3);
  expect(work.log).toEqual(['a starts']);
});

test('a handover, on stop or on close, ends the old run before it starts the new', async () => {
  const nodes = await startCluster(3, { heartbeatMs: 100, downAfterMs: 600_000 });
  const work = recordWork(slowly);
  const { stops } = await startSingleton(nodes, work);
  await stops[0]();
  await eventually(() => expect(work.nodes()).toHaveLength(1));
  const [second] = work.nodes();
  const third = second === 'b' ? 'c' : 'b';
  await nodes.find(({ name }) => name === second).close();
  await eventually(() => expect(work.nodes()).toEqual([third]));
  expect(work.log.slice(1)).toEqual([
    'a stops: ABORTED',
    `${second} starts`,
    `${second} stops: CLOSED`,
    `${third} starts`,
  ]);
});

test('a task runs only on nodes that declare it, and any node can look it up', async () => {
  const [a, b, c] = await startCluster(3);
  const [singleton, janitor] = [recordWork(), recordWork()];
  new Tasks(b).singleton('billing', singleton.on(b));
  for (const node of [a, b]) new Tasks(node).replicated('janitor', janitor.on(node));
  const onlooker = new Tasks(c);
  await eventually(() => expect(onlooker.lookup('billing')).toEqual([{ node: 'b', fencingToken }]));
  await eventually(() => expect(onlooker.lookup('janitor')).toEqual([{ node: 'a' }, { node: 'b' }]));
  expect([singleton.nodes(), janitor.nodes().sort(), onlooker.lookup('other')]).toEqual([['b'], ['a', 'b'], []]);
});

test('partitions spread evenly as nodes come and go, and none ever runs twice', async () => {
  const nodes = await startCluster(3);
  const work = recordWork(slowly);
  const all = nodes.map((node) => new Tasks(node));
  for (const [at, expected] of [[16], [8, 8], [5, 5, 6]].entries()) {
    all[at].partitioned('mail', 16, work.on(nodes[at]));
    await eventually(() => expect(shares(work).sort()).toEqual(expected));
  }
  const located = work.nodes().map((node, partition) => ({ node, partition, fencingToken }));
  await eventually(() => expect(all[0].lookup('mail')).toEqual(located));
  await nodes[0].close();
  await eventually(() => expect(shares(work)).toEqual([8, 8]));
  expect(work.overlaps).toEqual([]);
});

test('when nodes disagree on the number of partitions, the higher runs and health says so', async () => {
  const [a, b] = await startCluster(2);
  const work = recordWork(slowly);
  new Tasks(a).partitioned('mail', 2, work.on(a));
  await eventually(() => expect(work.nodes()).toEqual(['a', 'a']));
  new Tasks(b).partitioned('mail', 3, work.on(b));
  await eventually(() => expect(work.nodes()).toEqual(['b', 'b', 'b']));
  expect(a.health().problems).toEqual([expect.stringMatching(/^task: mail is declared .* on b\.$/)]);
  expect(work.overlaps).toEqual([]);
});

test('a singleton that has finished is not run again when its node leaves', async () => {
  const nodes = await startCluster(3, { heartbeatMs: 50, downAfterMs: 5000 });
  const all = nodes.map((node) => new Tasks(node));
  const ran = [];
  for (const [at, tasks] of all.entries()) tasks.singleton('migrate', () => ran.push(at), { restart: 'transient' });
  await eventually(() => expect(ran).toHaveLength(1));
  await nodes[ran[0]].close();
  await pulses(all[(ran[0] + 1) % 3], 5);
  expect(ran).toHaveLength(1);
});

test.each([
  ['its node closes', (node) => node.close()],
  ['it is stopped', (_, stop) => stop()],
])('a singleton that finishes just before %s is not run again', async (_, leave) => {
  const nodes = await startCluster(3, { heartbeatMs: 50, downAfterMs: 5000 });
  const all = nodes.map((node) => new Tasks(node));
  const ran = [];
  await new Promise((resolve) => {
    const run = (at) => {
      if (ran.push(at) === 1) setImmediate(() => resolve(leave(nodes[at], stops[at])));
    };
    const stops = all.map((tasks, at) => tasks.singleton('migrate', () => run(at), { restart: 'transient' }));
  });
  await pulses(all[(ran[0] + 1) % 3], 5);
  expect(ran).toHaveLength(1);
});

test('the wait to tell a slow peer that a task finished does not count against its stop', async () => {
  const network = await startNetwork(2);
  const tasks = new Tasks(network.nodes[0]);
  const ended = new Promise((resolve) => tasks.once('stop', resolve));
  const stop = tasks.singleton('migrate', () => network.slow(3000, network.nodes[1]), { restart: 'transient' });
  await ended;
  await eventually(() => expect(tasks.lookup('migrate')).toEqual([]));
  await stop({ timeoutMs: 100 });
  expect(tasks.table.size).toBe(0);
});

test.each([
  ['has finished', () => {}],
  ['ends when told', ({ signal }) => once(signal, 'abort')],
])('a signal ends the wait for a slow peer in the stop of a task that %s', async (_, run) => {
  const network = await startNetwork(2, { heartbeatMs: 3000, downAfterMs: 20_000 });
  const tasks = new Tasks(network.nodes[0]);
  const slowed = vi.fn((context) => {
    network.slow(3000, network.nodes[1]);
    return run(context);
  });
  const stop = tasks.singleton('migrate', slowed, { restart: 'transient' });
  await eventually(() => expect(slowed).toHaveBeenCalled());
  await expect(stop({ signal: AbortSignal.timeout(50) })).rejects.toMatchObject({ code: 'ABORTED' });
  await eventually(() => expect(tasks.table.size).toBe(0));
});
