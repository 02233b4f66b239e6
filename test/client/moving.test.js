import { Atomic } from 'tablemesh/atomic';
import { expect, onTestFinished, test, vi } from 'vitest';
import { fill } from '../cli/command.js';
import { openClient } from '../support/clients.js';
import { engineOf } from '../support/inside.js';
import { freePort, openGate, startNetwork } from '../support/network.js';
import { eventually, linked, recordingLogger, startCluster, startNode } from '../support/nodes.js';

/** A client at the first node, with a gate to each. `moveTo` leaves only that one open. */
async function behindGates(nodes, options) {
  const gates = await Promise.all(nodes.map(async (node) => Object.assign(await openGate(), { target: node.address })));
  for (const gate of gates) onTestFinished(gate.close);
  const moveTo = (at) => {
    for (const gate of gates) gate[gate === gates[at] ? 'open' : 'shut']();
  };
  moveTo(0);
  return { client: await openClient(gates, { timeoutMs: 30_000, ...options }), gates, moveTo };
}

test('calls that were made and never answered are not made again, and give their results', async () => {
  const { nodes } = await startNetwork(3);
  const { client, gates, moveTo } = await behindGates(nodes);
  const [table, atomic] = [client.table('t'), new Atomic(client)];
  await Promise.all([table.set('token', 'once'), atomic.increment(table, 'n')]);
  gates[0].dropsReplies = true;
  const calls = Promise.all([
    table.set('k', 1),
    client.counters('c').add('k'),
    table.take('token'),
    atomic.increment(table, 'n'),
  ]);
  const third = nodes[2].table('t');
  await eventually(() => expect([third.get('k'), third.get('n')]).toEqual([1, 2]));
  third.set('k', 'later');
  await nodes[2].flush();
  moveTo(1);
  expect(await calls).toEqual([undefined, 1, 'once', 2]);
  expect([
    client.member,
    await table.get('k'),
    await client.counters('c').get('k'),
    await atomic.get(table, 'n'),
  ]).toEqual(['b', 'later', 1, 2]);
});

test('calls that never arrived are made by the next member, once the last has confirmed that', async () => {
  const { nodes } = await startNetwork(2);
  const { client, gates, moveTo } = await behindGates(nodes);
  const heard = vi.fn();
  nodes[0].channels.subscribe('news', heard);
  gates[0].dropsRequests = true;
  const { bytes } = gates[0];
  const calls = Promise.all([
    client.counters('c').add('k'),
    client.channels.publish('news', 1),
    client.table('t').set('k', 1),
  ]);
  await eventually(() => expect(gates[0].bytes).toBeGreaterThan(bytes + 100));
  moveTo(1);
  expect(await calls).toEqual([1, undefined, undefined]);
  await eventually(() => expect(heard).toHaveBeenCalledTimes(1));
});

test('where nobody can tell whether an add was made, it rejects with TIMEOUT and counts at most once', async () => {
  const network = await startNetwork(2);
  const [a, b] = network.nodes;
  const { client, gates, moveTo } = await behindGates(network.nodes);
  network.cut(a);
  gates[0].dropsReplies = true;
  const calls = Promise.allSettled([client.counters('c').add('k'), client.table('t').set('k', 1)]);
  await eventually(() => expect(a.table('t').has('k')).toBe(true));
  moveTo(1);
  expect(await calls).toMatchObject([{ reason: { code: 'TIMEOUT' } }, { status: 'fulfilled' }]);
  await client.table('t').set('k', 2);
  await network.heal();
  await Promise.all([a.catchUp(), b.catchUp()]);
  expect([a.table('t').get('k'), b.counters('c').get('k')]).toEqual([2, 1]);
});

test('a member that gets a call after its client has moved on does not make it', async () => {
  const network = await startNetwork(2);
  const [a, b] = network.nodes;
  const { client, gates } = await behindGates(network.nodes);
  await client.table('t').set('k', 0);
  network.cut(a);
  gates[1].open();
  const release = gates[0].holdRequests();
  gates[0].dropsReplies = true;
  await client.table('t').set('k', 1);
  await client.table('t').set('k', 2);
  release();
  await eventually(() => expect(engineOf(a).mesh.clients.size).toBe(0));
  await network.heal();
  await Promise.all([a.catchUp(), b.catchUp()]);
  expect([client.member, a.table('t').get('k'), b.table('t').get('k')]).toEqual(['b', 2, 2]);
});

test('a member that lacks its writes does not answer a client until it has them', async () => {
  const network = await startNetwork(3);
  const { client, moveTo } = await behindGates(network.nodes);
  const behind = network.nodes[2];
  const catchUps = vi.spyOn(engineOf(behind).replicator, 'probe');
  network.cut(behind);
  await client.table('t').set('k', 1);
  moveTo(2);
  const read = client.table('t').get('k');
  await eventually(() => expect(catchUps.mock.calls.length).toBeGreaterThan(1));
  await network.heal();
  expect([await read, client.member]).toEqual([1, 'c']);
});

test('a write is not answered while the only other member lacks it', async () => {
  const network = await startNetwork(2);
  const client = await openClient(network.nodes[0]);
  network.slow(600, network.nodes[0]);
  await client.table('t').set('k', 1);
  expect(network.nodes[1].table('t').get('k')).toBe(1);
});

test('a client goes on, and warns, when its only member returns with no rows', async () => {
  const listen = `127.0.0.1:${await freePort()}`;
  const logger = recordingLogger();
  const first = await startNode({ listen });
  const client = await openClient(first, { logger });
  await client.table('t').set('k', 1);
  await first.close();
  const read = client.table('t').get('k');
  await startNode({ listen });
  expect([await read, logger.lines]).toEqual([undefined, [expect.objectContaining({ level: 'warn' })]]);
});

test('with no member left, a call times out and names the addresses', async () => {
  const node = await startNode();
  const client = await openClient(node, { timeoutMs: 2000 });
  await node.close();
  await expect(client.table('t').get('k')).rejects.toMatchObject({
    code: 'TIMEOUT',
    message: expect.stringContaining(node.address),
  });
});

test('a rolling restart fails no call, counts each once, and breaks neither a scan nor a lock', async () => {
  const members = await startCluster(3);
  fill(members[0], 'big', 5000);
  await members[0].flush();
  const client = await openClient(members[0], { timeoutMs: 30_000 });
  const [table, atomic, slow] = [client.table('t'), new Atomic(client), { timeoutMs: 30_000 }];
  const callers = {
    add: () => client.counters('c').add('k'),
    increment: () => atomic.increment(table, 'increment', 1, slow),
    update: () => table.update('update', (n = 0) => n + 1),
    publish: () => client.channels.publish('news', 1),
    own: async (n) => expect(await table.set('own', n).then(() => table.get('own'))).toBe(n),
  };
  const counts = Object.fromEntries(Object.keys(callers).map((name) => [name, 0]));
  let isOver = false;
  const calling = Promise.all(
    Object.entries(callers).map(async ([name, call]) => {
      while (!isOver) await call(++counts[name]);
    }),
  );
  const keys = [];
  const restartServing = async () => {
    const at = members.findIndex(({ name }) => name === client.member);
    const before = { ...counts };
    await members[at].close();
    members[at] = await startNode({ name: `n${keys.length}`, peers: [members[(at + 1) % 3].address] });
    await linked(...members);
    await eventually(() => expect(Object.keys(counts).every((name) => counts[name] > before[name] + 1)).toBe(true));
  };
  const scanning = async ({ signal }) => {
    for await (const key of client.table('big').keys()) if (keys.push(key) % 1200 === 0) await restartServing();
    signal.throwIfAborted();
  };
  const stop = () => {
    isOver = true;
  };
  await Promise.all([calling, atomic.lock('l', scanning, slow).finally(stop)]);
  expect([keys.length, new Set(keys).size]).toEqual([5000, 5000]);
  const totals = [await client.counters('c').get('k'), await atomic.get(table, 'increment'), await table.get('update')];
  expect(totals).toEqual([counts.add, counts.increment, counts.update]);
});

test('an idle client outlasts every member that it first heard of', async () => {
  let member = await startNode();
  const client = await openClient(member);
  for (const name of ['second', 'third', 'fourth']) {
    const next = await startNode({ name, peers: [member.address] });
    await member.close();
    await eventually(() => expect(client.member).toBe(name));
    member = next;
  }
});

test('a client leaves a member that is cut off from the leader, and is refused only where no member has one', async () => {
  const network = await startNetwork(3, { expectedNodes: 3 });
  const { client, gates } = await behindGates(network.nodes);
  const [table, atomic] = [client.table('t'), new Atomic(client)];
  // The members advertise one address that leads nowhere, so only their number says that there are others.
  await atomic.increment(table, 'n');
  await eventually(async () =>
    expect(await new Atomic(network.nodes[1]).get(network.nodes[1].table('t'), 'n')).toBe(1),
  );
  gates[1].open();
  network.cut(network.nodes[0]);
  expect([await atomic.increment(table, 'n', 1, { timeoutMs: 30_000 }), client.member]).toEqual([2, 'b']);
  network.cut(network.nodes[1]);
  await eventually(() => expect(atomic.get(table, 'n')).rejects.toMatchObject({ code: 'NO_QUORUM' }));
});

test('a client that is cut off loses its lock before another gets it', async () => {
  const node = await startNode({ heartbeatMs: 300, downAfterMs: 1500 });
  const { client, gates } = await behindGates([node]);
  await new Atomic(client).lock('l', async ({ signal, fencingToken }) => {
    gates[0].shut();
    await new Atomic(node).lock('l', (next) =>
      expect([signal.aborted, next.fencingToken > fencingToken]).toEqual([true, true]),
    );
    expect(signal.reason.code).toBe('NO_QUORUM');
  });
});

test('when a client goes in the middle of its load, those who waited for it load in its place', async () => {
  const node = await startNode();
  const [{ client, gates }, other] = [await behindGates([node]), await openClient(node)];
  const hang = vi.fn(() => new Promise(() => {}));
  const giveUp = new AbortController();
  onTestFinished(() => giveUp.abort());
  client
    .cache('c')
    .fetch('k', hang, { signal: giveUp.signal })
    .catch(() => {});
  await eventually(() => expect(hang).toHaveBeenCalled());
  const load = vi.fn(() => 'made');
  const waiting = Promise.all([node.cache('c').fetch('k', load), other.cache('c').fetch('k', load)]);
  await other.members();
  gates[0].shut();
  expect([await waiting, load.mock.calls.length]).toEqual([['made', 'made'], 1]);
});

test('a mirror expires rows while it is cut off, and then hears of each row that differs', async () => {
  const { nodes } = await startNetwork(2);
  const { client, moveTo } = await behindGates(nodes);
  const table = nodes[1].table('flags');
  table.set('same', 1).set('changed', 1).set('gone', 1);
  await nodes[1].flush();
  const mirror = await client.mirror('flags');
  await client.table('flags').set('brief', 1, { ttlMs: 1500 });
  const changes = [];
  mirror.watch(({ type, key, value }) => changes.push([type, key, value]));
  moveTo(-1);
  table.set('changed', 2).set('new', 1).delete('gone');
  await eventually(() => expect(changes).toEqual([['expire', 'brief', undefined]]));
  expect([mirror.size, mirror.get('changed')]).toEqual([3, 1]);
  moveTo(1);
  await eventually(() =>
    expect(changes.slice(1)).toEqual([
      ['delete', 'gone', undefined],
      ['set', 'changed', 2],
      ['set', 'new', 1],
    ]),
  );
  expect(new Map(mirror)).toEqual(new Map(table));
});
