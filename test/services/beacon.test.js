import { join } from 'node:path';
import { inspectFile } from 'tablemesh';
import { Beacon } from 'tablemesh/beacon';
import { expect, test } from 'vitest';
import { freePort, startNetwork } from '../support/network.js';
import { eventually, linked, openNode, SECRET, scratchFolder, startCluster, startNode } from '../support/nodes.js';

const GATE = { resource: 'gate_server', requirements: ['gate_manager'] };
const MANAGER = { resource: 'gate_manager', module: 'manager', meta: { zone: 1 } };
const beaconsOf = (nodes, options) => nodes.map((node) => new Beacon(node, options));
const statuses = (beacon) => beacon.nodes().map(({ node, status }) => `${node} ${status}`);

test('peers hold a registration when register resolves, however slow the link', async () => {
  const network = await startNetwork(3);
  const [a, b, c] = beaconsOf(network.nodes);
  await a.register(GATE);
  expect(a.getRequirements()).toEqual([]);
  network.slow(100, network.nodes[1]);
  await b.register(MANAGER);

  const providers = [{ name: 'gate_manager', node: 'b', module: 'manager', meta: { zone: 1 } }];
  expect(a.getRequirements()).toEqual(providers);
  expect(c.getRequirements('a')).toEqual(providers);
  expect(c.getRequirements()).toEqual([]);
  expect(c.getRequirements('nobody')).toEqual([]);
  expect(c.nodes()).toEqual([
    { node: 'a', resource: 'gate_server', requirements: ['gate_manager'], status: 'online' },
    { node: 'b', resource: 'gate_manager', requirements: [], status: 'online' },
  ]);
});

test('a node that reaches none of its peers times out, and is not offered later', async () => {
  const address = `127.0.0.1:${await freePort()}`;
  const node = await startNode({ peers: [address], joinTimeoutMs: 20, heartbeatMs: 100, downAfterMs: 5000 });
  await expect(new Beacon(node).register(MANAGER, { timeoutMs: 100 })).rejects.toMatchObject({
    code: 'TIMEOUT',
    message: expect.stringContaining(address),
  });
  const late = await startNode({ listen: address });
  await linked(node, late);
  await late.catchUp();
  expect(new Beacon(late).nodes()).toEqual([]);
});

test('register waits for a beacon that starts later', async () => {
  const address = `127.0.0.1:${await freePort()}`;
  const node = await startNode({ name: 'a', peers: [address], joinTimeoutMs: 20, heartbeatMs: 100, downAfterMs: 5000 });
  const registered = new Beacon(node).register(MANAGER, { timeoutMs: 30_000 });
  const late = new Beacon(openNode({ listen: address, secret: SECRET }));
  await registered;
  expect(statuses(late)).toEqual(['a online']);
});

test('a local store, and a node whose only peer is itself, register alone', async () => {
  const address = `127.0.0.1:${await freePort()}`;
  const nodes = [openNode({ name: 'a' }), openNode({ name: 'a', listen: address, peers: [address], secret: SECRET })];
  for (const beacon of beaconsOf(nodes)) {
    await beacon.register(MANAGER);
    expect(statuses(beacon)).toEqual(['a online']);
  }
});

test('registering again replaces, through any Beacon of the node, and unregister removes', async () => {
  const nodes = await startCluster(2);
  const [a, b] = beaconsOf(nodes);
  await a.register(GATE);
  await new Beacon(nodes[0]).register(MANAGER);
  expect(b.nodes()).toMatchObject([{ node: 'a', resource: 'gate_manager' }]);
  await a.unregister();
  expect([a.nodes(), b.nodes()]).toEqual([[], []]);
});

test('a register that fails leaves the earlier registration', async () => {
  const nodes = await startCluster(2);
  const [a, b] = beaconsOf(nodes);
  await a.register(GATE);
  await expect(a.register(MANAGER, { signal: AbortSignal.abort() })).rejects.toMatchObject({ code: 'ABORTED' });
  await Promise.allSettled(['one', 'two'].map((resource) => a.register({ resource }, { signal: AbortSignal.abort() })));
  await expect(a.register({ ...MANAGER, meta: () => {} })).rejects.toMatchObject({ code: 'INVALID_VALUE' });
  await nodes[0].flush();
  expect(b.nodes()).toMatchObject([{ resource: 'gate_server' }]);
});

test('waitForRequirements waits for every role, and names those that are missing', async () => {
  const [a, b, c] = beaconsOf(await startCluster(3));
  await a.register({ resource: 'game', requirements: ['data', 'gate'] });
  const met = a.waitForRequirements();
  await b.register({ resource: 'gate' });
  await expect(a.waitForRequirements({ timeoutMs: 20 })).rejects.toThrow('No online node provides: data.');
  await c.register({ resource: 'data' });
  expect(await met).toMatchObject([{ node: 'c' }, { node: 'b' }]);
});

test('a wait ends when the node closes', async () => {
  const node = openNode();
  const beacon = new Beacon(node);
  await beacon.register(GATE);
  const outcome = beacon.waitForRequirements().catch(({ code }) => code);
  await node.close();
  expect(await outcome).toBe('CLOSED');
});

test('a node that goes shows as offline, is not offered, and is then forgotten', async () => {
  const nodes = await startCluster(2);
  const [a, b] = beaconsOf(nodes, { forgetAfterMs: 50 });
  const seen = [];
  a.on('change', () => seen.push([statuses(a).join(), a.getRequirements().length]));
  await a.register(GATE);
  await b.register(MANAGER);
  await nodes[1].close();
  await eventually(() => expect(seen).toHaveLength(4));
  expect(seen).toEqual([
    ['a online', 0],
    ['a online,b online', 1],
    ['a online,b offline', 0],
    ['a online', 0],
  ]);
  expect(a.table.size).toBe(1);
});

test.each([
  ['is still listed', 600_000, ['a online', 'b offline']],
  ['has been forgotten', 50, ['a online']],
])('the registration of a node that was cut off and %s comes back by itself', async (_, forgetAfterMs, during) => {
  const network = await startNetwork(3);
  const [a, b, c] = beaconsOf(network.nodes, { forgetAfterMs });
  await a.register(GATE);
  await b.register(MANAGER);
  network.cut(network.nodes[1]);
  await eventually(() => expect(statuses(a)).toEqual(during));
  expect(a.getRequirements()).toEqual([]);

  await network.heal();
  for (const beacon of [a, b, c]) await eventually(() => expect(statuses(beacon)).toEqual(['a online', 'b online']));
  expect(a.getRequirements()).toMatchObject([{ node: 'b' }]);
});

test('lookups and new registrations carry on when the node that all joined through is gone', async () => {
  const [first, ...rest] = await startCluster(3);
  const [b, c] = beaconsOf(rest);
  await b.register(GATE);
  await first.close();
  await c.register(MANAGER);
  expect(b.getRequirements()).toMatchObject([{ node: 'c' }]);
});

test('neither a dump nor a dataDir brings a registration back', async () => {
  const folder = scratchFolder();
  const options = { name: 'a', dataDir: join(folder, 'data') };
  const first = openNode(options);
  await new Beacon(first).register(MANAGER);
  await first.dump(join(folder, 'dump'));
  await first.close();
  expect((await inspectFile(join(folder, 'dump'))).tables).toEqual([]);
  const beacon = new Beacon(openNode(options));
  expect([beacon.nodes(), beacon.table.size]).toEqual([[], 0]);
});

test('bad arguments are refused by name', async () => {
  const beacon = new Beacon(openNode());
  expect(() => new Beacon({})).toThrow('createNode');
  expect(() => new Beacon(openNode(), { forgetAfter: 1 })).toThrow('forgetAfter');
  expect(() => beacon.getRequirements(7)).toThrow('name of the node');
  for (const [registration, named] of [
    [undefined, 'resource'],
    [{ resource: '' }, 'resource'],
    [{ resource: 'a', requirements: 'b' }, 'requirements'],
    [{ resource: 'a', needs: [] }, 'needs'],
  ]) {
    await expect(beacon.register(registration)).rejects.toMatchObject({
      code: 'INVALID_OPTION',
      message: expect.stringContaining(named),
    });
  }
  expect(beacon.nodes()).toEqual([]);
});
