import { once } from 'node:events';
import { createServer } from 'node:net';
import { inspect } from 'node:util';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { engineOf } from '../support/inside.js';
import { freePort } from '../support/network.js';
import { eventually, linked, openNode, recordingLogger, SECRET, startNode } from '../support/nodes.js';
import { isolateEnvironment } from './environment.js';

isolateEnvironment();

const strategy = (search, more) => ({ name: 'registry', intervalMs: 10, search, ...more });
const problemsOf = (node) => node.health().problems.filter((problem) => problem.startsWith('discovery:'));
const aloneWithout = (address) =>
  expect.stringContaining(`peers: alone, since no node that discovery names answers. ${address}: `);
const calledAgain = (mock, times) => {
  const before = mock.mock.calls.length;
  return eventually(() => expect(mock.mock.calls.length).toBeGreaterThanOrEqual(before + times));
};

describe("a user's strategy", () => {
  test('leads to a peer, whose rows are here once the node is ready', async () => {
    const a = await startNode();
    a.table('users').set('ann', 1);
    const b = openNode({ secret: SECRET, joinTimeoutMs: 50_000, discovery: strategy(async () => [a.address]) });
    await b.ready();
    expect(b.table('users').get('ann')).toBe(1);
    expect(b.address).toMatch(/^127\.0\.0\.1:/);
    expect(b.health()).toEqual({ status: 'ok', problems: [] });
  });

  test('that first finds only another newcomer leaves the node waiting for the cluster', async () => {
    const a = await startNode();
    a.table('users').set('ann', 1);
    const known = [];
    const options = { secret: SECRET, joinTimeoutMs: 50_000, discovery: strategy(() => known) };
    const newcomers = [openNode(options), openNode(options)];
    const rows = Promise.all(newcomers.map((node) => node.ready().then(() => node.table('users').get('ann'))));
    await eventually(() => expect(newcomers[0].address).toBeDefined());
    known.push(newcomers[0].address);
    await eventually(() => expect(newcomers.map((node) => node.stats().syncs.count)).not.toContain(0));

    known.push(a.address);

    expect(await rows).toEqual([1, 1]);
  });

  test('that finds a newcomer which restarts over and over does not keep the others from starting', async () => {
    const known = [];
    const options = { secret: SECRET, joinTimeoutMs: 2000, discovery: strategy(() => known) };
    const steady = [openNode(options), openNode(options)];
    await eventually(() => expect(steady.map(({ address }) => address)).not.toContain(undefined));
    known.push(...steady.map(({ address }) => address));
    let ready = false;
    const starting = Promise.all(steady.map((node) => node.ready({ timeoutMs: 20_000 }))).finally(() => (ready = true));
    starting.catch(() => {});

    while (!ready) {
      const restless = openNode({ ...options, joinTimeoutMs: 50_000 });
      await eventually(() => expect(restless.stats().syncs.count).toBeGreaterThan(1));
      await restless.close({ timeoutMs: 100 }).catch(() => {});
    }

    await expect(starting).resolves.toHaveLength(2);
  });

  test('is told who the node is, and not its secret', async () => {
    const search = vi.fn(() => []);
    const options = { name: 'a', cluster: 'shop', advertise: '127.0.0.1:9' };
    const node = await startNode({ ...options, discovery: strategy(search, { complete: true }) });
    const [context] = search.mock.calls[0];
    const { id, address: listen } = node;
    expect(context).toMatchObject({ name: 'a', cluster: 'shop', id, listen, address: '127.0.0.1:9' });
    expect(inspect(context, { depth: null })).not.toContain(SECRET);
  });

  test('that returns nothing is called once, and pushes addresses until the node closes', async () => {
    const search = vi.fn();
    const a = await startNode({ joinTimeoutMs: 100, discovery: strategy(search) });
    const b = await startNode();
    const [{ found, signal }] = search.mock.calls[0];
    found([b.address]);
    await linked(a, b);
    expect(signal.aborted).toBe(false);
    await a.close();
    expect(signal.aborted).toBe(true);
    expect(search).toHaveBeenCalledTimes(1);
  });

  test('may be an instance of a class', async () => {
    const a = await startNode();
    class Fixed {
      name = 'fixed';
      #addresses = [a.address];
      search() {
        return this.#addresses;
      }
    }
    await linked(a, await startNode({ discovery: new Fixed() }));
  });

  test('that knows everyone lets a lone node be ready without waiting', async () => {
    const discovery = strategy(({ address }) => [address], { complete: true });
    const node = await startNode({ joinTimeoutMs: 3_600_000, discovery });
    expect(node.health().status).toBe('ok');
  });
});

test('discovery that first finds only this node keeps looking, and joins before it is ready', async () => {
  const a = await startNode();
  a.table('users').set('ann', 1);
  const others = [];
  const search = vi.fn(({ address }) => [address, ...others]);
  const b = openNode({ secret: SECRET, joinTimeoutMs: 50_000, discovery: strategy(search) });
  await calledAgain(search, 3);
  expect(b.health().status).toBe('down');
  others.push(a.address);
  await b.ready();
  expect(b.table('users').get('ann')).toBe(1);
});

test('a partial, empty or failed answer drops no link', async () => {
  const [b, c] = await Promise.all([startNode(), startNode()]);
  const search = vi.fn(() => [b.address, c.address]);
  const a = await startNode({ discovery: strategy(search) });
  await linked(a, b, c);
  const down = vi.fn();
  a.on('nodedown', down);
  for (const answer of [() => [b.address], () => [], () => Promise.reject(new Error('no answer'))]) {
    search.mockImplementation(answer);
    await calledAgain(search, 2);
    a.table('users').set('ann', 1);
    expect(await a.flush()).toEqual({ copies: 3 });
  }
  expect(down).not.toHaveBeenCalled();
});

test.each([
  ['names this node', (address) => [address], false],
  ['knows everyone, and leaves this node out', () => [], true],
])(
  'health() tells a node that cannot reach the others from one that is the first, if discovery %s',
  async (_, own, complete) => {
    const closing = createServer((socket) => socket.destroy());
    onTestFinished(() => closing.close());
    await once(closing.listen(0, '127.0.0.1'), 'listening');
    const others = [`127.0.0.1:${closing.address().port}`];
    const discovery = strategy(({ address }) => [...own(address), ...others], { complete });
    const node = await startNode({ joinTimeoutMs: 50, discovery });
    await eventually(() => expect(node.health().problems).toEqual([aloneWithout(others[0])]));
    others.pop();
    await eventually(() => expect(node.health()).toEqual({ status: 'ok', problems: [] }));
  },
);

test('an empty answer that is pushed is no news, even from a strategy that knows everyone', async () => {
  const search = vi.fn();
  const node = await startNode({ joinTimeoutMs: 50, discovery: strategy(search, { complete: true }) });
  const [{ found }] = search.mock.calls[0];
  const dead = `127.0.0.1:${await freePort()}`;
  found([dead]);
  await eventually(() => expect(node.health().problems).toEqual([aloneWithout(dead)]));
  found([]);
  expect(node.health().problems).toEqual([aloneWithout(dead)]);
});

test.each([
  ['picked its port', () => 0],
  ['was given its port', freePort],
])('a peer that %s and said goodbye is no problem, unless discovery goes on naming it', async (_, port) => {
  const search = vi.fn();
  const node = await startNode({ joinTimeoutMs: 50, discovery: strategy(search) });
  const peer = await startNode({ listen: `127.0.0.1:${await port()}` });
  const { address } = peer;
  const answer = () => search.mock.calls[0][0].found([address]);
  answer();
  await linked(node, peer);

  // As a look that was under way would end.
  node.on('nodedown', answer);
  await peer.close();
  await eventually(() => expect(engineOf(node).mesh.dialer.find(address).error).toBeDefined());
  expect(node.health()).toEqual({ status: 'ok', problems: [] });

  await eventually(() => {
    answer();
    expect(node.health().problems).toEqual([aloneWithout(address)]);
  });
});

describe('a strategy that fails', () => {
  test('shows in health() and the log, is retried ever more slowly, and recovers', async () => {
    const a = await startNode();
    const calls = [];
    let broken = true;
    const search = ({ signal }) => {
      calls.push({ at: performance.now(), signal });
      if (broken) throw new Error('The registry is down.');
      return [a.address];
    };
    const logger = recordingLogger();
    const b = await startNode({ logger, joinTimeoutMs: 50, discovery: strategy(search) });
    await eventually(() => expect(calls.length).toBeGreaterThanOrEqual(4));
    expect(b.health()).toEqual({
      status: 'degraded',
      problems: ['discovery: registry is failing. The registry is down.'],
    });
    expect(logger.lines).toContainEqual(expect.objectContaining({ level: 'warn', message: 'Discovery is failing' }));
    expect(calls[1].at - calls[0].at).toBeGreaterThan(100);
    expect(calls[3].at - calls[2].at).toBeGreaterThan(450);
    expect(calls[0].signal.aborted).toBe(true);

    broken = false;
    await linked(a, b);
    await eventually(() => expect(b.health()).toEqual({ status: 'ok', problems: [] }));
  });

  test.each([
    ['a string', () => '127.0.0.1:9', /must be an array of hosts with ports/],
    ['null', () => null, /must be an array of hosts with ports/],
    ['an address with no port', () => ['127.0.0.1'], /must be an array of hosts with ports/],
    ['a bad address, through found', ({ found }) => found([7]), /must be an array of hosts with ports/],
    ['an error that cannot be printed', () => Promise.reject(Object.create(null)), /cannot be printed/],
  ])('by giving %s says so', async (_, search, expected) => {
    const node = openNode({ secret: SECRET, discovery: strategy(search) });
    await eventually(() => expect(problemsOf(node)).toEqual([expect.stringMatching(expected)]));
  });

  test('still has the good addresses of its answer dialled', async () => {
    const a = await startNode();
    await linked(a, await startNode({ discovery: strategy(() => ['nonsense', a.address]) }));
  });

  test('does not hold up the others in a list', async () => {
    const a = await startNode();
    const discovery = [
      strategy(() => Promise.reject(new Error('No.')), { name: 'broken' }),
      strategy(() => new Promise(() => {}), { name: 'stuck' }),
      strategy(() => [a.address]),
    ];
    const b = await startNode({ discovery });
    await linked(a, b);
    expect(problemsOf(b)).toEqual(['discovery: broken is failing. No.']);
  });
});

test('a list waits for its slowest strategy', async () => {
  const search = vi.fn(() => []);
  const node = openNode({ secret: SECRET, joinTimeoutMs: 50_000, discovery: ['local', strategy(search)] });
  await calledAgain(search, 10);
  expect(node.health().status).toBe('down');
});

describe('close()', () => {
  test('waits for leave, which comes after the search has ended', async () => {
    const steps = [];
    const later = (step) => new Promise(setImmediate).then(() => void steps.push(step));
    const search = async ({ found, signal }) => {
      found([]);
      await new Promise((resolve) => signal.addEventListener('abort', resolve));
      await later('ended');
    };
    const leave = ({ signal }) => later(signal.aborted ? 'too late' : 'left');
    const node = await startNode({ discovery: strategy(search, { leave, complete: true }) });
    await node.close();
    expect(steps).toEqual(['ended', 'left']);
  });

  test('outlasts a search and a leave that never end', async () => {
    const [search, leave] = [vi.fn(() => new Promise(() => {})), vi.fn(() => new Promise(() => {}))];
    const node = await startNode({ joinTimeoutMs: 50, discovery: strategy(search, { leave }) });
    await node.close();
    expect(leave.mock.calls.map(([{ signal }]) => signal.aborted)).toEqual([true]);
  });

  test('logs a leave that throws', async () => {
    const logger = recordingLogger();
    const leave = () => Promise.reject(new Error('No.'));
    await (await startNode({ logger, discovery: strategy(() => [], { leave, complete: true }) })).close();
    expect(logger.lines).toContainEqual(expect.objectContaining({ level: 'warn', reason: 'No.' }));
  });

  test('before ready() still finds a peer to hand the writes to', async () => {
    const a = await startNode();
    const search = vi.fn(() => []);
    const b = openNode({ secret: SECRET, joinTimeoutMs: 50_000, discovery: strategy(search) });
    b.table('users').set('ann', 1);
    await calledAgain(search, 1);
    const closed = b.close({ timeoutMs: 50_000 });
    search.mockReturnValue([a.address]);
    await closed;
    expect(a.table('users').get('ann')).toBe(1);
  });
});
