import { writeFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { SessionStore } from 'tablemesh/koa-session';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { gateTo } from '../cluster/gate.js';
import { openProcess, startProcess } from '../cluster/started-process.js';
import { engineOf } from '../support/inside.js';
import { freePort } from '../support/network.js';
import {
  eventually,
  linked,
  openNode,
  recordingLogger,
  SECRET,
  scratchFolder,
  startCluster,
  startNode,
} from '../support/nodes.js';

const HOUR = 3_600_000;
const open = (options) => openNode({ secret: SECRET, listen: '127.0.0.1:0', ...options });
const sessionsOf = (node) => new SessionStore({ node });
const freeAddress = async () => `127.0.0.1:${await freePort()}`;

/** Once the node has waited for longer than it does for a peer that merely does not answer. */
async function waitsFor(node, logger, what) {
  const isWarning = ({ level, reason }) => level === 'warn' && reason?.includes(what);
  await eventually(() => expect(logger.lines.some(isWarning)).toBe(true));
  expect(node.health()).toEqual({ status: 'down', problems: expect.arrayContaining([expect.stringContaining(what)]) });
  await expect(node.ready({ timeoutMs: 1 })).rejects.toThrow(what);
}

describe('a node whose folder is older than a member that it remembers', () => {
  /** Stops the members in turn, and logs out on the last just before it stops. Gives the options of each. */
  async function stopInTurn(size) {
    const peers = await Promise.all(Array.from({ length: size }, freeAddress));
    const options = peers.map((listen, at) => ({ name: 'abc'[at], listen, peers, dataDir: scratchFolder() }));
    const nodes = options.map(open);
    await linked(...nodes);
    await Promise.all(nodes.map((node) => node.ready()));
    await sessionsOf(nodes[0]).set('id', { user: 'ann' }, HOUR);
    await nodes[0].flush();
    for (const node of nodes) {
      await Promise.all(nodes.slice(nodes.indexOf(node)).map((one) => one.catchUp()));
      if (node === nodes.at(-1)) await sessionsOf(node).destroy('id');
      await node.close();
      await eventually(() => expect(nodes.some((other) => other.isOnline(node.id))).toBe(false));
    }
    return options;
  }

  test('waits for it, as does a node that joins meanwhile, and neither serves the session that it ended', async () => {
    const [first, second] = await stopInTurn(2);
    const logger = recordingLogger();
    const a = open({ ...first, logger });
    const app = open({ peers: [first.listen] });
    const reads = [a, app].map((node) => sessionsOf(node).get('id'));
    await waitsFor(a, logger, 'waits for b');
    expect(app.health()).toMatchObject({ status: 'down', problems: [expect.stringContaining('waits for b')] });

    const b = open(second);
    expect(await Promise.all(reads)).toEqual([undefined, undefined]);
    await eventually(() => expect([a, b, app].flatMap((node) => node.health().problems)).toEqual([]));
  });

  test('holds up the stores of a node that had started empty', async () => {
    const [first, second] = await stopInTurn(2);
    const app = await startNode();
    const a = open({ ...first, peers: [...first.peers, app.address] });
    await eventually(() => expect(app.tables()).toEqual([expect.objectContaining({ type: 'sessions', size: 1 })]));
    const reads = [a, app].map((node) => sessionsOf(node).get('id'));
    open(second);
    expect(await Promise.all(reads)).toEqual([undefined, undefined]);
  });

  test('starts after a given joinTimeoutMs, and names it until it is back', async () => {
    const [first, second] = await stopInTurn(2);
    const a = await startNode({ ...first, joinTimeoutMs: 100 });
    const app = await startNode({ peers: [a.address] });
    for (const node of [a, app]) {
      expect(node.health().status).toBe('degraded');
      expect(node.health().problems).toContainEqual(expect.stringMatching(/^peers: .*without b,/));
    }
    await startNode(second);
    await eventually(() => expect([a, app].flatMap((node) => node.health().problems)).toEqual([]));
  });

  test('is not vouched for by a node that has only its rows, and which keeps the doubt without it', async () => {
    const [first, second] = await stopInTurn(2);
    const a = await startNode({ ...first, joinTimeoutMs: 100 });
    const app = await startNode({ peers: [a.address] });
    await a.close();
    await eventually(() => expect(app.isOnline(a.id)).toBe(false));
    const again = await startNode({ ...first, joinTimeoutMs: 100 });
    await linked(again, app);
    await Promise.all([again, app].map((node) => node.catchUp()));
    for (const node of [again, app]) {
      expect(node.health().problems).toContainEqual(expect.stringMatching(/^peers: .*without b,/));
      await expect(node.dump(join(scratchFolder(), 'dump'))).rejects.toMatchObject({ code: 'NOT_READY' });
    }
    await startNode(second);
    await eventually(() => expect([again, app].flatMap((node) => node.health().problems)).toEqual([]));
  });

  test('gets its full time, though a node that joins through it has waited for longer', async () => {
    const [first, second] = await stopInTurn(2);
    const app = open({ peers: [first.listen] });
    const read = sessionsOf(app).get('id');
    await eventually(() => expect(engineOf(app).currency.joining).toBeDefined());
    // As if it had been waiting for over 30 s.
    const { settings } = engineOf(app).replica;
    const usual = { ...settings };
    Object.assign(settings, { joinTimeoutMs: 1, awaitMembersMs: 1 });
    engineOf(app).currency.joining.restart();
    Object.assign(settings, usual);

    const a = open(first);
    await eventually(() => expect(app.tables()).toMatchObject([{ type: 'sessions', size: 1 }]));
    await eventually(() => expect(app.health().problems).toContainEqual(expect.stringContaining('waits for b')));
    expect([a, app].map((node) => node.health().status)).toEqual(['down', 'down']);
    open(second);
    expect(await read).toBeUndefined();
  });

  test('needs only the last to stop, and that one needs nobody', async () => {
    const [first, , last] = await stopInTurn(3);
    const patient = { joinTimeoutMs: 600_000 };
    const c = await startNode({ ...last, ...patient, peers: [] });
    const a = await startNode({ ...first, ...patient });
    expect(await sessionsOf(a).get('id')).toBeUndefined();
    expect([a, c].map((node) => node.health().status)).toEqual(['ok', 'ok']);
  });

  test('is not satisfied by another old folder', async () => {
    const [first, second, last] = await stopInTurn(3);
    const logger = recordingLogger();
    const nodes = [open({ ...first, logger }), open(second)];
    const reads = nodes.map((node) => sessionsOf(node).get('id'));
    await waitsFor(nodes[0], logger, 'waits for c');
    open(last);
    expect(await Promise.all(reads)).toEqual([undefined, undefined]);
  });

  test('does not wait for one that is back with an empty folder', async () => {
    const [first, second] = await stopInTurn(2);
    const patient = { joinTimeoutMs: 600_000 };
    const nodes = [open({ ...first, ...patient }), open({ ...second, ...patient, dataDir: scratchFolder() })];
    await Promise.all(nodes.map((node) => node.ready()));
    await eventually(() => expect(nodes.flatMap((node) => node.health().problems)).toEqual([]));
  });

  test('catches up first with a member that has no folder, and ran on without it', async () => {
    const keeper = { listen: await freeAddress(), dataDir: scratchFolder() };
    const first = await startNode(keeper);
    const [listen, gate] = [await freeAddress(), await gateTo()];
    const app = await startNode({ listen, advertise: gate.address, peers: [keeper.listen] });
    await sessionsOf(app).set('id', { user: 'ann' }, HOUR);
    await first.catchUp();
    await first.close();
    engineOf(app).mesh.dialer.stop();
    await sessionsOf(app).destroy('id');
    // The newcomer reaches the keeper long before the keeper reaches the member.
    Object.assign(gate, { target: listen, delayMs: 100 });

    const nodes = [open(keeper), open({ peers: [keeper.listen] })];
    expect(await Promise.all(nodes.map((node) => sessionsOf(node).get('id')))).toEqual([undefined, undefined]);
  });

  test('does not wait for, or go on dialling, such a member that has ended', async () => {
    const keeper = { dataDir: scratchFolder(), joinTimeoutMs: 600_000 };
    const first = await startNode(keeper);
    const app = await startNode({ peers: [first.address] });
    await first.catchUp();
    for (const node of [first, app]) await node.close();
    const second = await startNode(keeper);
    expect([second.health().status, engineOf(second).mesh.dialer.unreached]).toEqual(['ok', []]);
  });

  test('starts with its rows, and a warning, if its list of members is damaged', async () => {
    const [first] = await stopInTurn(2);
    writeFileSync(join(first.dataDir, 'members'), '{"folder":1,"epoch":1,"members":[null]}');
    const logger = recordingLogger();
    const a = await startNode({ ...first, peers: [], logger });
    expect(await sessionsOf(a).get('id')).toEqual({ user: 'ann' });
    expect(logger.lines).toContainEqual(expect.objectContaining({ message: expect.stringContaining('damaged') }));
  });

  test('waits for no worker whose folder another has taken in, after all were killed', async () => {
    const keeper = { name: 'keeper', listen: await freeAddress(), dataDir: scratchFolder(), joinTimeoutMs: 600_000 };
    const worker = { peers: [keeper.listen], dataDir: scratchFolder(), shareDataDir: true, joinTimeoutMs: 600_000 };
    const all = [await startProcess(keeper), await startProcess(worker), await startProcess(worker)];
    for (const child of all) {
      await child.run(({ node }) => node.table('t').set(node.id, 1) && node.flush());
      await child.run(({ node }) => node.catchUp());
    }
    for (const child of all) child.signal('SIGSTOP');
    await Promise.all(all.map((child) => child.kill()));

    const nodes = [open(keeper), open(worker)];
    await Promise.all(nodes.map((node) => node.ready()));
    expect(nodes.map((node) => [node.table('t').size, node.health().status])).toEqual(Array(2).fill([3, 'ok']));
  });
});

describe('a node whose peers do not answer', () => {
  test('stays unready until one does, as does a node that reaches only it', async () => {
    const [keeper, gate] = [await startNode(), await gateTo()];
    keeper.table('keys').set('used', true);
    const logger = recordingLogger();
    const listen = await freeAddress();
    const nodes = [open({ listen, peers: [gate.address], logger }), open({ peers: [listen] })];
    const found = nodes.map((node) => node.ready().then(() => node.table('keys').get('used')));
    await waitsFor(nodes[0], logger, 'joinTimeoutMs');
    expect(nodes[1].health().status).toBe('down');

    gate.target = keeper.address;
    expect(await Promise.all(found)).toEqual([true, true]);
  });

  test('starts if it is one of them, by its address, by what it advertises or by the name of its host', async () => {
    const [dead, outside] = [await gateTo(), await gateTo()];
    const [own, port] = [await freeAddress(), await freePort()];
    const nodes = [
      open({ listen: own, peers: [dead.address, own] }),
      open({ advertise: outside.address, peers: [dead.address, outside.address] }),
    ];
    await Promise.all(nodes.map((node) => node.ready()));
    // Not dialled here, since a host's name may lead beyond loopback.
    const { setUp } = await import('../../dist/node/options.js');
    const named = `${hostname().split('.')[0]}.pods.invalid:${port}`;
    const setup = setUp({ secret: SECRET, listen: `0.0.0.0:${port}`, peers: [named, `other.pods.invalid:${port}`] });
    expect(setup.ownPeers).toEqual([named]);
  });

  test('does not pass for the cluster once a newcomer joins it, or after a restart, until another of them answers', async () => {
    const peers = [await freeAddress(), await freeAddress()];
    const options = { listen: peers[0], peers, dataDir: scratchFolder(), joinTimeoutMs: 100 };
    const first = await startNode(options);
    first.table('rows').set('k', 1);
    await first.close();
    const keeper = await startNode(options);
    const app = await startNode({ peers });
    await keeper.catchUp();
    const path = join(scratchFolder(), 'dump');
    for (const node of [keeper, app]) {
      expect(node.health().problems).toEqual([expect.stringMatching(/^peers: .*started alone/)]);
      await expect(node.dump(path)).rejects.toMatchObject({ code: 'NOT_READY' });
    }

    const nodes = [keeper, app, await startNode({ listen: peers[1], peers })];
    await eventually(() => expect(nodes.flatMap((node) => node.health().problems)).toEqual([]));
    expect(await app.dump(path)).toMatchObject({ rows: 1 });
  });

  test('warns as it closes of writes that never left it', async () => {
    const isLoss = ({ level, message }) => level === 'warn' && message.includes('never left this process');
    const closes = async (options, write) => {
      const logger = recordingLogger();
      const node = await startNode({ peers: [(await gateTo()).address], joinTimeoutMs: 50, logger, ...options });
      if (write) node.table('rows').set('k', 1);
      await node.flush();
      await node.close();
      return logger.lines.some(isLoss);
    };
    expect(await closes({}, true)).toBe(true);
    const nobody = (complete) => ({ peers: undefined, discovery: { name: 'nobody', search: () => [], complete } });
    expect([await closes(nobody(false), true), await closes(nobody(true), true)]).toEqual([true, false]);
    expect(await closes({}, false)).toBe(false);
    expect(await closes({ dataDir: scratchFolder() }, true)).toBe(false);
    expect(await closes({ peers: [(await startNode()).address], joinTimeoutMs: 30_000 }, true)).toBe(false);
  });
});

describe('a node whose discovery is failing', () => {
  const failingUntil = (answer) => ({ name: 'registry', search: () => answer() ?? Promise.reject(new Error('down')) });

  test('stays unready until that works, and then finds the cluster', async () => {
    const keeper = await startNode();
    keeper.table('keys').set('used', true);
    const logger = recordingLogger();
    let addresses;
    const node = open({ discovery: failingUntil(() => addresses), logger });
    await waitsFor(node, logger, 'registry is failing');
    addresses = [keeper.address];
    await node.ready();
    expect(node.table('keys').get('used')).toBe(true);
  });

  test('starts alone after the joinTimeoutMs of its environment, and then makes no dump', async () => {
    vi.stubEnv('TABLEMESH_JOIN_TIMEOUT_MS', '50');
    onTestFinished(() => vi.unstubAllEnvs());
    const node = await startNode({ discovery: failingUntil(() => {}) });
    node.table('rows').set('k', 1);
    await expect(node.dump(join(scratchFolder(), 'dump'))).rejects.toMatchObject({ code: 'NOT_READY' });
  });
});

describe.each([
  ['for longer than a save waits', { downAfterMs: 60_000, heartbeatMs: 1000 }, false],
  ['until it is taken for offline', { downAfterMs: 1000 }, true],
])('a process that stood still %s', (_, options, isDropped) => {
  test('gives, in the turn in which it wakes, no answer from before the stall', async () => {
    const [a, b] = await startCluster(2, options);
    const child = await startProcess({ peers: [a.address], ...options });
    await eventually(() => expect(b.isOnline(child.id)).toBe(true));
    await sessionsOf(b).set('id', { user: 'ann' }, HOUR);
    await b.flush();
    const woken = join(scratchFolder(), 'woken');
    const answers = child.run(async ({ node, load }, path) => {
      const [{ existsSync }, { SessionStore }] = await Promise.all(['node:fs', 'tablemesh/koa-session'].map(load));
      const store = new SessionStore({ node });
      const before = await store.get('id');
      process.send({ line: { message: 'blocking' } });
      while (!existsSync(path)) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
      return [before, ...(await Promise.all([store.get('id'), node.ready().then(() => node.table('t').get('k'))]))];
    }, woken);
    await eventually(() => expect(child.lines).toContainEqual({ message: 'blocking' }));
    if (isDropped) await eventually(() => expect([a, b].some((node) => node.isOnline(child.id))).toBe(false));
    b.table('t').set('k', 'new');
    await sessionsOf(b).destroy('id');
    writeFileSync(woken, '');
    expect(await answers).toEqual([{ user: 'ann' }, undefined, 'new']);
  });
});

test("a new run at a dead member's address takes its place", async () => {
  const [a, b] = await startCluster(2);
  const options = { listen: await freeAddress(), peers: [a.address] };
  const killed = await startProcess(options);
  await eventually(() => expect(b.isOnline(killed.id)).toBe(true));
  await killed.kill();
  await eventually(() => expect([a, b].map((node) => node.health().status)).toEqual(['degraded', 'degraded']));
  const c = await startNode(options);
  await linked(a, b, c);
  for (const node of [a, b])
    expect([node.health(), node.members().length]).toEqual([{ status: 'ok', problems: [] }, 3]);
});

test('so does a new process on the host of one that is known to have died, for as long as it runs', async () => {
  const a = await startNode();
  await (await startProcess({ peers: [a.address] })).kill();
  await eventually(() => expect(a.health().status).toBe('degraded'));
  const next = await startNode({ peers: [a.address] });
  await eventually(() => expect([a.health().status, a.members().length]).toEqual(['ok', 2]));
  await next.close();
  await eventually(() => expect(a.health().status).toBe('degraded'));
});

test('with env: false a node ignores the variables, and so cannot join a live cluster', async () => {
  const live = await startNode();
  const child = openProcess({ TABLEMESH_PEERS: live.address, TABLEMESH_SECRET: SECRET, TABLEMESH_CLUSTER: 'live' });
  const found = await child.run(async ({ load }) => {
    const { createNode, sharedNode } = await load('tablemesh');
    const nodes = [createNode({ env: false }), sharedNode({ env: false })];
    await Promise.all(nodes.map((node) => node.ready()));
    return nodes.map(({ address, cluster }) => [address, cluster]);
  });
  expect(found).toEqual(Array(2).fill([undefined, 'default']));
});
