import { expect, test } from 'vitest';
import { startProcess } from '../../cluster/started-process.js';
import { startNetwork } from '../../support/network.js';
import { eventually, openNode, startCluster } from '../../support/nodes.js';
import { coded, hold, withAtomics } from './nodes.js';

const PATIENT = { timeoutMs: 40_000 };
const ticketsOn = ({ node }) => node.stats().tables.find(({ name }) => name === 'tablemesh:live:locks').rows;

/** Puts one waiter of each member in line, in that order. Each adds its node's name and its token to `served`. */
async function lineUp(members, served) {
  const calls = [];
  for (const member of members) {
    const before = ticketsOn(member);
    calls.push(member.atomic.lock('x', ({ fencingToken }) => served.push([member.node.name, fencingToken]), PATIENT));
    await eventually(() => expect(members.map(ticketsOn)).toEqual(members.map(() => before + 1)));
  }
  return calls;
}

function expectRising(tokens) {
  expect(tokens.filter((token, at) => !(token > (tokens[at - 1] ?? 0)))).toEqual([]);
}

test('a lock gives what its function gives or throws, and is free afterwards', async () => {
  const [member] = await withAtomics([openNode()]);
  const { atomic } = member;
  const failure = new Error('mine');
  await expect(atomic.lock('x', () => Promise.reject(failure))).rejects.toBe(failure);
  const signal = await atomic.lock('x', (context) => atomic.lock('y', () => context.signal));
  expect([signal.aborted, ticketsOn(member)]).toEqual([true, 0]);
});

test('a waiter that gives up never runs, and leaves the line', async () => {
  const [a, b] = await withAtomics(await startCluster(2));
  const held = await hold(a, 'x');
  const ran = [];
  const controller = new AbortController();
  const aborted = b.atomic.lock('x', () => ran.push('aborted'), { signal: controller.signal });
  await eventually(() => expect(ticketsOn(b)).toBe(2));
  controller.abort();
  await expect(aborted).rejects.toEqual(coded('ABORTED'));
  await expect(a.atomic.lock('x', () => ran.push('late'), { timeoutMs: 1000 })).rejects.toEqual(
    coded('TIMEOUT', 'did not run'),
  );
  held.release();
  await b.atomic.lock('x', () => ran.push('next'));
  expect(ran).toEqual(['next']);
});

test("timeoutMs bounds only the wait, and the caller's signal reaches the function", async () => {
  const [member] = await withAtomics([openNode()]);
  const controller = new AbortController();
  const held = await hold(member, 'x', { timeoutMs: 1000, signal: controller.signal });
  await expect(member.atomic.lock('x', Boolean, { timeoutMs: 1200 })).rejects.toEqual(coded('TIMEOUT'));
  expect(held.signal.aborted).toBe(false);
  controller.abort();
  expect([await held.done, held.signal.reason.code]).toEqual(['aborted', 'ABORTED']);
});

test('each holder sees the plain writes of the last', async () => {
  const members = await withAtomics(await startCluster(3));
  const add = ({ atomic, rows }) => atomic.lock('x', () => rows.update('n', (old = 0) => old + 1), PATIENT);
  const totals = await Promise.all(Array.from({ length: 90 }, (_, at) => add(members[at % 3])));
  expect(new Set(totals).size).toBe(90);
});

test.each([undefined, 3])(
  'with expectedNodes %s, the leader closes with no call failing, and no lock or place lost',
  async (expectedNodes) => {
    const [a, b, c] = await withAtomics(await startCluster(3, { expectedNodes }));
    const [held, own] = [await hold(b, 'x'), await hold(a, 'own')];
    const served = [];
    const waiters = await lineUp([c, b, c, b], served);
    let isOver = false;
    const counting = [b, c, b, c].map(async ({ atomic, rows }) => {
      let count = 0;
      for (; !isOver; count++) await atomic.increment(rows, 'n', 1, PATIENT);
      return count;
    });
    const last = a.atomic.increment(a.rows, 'n');
    await a.node.close();
    await Promise.all([last, c.atomic.lock('own', Boolean, PATIENT)]);
    isOver = true;
    const total = (await Promise.all(counting)).reduce((sum, count) => sum + count, 1);
    expect([await b.atomic.get(b.rows, 'n'), held.signal.aborted, own.signal.reason.code, served]).toEqual([
      total,
      false,
      'CLOSED',
      [],
    ]);
    held.release();
    await Promise.all(waiters);
    expect(served.map(([name]) => name)).toEqual(['c', 'b', 'c', 'b']);
    expectRising([held.fencingToken, ...served.map(([, token]) => token)]);
  },
);

test('a holder that is cut off is aborted before the next begins', async () => {
  const network = await startNetwork(3, { expectedNodes: 3, downAfterMs: 2000 });
  const [, b, c] = await withAtomics(network.nodes);
  const held = await hold(c, 'x');
  const next = b.atomic.lock('x', ({ fencingToken }) => [held.signal.reason?.code, fencingToken], PATIENT);
  network.slow(20_000, c.node);
  const [code, token] = await next;
  expect(code).toBe('NO_QUORUM');
  expectRising([held.fencingToken, token]);
});

test('the lock of a process that is killed is freed', async () => {
  const options = { heartbeatMs: 200, downAfterMs: 3000 };
  const [a] = await withAtomics(await startCluster(1, options));
  const child = await startProcess({ ...options, peers: [a.node.address] });
  const token = await child.run(async ({ node, load }) => {
    const { Atomic } = await load('tablemesh/atomic');
    return new Promise((resolve) =>
      new Atomic(node).lock('x', ({ fencingToken }) => new Promise(() => resolve(fencingToken))),
    );
  });
  await expect(a.atomic.lock('x', Boolean, { timeoutMs: 500 })).rejects.toEqual(coded('TIMEOUT'));
  await child.kill();
  expectRising([token, await a.atomic.lock('x', ({ fencingToken }) => fencingToken, PATIENT)]);
});
