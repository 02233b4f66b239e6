import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { Atomic } from 'tablemesh/atomic';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { buildFile, parseFile } from '../../disk/files.js';
import { openClient } from '../../support/clients.js';
import { openGate, startNetwork } from '../../support/network.js';
import { eventually, openNode, scratchFolder, startCluster, startNode } from '../../support/nodes.js';
import { coded, withAtomics } from './nodes.js';

const MIB = 2 ** 20;
const PATIENT = { timeoutMs: 60_000 };
const times = (count, make) => Promise.all(Array.from({ length: count }, (_, at) => make(at)));

async function throughClient(node) {
  const client = await openClient(node);
  return { node: client, atomic: new Atomic(client), rows: client.table('rows') };
}

describe.each([
  ['a node', async (node) => (await withAtomics([node]))[0]],
  ['a client', throughClient],
])('in %s, a transaction', (_, open) => {
  test('reads its own writes, gives its result, and writes to any tables with their lifetimes', async () => {
    const member = await startNode();
    const { node, atomic, rows } = await open(member);
    const brief = node.table('brief', { ttlMs: 60_000 });
    await rows.set('gone', { n: 1 });
    const seen = await atomic.transaction(async (tx) => {
      const before = await tx.get(rows, 'gone');
      tx.delete(rows, 'gone');
      tx.set(brief, 'usual', 1);
      tx.set(brief, 'lasting', 2, { ttlMs: Infinity });
      return [before, await tx.get(rows, 'gone'), await tx.get(brief, 'usual'), await brief.has('usual')];
    });
    expect([seen, Object.isFrozen(seen[0])]).toEqual([[{ n: 1 }, undefined, 1, false], true]);
    expect([await rows.size, await brief.get('lasting'), await brief.expiresAt('lasting')]).toEqual([0, 2, undefined]);
    expect(await brief.expiresAt('usual')).toBeGreaterThan(Date.now());
  });

  test('writes nothing if it throws, or sets what cannot be stored, even if it catches that', async () => {
    const { node, atomic, rows } = await open(await startNode());
    const failure = new Error('mine');
    const ignoring = (write) => (tx) => expect(() => write(tx)).toThrow();
    for (const [work, error] of [
      [() => Promise.reject(failure), failure],
      [ignoring((tx) => tx.set(rows, 'b', () => {})), coded('INVALID_VALUE')],
      [ignoring((tx) => tx.set(node.table('users', { key: 'id' }), 1, { id: 2 })), coded('INVALID_KEY')],
      [ignoring((tx) => tx.set(rows, 'b', 1, { ttl: 5 })), coded('INVALID_OPTION', 'ttl')],
      [(tx) => tx.delete(openNode().table('rows'), 'b'), coded('INVALID_OPTION', 'this node')],
      [(tx) => times(5000, (at) => tx.get(rows, at)), coded('LIMIT_EXCEEDED', '5000 rows')],
      [(tx) => times(3, async (at) => tx.set(rows, at, Buffer.alloc(3 * MIB))), coded('LIMIT_EXCEEDED', '8 MiB')],
    ]) {
      await expect(atomic.transaction((tx) => tx.set(rows, 'a', 1) ?? work(tx))).rejects.toEqual(error);
    }
    expect(await rows.size).toBe(0);
  });

  test('takes as many rows and bytes as its limits say', async () => {
    const { atomic, rows } = await open(await startNode());
    await atomic.transaction(
      (tx) => times(5000, async (at) => tx.set(rows, at, (await tx.get(rows, at)) ?? 'é'.repeat(1600))),
      PATIENT,
    );
    expect(await rows.size).toBe(5000);
  });

  test('cannot be used after its function has ended, or its time', async () => {
    const { atomic, rows } = await open(await startNode());
    const [ended] = await atomic.transaction((tx) => [tx]);
    let late;
    const hang = (tx) => new Promise(() => (late = tx));
    await expect(atomic.transaction(hang, { timeoutMs: 20 })).rejects.toEqual(coded('TIMEOUT', 'Nothing was changed'));
    for (const tx of [ended, late]) {
      expect(() => tx.set(rows, 1, 1)).toThrow(coded('CLOSED', 'has ended'));
      expect(() => tx.delete(rows, 1)).toThrow(coded('CLOSED', 'has ended'));
      await expect(tx.get(rows, 1)).rejects.toEqual(coded('CLOSED', 'has ended'));
    }
  });

  test.each(['returned', 'threw'])(
    'runs again if it %s on half of another, or on a row that was absent',
    async (how) => {
      const { atomic, rows } = await open(await startNode());
      const work = vi.fn(async (tx) => {
        const first = await tx.get(rows, 'a');
        if (work.mock.calls.length === 1)
          await atomic.transaction((other) => ['a', 'b'].map((key) => other.set(rows, key, 1)));
        const seen = [first, await tx.get(rows, 'b')];
        if (how === 'threw' && seen[0] !== seen[1]) throw new Error('half');
        return seen;
      });
      expect([await atomic.transaction(work), work.mock.calls.length]).toEqual([[1, 1], 2]);
    },
  );

  test('names the row whose conflicts outlast its time', async () => {
    const { atomic, rows } = await open(await startNode());
    const work = async (tx) => {
      tx.set(rows, 'calm', (await tx.get(rows, 'busy')) ?? 0);
      await rows.set('busy', 1);
      await sleep(20);
    };
    await atomic.get(rows, 'calm');
    const error = await atomic.transaction(work, { timeoutMs: 1500 }).catch((thrown) => thrown);
    expect([error, await rows.has('calm')]).toEqual([coded('VERSION_CONFLICT', 'rows["busy"]'), false]);
  });
});

test('a row that expired since it was read is absent, and one that came and went still is', async () => {
  const [{ atomic, rows }] = await withAtomics([openNode()]);
  rows.set('brief', 1, { ttlMs: 60_000 });
  const expiring = async (tx) => {
    const row = await tx.get(rows, 'brief');
    rows.touch('brief', 1);
    await eventually(() => expect(rows.has('brief')).toBe(false));
    return row;
  };
  const passing = vi.fn(async (tx) => [await tx.get(rows, 'k'), rows.set('k', 1).delete('k')]);
  expect([await atomic.transaction(expiring), await atomic.transaction(passing)]).toEqual([
    undefined,
    [undefined, true],
  ]);
  expect(passing).toHaveBeenCalledTimes(1);
});

test('transfers on three nodes and a client keep the total, for every reader and watcher', async () => {
  const members = await withAtomics(await startCluster(3));
  const callers = [...members, await throughClient(members[1].node)];
  const totals = new Set();
  for (const { node, rows } of members) {
    const savings = node.table('savings');
    const look = () => totals.add([...rows.values(), ...savings.values()].reduce((sum, one) => sum + one, 0));
    for (const table of [rows, savings]) table.watch(look);
  }
  await times(200, (at) => {
    const { node, atomic, rows } = callers[at % 4];
    return atomic.transaction(async (tx) => {
      const savings = node.table('savings');
      const [from = 0, to = 0] = [await tx.get(rows, at % 3), await tx.get(savings, at % 5)];
      tx.set(rows, at % 3, from - 1);
      tx.set(savings, at % 5, to + 1);
    }, PATIENT);
  });
  await eventually(() => {
    for (const { node } of members) expect([...node.table('savings').values()]).toEqual([40, 40, 40, 40, 40]);
  });
  expect([[...totals], members[0].node.stats().transactions.commits]).toEqual([[0], 200]);
});

test('a slow transaction on a far node gets its turn among quick ones and increments', async () => {
  const network = await startNetwork(2);
  const [near, far] = await withAtomics(network.nodes);
  network.slow(10, near.node);
  let isOver = false;
  const repeat = async (call) => {
    let count = 0;
    for (; !isOver; count++) await call();
    return count;
  };
  const busy = Promise.all([
    repeat(() => near.atomic.update(near.rows, 'a', (old = 0) => old + 1, PATIENT)),
    repeat(() => near.atomic.increment(near.rows, 'b', 1, PATIENT)),
  ]);
  await far.atomic.transaction(async (tx) => {
    for (const key of ['a', 'b']) tx.set(far.rows, key, ((await tx.get(far.rows, key)) ?? 0) + 0.5);
    await sleep(400);
  }, PATIENT);
  isOver = true;
  const counts = await busy;
  expect([await far.atomic.get(far.rows, 'a'), await far.atomic.get(far.rows, 'b')]).toEqual(
    counts.map((count) => count + 0.5),
  );
});

test('transactions of one process on one row run twice at most, and one that gives up holds up no other', async () => {
  const [{ atomic, rows }] = await withAtomics([openNode()]);
  const add = vi.fn(async (tx) => tx.set(rows, 'n', ((await tx.get(rows, 'n')) ?? 0) + 1));
  const giveUp = new AbortController();
  const calls = Promise.allSettled(
    Array.from({ length: 50 }, (_, at) => atomic.transaction(add, at === 40 ? { signal: giveUp.signal } : PATIENT)),
  );
  await nextTurn();
  giveUp.abort();
  expect((await calls).filter(({ reason }) => reason).map(({ reason }) => reason.code)).toEqual(['ABORTED']);
  expect([rows.get('n'), add.mock.calls.length < 100]).toEqual([49, true]);
});

test('a log that is cut anywhere holds all of a transaction or none', async () => {
  const dataDir = scratchFolder();
  const [{ node, atomic, rows }] = await withAtomics([openNode({ dataDir })]);
  await atomic.transaction((tx) => times(1000, async (at) => tx.set(rows, at, 'x'.repeat(1000))));
  await node.flush({ disk: true });
  const log = readdirSync(dataDir).find((name) => name.startsWith('log'));
  const file = parseFile(readFileSync(join(dataDir, log)));
  await node.close();
  const sizes = new Set();
  for (let kept = 1; kept <= file.blocks.length; kept++) {
    const copy = scratchFolder();
    cpSync(dataDir, copy, { recursive: true, filter: (path) => !path.endsWith('raft') });
    writeFileSync(join(copy, log), buildFile({ ...file, blocks: file.blocks.slice(0, kept) }));
    sizes.add(openNode({ dataDir: copy }).table('rows').size);
  }
  expect([...sizes]).toEqual([0, 1000]);
});

test('update sets the lifetime that it is given, unless it is to keep one, and increment gives one to a row that has none', async () => {
  const [{ atomic, rows }] = await withAtomics([openNode()]);
  const minutesLeft = (key) => Math.round((rows.expiresAt(key) - Date.now()) / 60_000);
  for (const key of ['set', 'same', 'kept', 'plain', 'lasting']) rows.set(key, 1, { ttlMs: 600_000 });
  rows.set('filled', 1).set('window', 1);
  const hour = { ttlMs: 3_600_000 };
  await Promise.all([
    atomic.update(rows, 'set', () => 2, hour),
    atomic.update(rows, 'same', (old) => old, hour),
    atomic.update(rows, 'kept', () => 2, { ...hour, keepTtl: true }),
    atomic.update(rows, 'filled', () => 2, { ...hour, keepTtl: true }),
    atomic.update(rows, 'plain', () => 2),
    atomic.update(rows, 'lasting', () => 2, { ttlMs: Infinity }),
    atomic.increment(rows, 'window', 1, hour),
  ]);
  expect(['set', 'same', 'kept', 'filled', 'plain', 'window'].map(minutesLeft)).toEqual([60, 60, 10, 60, 10, 60]);
  expect(rows.expiresAt('lasting')).toBeUndefined();
});

test('with keepTtl off and no lifetime, update gives the row that of its table', async () => {
  const [{ atomic, rows }] = await withAtomics([openNode()]);
  rows.set('k', 1, { ttlMs: 60_000 });
  await atomic.update(rows, 'k', () => 2, { keepTtl: false });
  expect([rows.get('k'), rows.expiresAt('k')]).toEqual([2, undefined]);
});

test('a conflict that was slow to be told leaves a transaction the rest of its time', async () => {
  const member = await startNode();
  const gate = Object.assign(await openGate(), { target: member.address });
  onTestFinished(gate.close);
  const { atomic, rows } = await throughClient(gate);
  await atomic.increment(rows, 'k');
  const change = vi.fn((old) => old + 1);
  change.mockImplementationOnce((old) => {
    member.table('rows').set('k', 10);
    setTimeout(gate.holdRequests(), 2100);
    return old + 1;
  });
  expect([await atomic.update(rows, 'k', change), change.mock.calls.length]).toEqual([11, 2]);
});

test('a function that never returns holds up only its own row, and its call ends with the node', async () => {
  const [{ node, atomic, rows }] = await withAtomics([openNode()]);
  await atomic.increment(rows, 'k');
  const stuck = Promise.allSettled([1, 2].map(() => atomic.update(rows, 'k', () => new Promise(() => {}), PATIENT)));
  await expect(atomic.update(rows, 'k', () => 1, { timeoutMs: 50 })).rejects.toEqual(
    coded('VERSION_CONFLICT', "behind this process's earlier calls"),
  );
  await node.close();
  expect((await stuck).map(({ reason }) => reason.code)).toEqual(['CLOSED', 'CLOSED']);
});
