import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { compare } from '../../../bench/harness/comparison.js';
import { PEERS } from '../../../bench/harness/peers.js';
import { checkRows, keyAt, makeRows, rowAt } from '../../../bench/members/rows.js';
import { startCluster } from '../../../dist/cli/bench/cluster.js';
import { scattered } from '../../../dist/cli/bench/rows.js';
import { Scope } from '../../../dist/cli/bench/scope.js';

function openScope() {
  const scope = new Scope();
  onTestFinished(() => scope.close());
  return scope;
}

const plan = { peers: ['map', 'lru-cache', 'yjs'], runs: 3, progress() {} };

test('peers take turns in alternating order, and the warm-up is no figure', async () => {
  const turns = [];
  const entrants = await compare(openScope(), { ...plan, warmUp: true }, ({ peer }) => (round) => {
    turns.push(peer[0]);
    return { round };
  });
  expect(turns.join('')).toBe('mly' + 'mly' + 'ylm' + 'mly');
  expect(entrants[0].rounds).toEqual([{ round: 0 }, { round: 1 }, { round: 2 }]);
});

test('a peer that fails in one round has no figure at all, and its processes end', async () => {
  const children = [];
  const entrants = await compare(openScope(), plan, ({ peer, scope }) => {
    children.push(scope.spawn(process.execPath, ['-e', 'process.stdin.resume()']));
    return (round) => ({ time: peer === 'yjs' && round === 1 ? Number.NaN : 1 });
  });
  expect(entrants.map(({ rounds }) => rounds.length)).toEqual([3, 3, 0]);
  expect(entrants[2].failure).toBe('time came out as NaN.');
  expect(children.map(({ signalCode }) => signalCode)).toEqual(['SIGKILL', 'SIGKILL', 'SIGKILL']);
});

test('output that arrives after a process has ended is still quoted', async () => {
  const script = '(while kill -0 $$ 2>/dev/null; do :; done; echo last words >&2) & exit 3';
  const child = openScope().spawn('sh', ['-c', script]);
  expect((await child.ended).message).toBe('sh ended (3). last words');
});

test('a process counts as ended though one that it started keeps its pipes open', async () => {
  const child = openScope().spawn('sh', ['-c', 'sleep 600 & echo $!; exit 3']);
  const pid = Number(await once(child.stdout, 'data'));
  onTestFinished(() => process.kill(pid));
  expect((await child.ended).message).toBe(`sh ended (3). ${pid}`);
});

test('a run fails if a replica holds other rows than were written', async () => {
  const scope = openScope();
  const cluster = await startCluster({ scope, start: PEERS.tablemesh.prepare(scope) }, 2);
  await cluster.rate(10, { perTick: 5 });
  await cluster.replicas[0].call('load', { count: 50 });
  await expect(cluster.rate(10, { perTick: 5 })).rejects.toThrow('It holds 50 rows, not 20.');
});

test('a timed write fails if a replica was not there to acknowledge it', async () => {
  const scope = openScope();
  const { writer, replicas } = await startCluster({ scope, start: PEERS.tablemesh.prepare(scope) }, 2);
  await replicas[0].call('leave');
  await expect(writer.call('write', { count: 10, perTick: 5 })).rejects.toThrow('Only 0 of 1 replicas acknowledged.');
});

test('the check finds one wrong field', async () => {
  const rows = new Map([0, 1, 2].map((index) => [keyAt(index), rowAt(index)]));
  const store = { size: () => rows.size, getMany: (keys) => keys.map((key) => rows.get(key)) };
  await checkRows(store, { count: 3 });
  rows.get(keyAt(1)).roles.pop();
  await expect(checkRows(store, { count: 3 })).rejects.toThrow('Row 1 is wrong or missing.');
});

test('a row is a session of seven fields and about 200 bytes, under a key of 29 characters', () => {
  expect(keyAt(123_456)).toHaveLength(29);
  expect(Object.keys(rowAt(123_456))).toHaveLength(7);
  expect(Math.abs(JSON.stringify(rowAt(123_456)).length - 200)).toBeLessThan(10);
});

test('varied rows have many shapes, and keep their dates on the way to a store', () => {
  const { rows } = makeRows({ count: 2000, varied: true });
  expect(new Set(rows.map((row) => Object.keys(row).join())).size).toBeGreaterThan(500);
  expect(rows[0].placedAt).toBeInstanceOf(Date);
  expect(rows[7]).toEqual(rowAt(7, { varied: true }));
});

test('the scattered order visits every row once', () => {
  for (const size of [1, 300, 20_000]) expect(new Set(scattered(size).map(keyAt)).size).toBe(size);
});
