import { setTimeout as sleep } from 'node:timers/promises';
import { Atomic } from 'tablemesh/atomic';
import { expect, test, vi } from 'vitest';
import { openClient } from '../../support/clients.js';
import { hostOf } from '../../support/inside.js';
import { eventually, openNode, startCluster } from '../../support/nodes.js';
import { coded, hold, withAtomics } from './nodes.js';

const PATIENT = { timeoutMs: 60_000 };
const tickets = (node, count) =>
  eventually(() => expect(hostOf(node).tables.table('tablemesh:live:locks').size).toBe(count));

async function twoNodesAndClient() {
  const members = await withAtomics(await startCluster(2));
  return [...members, { atomic: new Atomic(await openClient(members[1].node)) }];
}

test('tryLock runs its function only if the lock is free, and leaves nothing in line', async () => {
  const callers = await twoNodesAndClient();
  const held = await hold(callers[0], 'l');
  const work = vi.fn(({ fencingToken }) => fencingToken > held.fencingToken);
  for (const { atomic } of callers) expect(await atomic.tryLock('l', work)).toEqual({ acquired: false });
  await tickets(callers[0].node, 1);
  held.release();
  await held.done;
  for (const { atomic } of callers) expect(await atomic.tryLock('l', work)).toEqual({ acquired: true, value: true });
  await expect(callers[2].atomic.tryLock('l', () => Promise.reject(new Error('mine')))).rejects.toThrow('mine');
  expect(work).toHaveBeenCalledTimes(3);
  await tickets(callers[0].node, 0);
});

test('with four permits, four hold the lock and never five', async () => {
  const callers = await twoNodesAndClient();
  const tokens = new Set();
  let [holders, most] = [0, 0];
  const work = async ({ fencingToken }) => {
    tokens.add(fencingToken);
    most = Math.max(most, ++holders);
    await eventually(() => expect(most).toBeGreaterThanOrEqual(4));
    await sleep(5);
    holders--;
  };
  await Promise.all(
    Array.from({ length: 30 }, (_, at) => callers[at % 3].atomic.lock('api', work, { permits: 4, ...PATIENT })),
  );
  expect([most, tokens.size]).toEqual([4, 30]);
});

test("where callers give different permits each one's limit holds, and nobody passes the line", async () => {
  const [member] = await withAtomics([openNode()]);
  const tried = async (permits) => (await member.atomic.tryLock('l', () => {}, { permits })).acquired;
  const shared = await hold(member, 'l', { permits: 3 });
  expect([await tried(1), await tried(2)]).toEqual([false, true]);
  const coming = hold(member, 'l', PATIENT);
  await tickets(member.node, 2);
  expect(await tried(3)).toBe(false);
  shared.release();
  const alone = await coming;
  expect(await tried(3)).toBe(false);
  alone.release();
  for (const permits of [0, 1.5, 1001])
    await expect(tried(permits)).rejects.toEqual(coded('INVALID_OPTION', 'permits'));
});
