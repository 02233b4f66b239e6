import { TablemeshError } from 'tablemesh';
import { Services } from 'tablemesh/services';
import { expect, onTestFinished, test } from 'vitest';
import { openGate, startNetwork } from '../../support/network.js';
import { eventually, openNode, recordingLogger, SECRET, startCluster } from '../../support/nodes.js';

const servicesOf = (nodes) => nodes.map((node) => new Services(node));
const places = (services, query) => services.discover(query).map(({ node }) => node);

/** Three nodes that each offer 'who', which answers with the node's name. */
async function startWho() {
  const nodes = await startCluster(3);
  const all = servicesOf(nodes);
  const removers = await Promise.all(all.map((services, at) => services.register('who', () => nodes[at].name)));
  return { nodes, all, removers };
}

const callMany = (services, count, optionsOf = () => undefined) =>
  Promise.all(Array.from({ length: count }, (_, at) => services.call('who', at, optionsOf(at))));

test('instances are found by name, capability and health as soon as register resolves', async () => {
  const [a, b, c] = servicesOf(await startCluster(3));
  await a.register('thumbnail', () => 'a', { capabilities: ['gpu', 'png'], meta: { cores: 4 } });
  await b.register('thumbnail', () => 'b', { capabilities: ['png'] });
  await b.register('mail', () => {}, { health: () => false });

  expect(c.discover({ capabilities: ['png', 'gpu'] })).toEqual([
    {
      id: expect.any(String),
      name: 'thumbnail',
      node: 'a',
      capabilities: ['gpu', 'png'],
      meta: { cores: 4 },
      healthy: true,
    },
  ]);
  expect(places(c, { name: 'thumbnail' })).toEqual(['a', 'b']);
  expect(c.discover({ healthy: false })).toMatchObject([{ name: 'mail' }]);
  expect([c.discover().length, c.discover({ healthy: true }).length]).toEqual([3, 2]);
  for (let call = 0; call < 3; call++) expect(await c.call('thumbnail', 0, { capabilities: ['gpu'] })).toBe('a');
});

test('round-robin takes strict turns, also between calls to another service', async () => {
  const { all } = await startWho();
  await all[1].register('other', () => {});
  const order = [];
  for (let call = 0; call < 9; call++) {
    order.push(await all[0].call('who'));
    await all[0].call('other');
  }
  expect(['abcabcabc', 'bcabcabca', 'cabcabcab']).toContain(order.join(''));
});

test('random reaches every instance', async () => {
  const { all } = await startWho();
  expect(new Set(await callMany(all[0], 150, () => ({ strategy: 'random' })))).toEqual(new Set('abc'));
});

test('a key goes to the same instance from every node, and moves only when that instance goes', async () => {
  const { all, removers } = await startWho();
  const before = await callMany(all[0], 60, (key) => ({ key }));
  expect(new Set(before)).toEqual(new Set('abc'));
  expect(await callMany(all[1], 60, (key) => ({ strategy: { key } }))).toEqual(before);
  await removers[2]();
  const after = await callMany(all[0], 60, (key) => ({ key }));
  expect(after).toEqual(before.map((name) => (name === 'c' ? expect.stringMatching(/a|b/) : name)));
});

test('one node can offer a service twice, and remove one of the two', async () => {
  const node = openNode();
  const services = new Services(node);
  const remove = await services.register('who', () => 1);
  await new Services(node).register('who', () => 2);
  expect((await callMany(services, 4)).sort()).toEqual([1, 1, 2, 2]);
  await remove();
  await services.register('who', () => 3);
  await remove();
  expect((await callMany(services, 2)).sort()).toEqual([2, 3]);
});

test('a call that meets an instance that was just removed goes to another', async () => {
  const { all, removers } = await startWho();
  const removed = removers[1]();
  expect(places(all[0])).toContain('b');
  expect(new Set(await callMany(all[0], 6))).toEqual(new Set('ac'));
  await removed;
});

test("a handler's error reaches the caller, and is never taken for the call's own", async () => {
  const [a, b] = servicesOf(await startCluster(2));
  let runs = 0;
  const fail = () => {
    runs++;
    throw new TablemeshError('NO_HANDLER', 'from further in');
  };
  await a.register('broken', fail);
  await b.register('broken', fail);
  await expect(a.call('broken')).rejects.toMatchObject({
    code: 'HANDLER_FAILED',
    cause: { code: 'NO_HANDLER', message: 'from further in' },
  });
  expect(runs).toBe(1);
});

test('a call rejects when it takes too long, and when its node goes', async () => {
  const network = await startNetwork(2);
  const [a, b] = servicesOf(network.nodes);
  await b.register('stuck', () => new Promise(() => {}));
  await expect(a.call('stuck', 0, { timeoutMs: 20 })).rejects.toMatchObject({ code: 'TIMEOUT' });
  const call = a.call('stuck');
  network.cut(network.nodes[1]);
  await expect(call).rejects.toMatchObject({ code: 'NODE_DOWN' });
});

test('a cast reaches one instance, and a handler that fails is logged where it ran', async () => {
  const logger = recordingLogger();
  const [a, b] = servicesOf(await startCluster(2, (at) => (at === 1 ? { logger } : {})));
  const got = [];
  await b.register('note', async (message, { from }) => {
    got.push([message, from]);
    throw new Error('no paper');
  });
  expect(a.cast('note', { at: new Date(5) })).toBeUndefined();
  await eventually(() => expect(logger.lines).toContainEqual(expect.objectContaining({ service: 'note' })));
  expect(got).toEqual([[{ at: new Date(5) }, 'a']]);
  expect(() => a.cast('note', () => {})).toThrow(expect.objectContaining({ code: 'INVALID_VALUE' }));
  expect(() => a.cast('absent')).toThrow(expect.objectContaining({ code: 'SERVICE_NOT_FOUND' }));
});

test.each([
  ['returns false', () => false],
  ['throws', () => Promise.reject(new Error('down'))],
  ['hangs', () => new Promise(() => {})],
])('an instance whose health check %s gets no calls until it recovers', async (_, failing) => {
  const [a, b] = servicesOf(await startCluster(2));
  let check = () => true;
  const events = [];
  a.on('health', ({ healthy }) => events.push(healthy));
  await b.register('who', () => 'b', { health: () => check(), healthIntervalMs: 5, healthTimeoutMs: 20 });
  expect(await a.call('who')).toBe('b');

  check = failing;
  await eventually(() => expect(events).toEqual([false]));
  await expect(a.call('who')).rejects.toMatchObject({
    code: 'SERVICE_NOT_FOUND',
    message: expect.stringContaining('health check'),
  });
  check = () => true;
  await eventually(() => expect(events).toEqual([false, true]));
  expect(await a.call('who')).toBe('b');
});

test('instances go when their node is cut off or closes, and come back when it does', async () => {
  const network = await startNetwork(2);
  const [a, b] = servicesOf(network.nodes);
  const events = [];
  for (const type of ['up', 'down']) a.on(type, ({ name, node }) => events.push(`${type} ${name} ${node}`));
  await b.register('who', () => 'b');
  network.cut(network.nodes[1]);
  await eventually(() => expect(events).toEqual(['up who b', 'down who b']));
  await expect(a.call('who')).rejects.toMatchObject({ code: 'SERVICE_NOT_FOUND' });
  expect(await b.call('who')).toBe('b');

  await network.heal();
  expect(await a.call('who')).toBe('b');
  await network.nodes[1].close();
  await eventually(() => expect(events).toEqual(['up who b', 'down who b', 'up who b', 'down who b']));
  expect(a.table.size).toBe(0);
});

test('a register that fails leaves no instance, and bad options are refused by name', async () => {
  const services = new Services(openNode());
  const handler = () => {};
  for (const [options, code] of [
    [{ health: () => new Promise(() => {}), timeoutMs: 10 }, 'TIMEOUT'],
    [{ signal: AbortSignal.abort() }, 'ABORTED'],
    [{ meta: Symbol('x') }, 'INVALID_VALUE'],
    [{ capabilities: 'gpu' }, 'INVALID_OPTION'],
  ]) {
    await expect(services.register('x', handler, options)).rejects.toMatchObject({ code });
  }
  expect(services.discover()).toEqual([]);
  expect(() => services.discover({ capability: 'gpu' })).toThrow('capability');
  await expect(services.call('x', 0, { strategy: 'fastest' })).rejects.toThrow('strategy');
  await expect(services.call('x', 0, { strategy: { key: {} } })).rejects.toThrow('strategy');
  await expect(services.call('x', 0, { strategy: 'random', key: 1 })).rejects.toThrow('not both');
});

test('a call on a node that is still joining waits for the join, and a cast says to', async () => {
  const [a] = await startCluster(1);
  await new Services(a).register('echo', (message) => message);
  const services = new Services(openNode({ secret: SECRET, peers: [a.address] }));
  const message = { count: 1 };
  const calls = [
    services.call('echo', message),
    services.call('other').catch(({ code }) => code),
    services.call('echo', 1, { signal: AbortSignal.abort() }).catch(({ code }) => code),
  ];
  message.count++;
  expect(() => services.cast('echo')).toThrow('await node.ready()');
  expect(await Promise.all(calls)).toEqual([{ count: 1 }, 'SERVICE_NOT_FOUND', 'ABORTED']);
});

test('a call with a key on a node that is still joining goes where the others send it', async () => {
  const { nodes } = await startNetwork(2);
  const all = servicesOf(nodes);
  await Promise.all(all.map((services, at) => services.register('who', () => nodes[at].name)));
  const far = Object.assign(await openGate(), { target: nodes[1].address, delayMs: 100 });
  onTestFinished(far.close);
  const byKey = (services) => callMany(services, 20, (key) => ({ key }));
  const expected = await byKey(all[0]);
  const joining = openNode({ secret: SECRET, peers: [nodes[0].address, far.address] });
  expect(await byKey(new Services(joining))).toEqual(expected);
});

test.each([
  ['returns nothing', () => {}, 'returned undefined'],
  ['throws', () => Promise.reject(new Error('no GPU')), 'no GPU'],
  ['hangs', () => new Promise(() => {}), 'timed out'],
])('the log says why when a health check %s', async (_, health, why) => {
  const logger = recordingLogger();
  await new Services(openNode({ logger })).register('who', () => 'a', { health, healthTimeoutMs: 20 });
  expect(logger.lines.filter(({ level }) => level === 'error')).toMatchObject([
    { message: 'A service is unhealthy', service: 'who', err: { message: expect.stringContaining(why) } },
  ]);
});

test("a reply that cannot be sent is the handler's failure, since the handler did run", async () => {
  const [a, b] = servicesOf(await startCluster(2));
  await a.register('link', () => new URL('http://127.0.0.1'));
  await expect(b.call('link')).rejects.toMatchObject({ code: 'HANDLER_FAILED', cause: { code: 'INVALID_VALUE' } });
});
