import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Keyv } from 'keyv';
import { Beacon } from 'tablemesh/beacon';
import { Documents } from 'tablemesh/documents';
import { KeyvStore } from 'tablemesh/keyv';
import { describe, expect, onTestFinished, test } from 'vitest';
import { openProcess, setSkew, startProcess } from '../../cluster/started-process.js';
import { engineOf } from '../../support/inside.js';
import { openGate, startNetwork } from '../../support/network.js';
import { eventually, openNode, SECRET, scratchFolder, startCluster, startNode } from '../../support/nodes.js';

const [MINUTE, YEAR] = [60_000, 365 * 86_400_000];
const WRONG = [
  ['five years ahead', 5 * YEAR],

  ['ten minutes behind', -10 * MINUTE],
  ['in 1970', 1000 - Date.now()],
];
const QUICK = { heartbeatMs: 100, downAfterMs: 30_000 };
const problems = ({ node }) => node.health().problems;
const flush = ({ node }) => node.flush();

/** The row ends `ttlMs` after some moment since `from`, give or take what a busy machine adds to a round trip. */
function expectEnd(table, key, from, ttlMs) {
  expect(table.expiresAt(key)).toBeGreaterThan(from + ttlMs - 1000);
  expect(table.expiresAt(key)).toBeLessThan(Date.now() + ttlMs + 1000);
}

/** A write before `ready()` that comes after a clear, and the later of two writes in a partition, both stand. */
async function expectLaterWins({ nodes: [a, b], cut, heal }) {
  a.table('t').clear();
  await a.flush();
  await sleep(300);
  const joiner = openNode({ secret: SECRET, peers: [a.address] });
  joiner.table('t').set('early', 1);
  await joiner.flush();
  await b.catchUp();
  expect([a, b, joiner].map((node) => node.table('t').get('early'))).toEqual([1, 1, 1]);
  await joiner.close();

  cut(a);
  for (const [key, first, second] of [
    ['x', a, b],
    ['y', b, a],
  ]) {
    for (let round = 0; round < 10; round++) first.table('t').set(key, 'older');
    await sleep(300);
    second.table('t').set(key, 'later');
  }
  await heal();
  await Promise.all([a.catchUp(), b.catchUp()]);
  for (const node of [a, b]) expect([node.table('t').get('x'), node.table('t').get('y')]).toEqual(['later', 'later']);
}

/** Each end of a link is up at a moment of its own. */
function linkedTo(child, peer) {
  return eventually(async () => {
    const [id, isUp] = await child.run(({ node }, peerId) => [node.id, node.isOnline(peerId)], peer.id);
    expect([isUp, peer.isOnline(id)]).toEqual([true, true]);
  });
}

/** A ready node with a wrong clock that has met nobody. `join` lets it reach `peer`. */
async function startApart(peer, skewMs, options) {
  const gate = await openGate();
  onTestFinished(gate.close);
  const child = await startProcess({ peers: [gate.address], joinTimeoutMs: 50, ...QUICK, ...options }, skewMs);

  const join = async () => {
    gate.target = peer.address;
    await linkedTo(child, peer);
    await child.run(({ node }) => node.flush().then(() => node.catchUp()));
  };
  return { child, join };
}

describe.each(WRONG)('a clock that is %s', (_, skewMs) => {
  test('from the start harms no later write, and its rows end when asked', async () => {
    const network = await startNetwork(2);
    const [a] = network.nodes;
    const c = openProcess();
    await setSkew(c, skewMs);
    const from = Date.now();
    const leftMs = await c.run(
      async (context, options) => {
        context.open(options);
        const rows = context.node.table('rows');
        rows.set('before ready', 1, { ttlMs: 60_000 });
        await context.node.flush();
        rows.set('after', 1, { ttlMs: 60_000 });
        await context.node.flush();
        return rows.expiresAt('after') - Date.now();
      },
      { secret: SECRET, peers: [a.address] },
    );
    expect(leftMs).toBeGreaterThan(50_000);
    expect(leftMs).toBeLessThan(60_100);
    for (const key of ['before ready', 'after']) expectEnd(a.table('rows'), key, from, 60_000);
    expect(await c.run(problems)).toEqual([
      expect.stringMatching(/^skew: this node's clock is \d+ s .* cluster's time/),
    ]);
    await c.run(({ node }) => node.close());
    await expectLaterWins(network);
    await eventually(() => expect(a.health().problems).toEqual([]));
  });

  test.each(['linked', 'cut off'])('after a jump, %s, changes no deadline', async (how) => {
    const gate = await openGate();
    onTestFinished(gate.close);
    const a = await startNode({ ...QUICK, advertise: gate.address });
    gate.target = a.address;
    const b = await startProcess({ peers: [gate.address], ...QUICK, advertise: gate.address });
    const rows = a.table('rows');
    for (const key of ['held', 'touched']) rows.set(key, 1, { ttlMs: 5 * MINUTE });
    await a.flush();
    if (how === 'cut off') {
      gate.shut();
      await eventually(async () => expect(await b.run(problems)).not.toEqual([]));
    }
    const from = Date.now();
    const held = await b.run((context, skewMs) => {
      context.skewMs = skewMs;
      const table = context.node.table('rows');
      context.node.counters('hits').add('ip', 1, { ttlMs: 40_000 });
      table.set('set', 1, { ttlMs: 50_000 });
      table.touch('touched', 60_000);
      return table.get('held');
    }, skewMs);
    gate.open();
    await eventually(() => expect(a.table('rows').has('set')).toBe(true));
    await b.run(flush);
    expect(held).toBe(1);
    expectEnd(a.counters('hits'), 'ip', from, 40_000);
    expectEnd(a.table('rows'), 'set', from, 50_000);
    expectEnd(a.table('rows'), 'touched', from, 60_000);
    await setSkew(b, 0);
    const skews = async () => [...(await b.run(problems)), ...a.health().problems].filter((it) => /^skew/.test(it));
    await eventually(async () => expect(await skews()).toEqual([]));
  });

  test.each([true, false])('ends no row of a Keyv, which has dates of its own (serialized: %s)', async (serialized) => {
    const a = await startNode();
    const b = await startProcess({ peers: [a.address] }, skewMs);
    const keyv = new Keyv({ store: new KeyvStore({ node: a }) });
    if (!serialized) keyv.serialize = keyv.deserialize = undefined;
    const value = { expires: 5 };
    await keyv.set('right', value, MINUTE);
    await keyv.set('for good', value);
    await a.flush();
    const [seen, leftMs] = await b.run(async ({ node, load }, serialized) => {
      const [{ Keyv }, { KeyvStore }] = await Promise.all(['keyv', 'tablemesh/keyv'].map(load));
      const keyv = new Keyv({ store: new KeyvStore({ node }) });
      if (!serialized) keyv.serialize = keyv.deserialize = undefined;
      await keyv.set('wrong', { expires: 5 }, 60_000);
      const seen = await keyv.get(['right', 'wrong', 'for good']);
      await node.flush();
      return [seen, (await keyv.getRaw('right'))?.expires - Date.now()];
    }, serialized);
    expect(seen).toEqual([value, value, value]);
    const rows = {};
    for await (const [key, row] of keyv.iterator()) rows[key] = row;
    expect(rows).toEqual({ right: value, wrong: value, 'for good': value });
    for (const ms of [leftMs, (await keyv.getRaw('wrong')).expires - Date.now()]) {
      expect(ms).toBeGreaterThan(MINUTE - 20_000);
      expect(ms).toBeLessThan(MINUTE + 1000);
    }
  });

  test('while its node is alone has its writes and clears ranked by when they were made, on disk too', async () => {
    const [a, b] = await startCluster(2, QUICK);
    const dataDir = scratchFolder();
    a.table('cleared').set('earlier', 1);
    a.table('rows').set('c is later', 'a');
    const { child: c, join } = await startApart(a, skewMs, { dataDir });
    await sleep(1200);
    const from = Date.now();
    await c.run(({ node }) => {
      node.table('cleared').clear();
      for (const key of ['a is later', 'c is later']) node.table('rows').set(key, 'c', { ttlMs: 60_000 });
      for (const amount of [1, 2]) node.counters('sums').add('kept', amount, { ttlMs: 60_000 });
      node.counters('sums').add('deleted', 5);
      node.counters('sums').delete('deleted');
      node.counters('sums').add('deleted', 7);
      globalThis.changes = [];
      node.table('rows').watch(({ key, type }) => globalThis.changes.push([type, key]));
    });
    await sleep(1200);
    a.table('cleared').set('later', 1);
    a.table('rows').set('a is later', 'a');
    await join();

    const state = ({ node }) => ['cleared', 'rows'].map((name) => Object.fromEntries(node.table(name)));
    const sums = ({ node }) => Object.fromEntries(node.counters('sums'));
    const expected = [{ later: 1 }, { 'a is later': 'a', 'c is later': 'c' }];
    await b.catchUp();
    expect([state({ node: a }), state({ node: b }), await c.run(state)]).toEqual([expected, expected, expected]);
    expect(await c.run(() => globalThis.changes)).toEqual([['set', 'a is later']]);
    expectEnd(a.table('rows'), 'c is later', from, 60_000);
    expectEnd(a.counters('sums'), 'kept', from, 60_000);

    await c.run(({ node }) => node.flush({ disk: true }));
    await c.kill();
    const node = await startNode({ dataDir, peers: [a.address] });
    await node.flush();
    expect([state({ node }), state({ node: a })]).toEqual([expected, expected]);
    expect([sums({ node }), sums({ node: a })]).toEqual(Array(2).fill({ kept: 3, deleted: 7 }));
  });
});

test('a clock that stands still is overruled', async () => {
  const a = await startNode(QUICK);
  const b = await startProcess({ peers: [a.address], ...QUICK });
  await b.run(() => {
    const stuck = Date.now();
    Date.now = () => stuck;
  });
  await eventually(async () => expect(await b.run(problems)).toEqual([expect.stringContaining("cluster's time")]));
});

test('clocks that all jump together are followed', async () => {
  const a = await startProcess(QUICK);
  const all = [a, await startProcess({ peers: [a.address], ...QUICK })];
  await a.run(({ node }) => node.table('rows').set('k', 1, { ttlMs: 60_000 }) && node.flush());
  await Promise.all(all.map((child) => setSkew(child, 10 * MINUTE)));
  const state = ({ node }) => [node.table('rows').has('k'), node.health().status];
  for (const child of all) await eventually(async () => expect(await child.run(state)).toEqual([false, 'ok']));
});

test('the first node of a cluster is outvoted by the next two', async () => {
  const c = await startProcess(QUICK, 5 * YEAR);
  await c.run(({ node }) => void node.table('rows').set('k', 1));
  const network = await startNetwork(2);
  const [a] = network.nodes;
  const bridge = await startNode({ peers: [a.address, c.address], ...QUICK });
  await linkedTo(c, bridge);
  await eventually(async () => expect(await c.run(problems)).toEqual([expect.stringContaining("cluster's time")]));
  const from = Date.now();
  await c.run(({ node }) => node.table('rows').set('k', 2, { ttlMs: 60_000 }) && node.flush());
  await a.catchUp();
  expectEnd(a.table('rows'), 'k', from, 60_000);
  await Promise.all([c.run(({ node }) => node.close()), bridge.close()]);
  await expectLaterWins(network);
});

/** The folders of two nodes that have closed. `writers` each left a row of ten minutes, stamped `aheadMs` ahead. */
async function storedPair(writers, aheadMs) {
  const folders = [scratchFolder(), scratchFolder()];
  const nodes = await startCluster(2, (index) => ({ dataDir: folders[index] }));
  engineOf(nodes[0]).replica.clock.observe((Date.now() + aheadMs) * 2048);
  for (const node of nodes.slice(0, writers)) node.table('rows').set(node.name, 1, { ttlMs: 10 * MINUTE });
  await Promise.all(nodes.map((node) => node.flush()));
  for (const node of nodes) await node.close();
  return folders;
}

test.each([1, 2])(
  'of two nodes that restart, of which %i wrote, one that is first and ahead ends no row',
  async (writers) => {
    const folders = await storedPair(writers, 0);
    // It waits for the member that outlived it, long enough for its sweeper to run.
    const c = await startProcess({ dataDir: folders[0], joinTimeoutMs: 500, ...QUICK }, 5 * YEAR);
    const a = await startNode({ dataDir: folders[1], peers: [c.address], ...QUICK });
    await eventually(async () => expect(await c.run(({ node }) => node.table('rows').size)).toBe(writers));
    expect(a.table('rows').size).toBe(writers);
  },
);

describe.each([60 * MINUTE, 5 * YEAR])('a node that restarts with its clock %i ms ahead, and then joins', (skewMs) => {
  /** A folder that `write` filled is opened under that clock, with a gate that leads nowhere as its only peer. */
  async function reopen(write) {
    const dataDir = scratchFolder();
    const before = await startNode({ dataDir });
    write(before, { ttlMs: 10 * MINUTE });
    await before.close();

    const gate = await openGate();
    onTestFinished(gate.close);
    const c = openProcess();
    await setSkew(c, skewMs);
    const options = { secret: SECRET, listen: '127.0.0.1:0', dataDir, peers: [gate.address], ...QUICK };
    await c.run((context, options) => void context.open(options), options);
    return { c, gate, dataDir };
  }

  /** `early` runs there before it is ready. */
  async function restart(write, early) {
    const [a] = await startCluster(2, QUICK);
    const { c, gate } = await reopen(write);
    await c.run(early);
    // Long enough for its sweeper to run.
    await sleep(1000);
    gate.target = a.address;
    await c.run(({ node }) => node.ready().then(() => node.flush()));
    return [a, c];
  }

  test('keeps the rows that it alone holds, if they are not truly due', async () => {
    const [a, c] = await restart(
      (node, life) => {
        node.table('rows').set('k', 1, life).set('deleted', 1, life).set('over', 1, { ttlMs: 500 });
        node.cache('cached').set('k', 1, life);
        node.counters('sums').add('k', 1, life);
      },
      ({ node }) => void node.table('rows').delete('deleted'),
    );
    const held = ({ node }) => [[...node.table('rows')], node.cache('cached').get('k'), node.counters('sums').get('k')];
    expect(await c.run(held)).toEqual([[['k', 1]], 1, 1]);
    await eventually(() => expect(held({ node: a })).toEqual([[['k', 1]], 1, 1]));
  });

  test('keeps them too if its log outgrows the limit meanwhile', async () => {
    const [, c] = await restart(
      (node, life) => node.table('rows').set('k', 1, life),
      ({ node }) => {
        for (let round = 0; round < 12; round++) node.table('big').set('k', Buffer.alloc(2 ** 20, round));
      },
    );
    expect(await c.run(({ node }) => node.table('rows').get('k'))).toBe(1);
  });

  test('corrects what it wrote, also if its clock was set right in between', async () => {
    const [a] = await restart(
      (node, life) => node.table('rows').set('k', 1, life),
      async (context) => {
        context.node.table('rows').set('ahead', 1, { ttlMs: 60_000 });
        context.skewMs = 0;
        await new Promise((resolve) => setTimeout(resolve, 50));
        context.node.table('rows').set('right', 1, { ttlMs: 60_000 });
      },
    );
    await eventually(() => expect(a.table('rows').size).toBe(3));
    expect(a.table('rows').expiresAt('ahead') - Date.now()).toBeLessThan(61_000);
  });

  test('keeps them too if it is killed first, and then starts with the right time', async () => {
    const { c, dataDir } = await reopen((node, life) => {
      node.table('rows').set('k', 1, life);
      node.counters('sums').add('k', 1, life);
    });
    await sleep(1000);
    await c.kill();
    const node = await startNode({ dataDir });
    expect([node.table('rows').get('k'), node.counters('sums').get('k')]).toEqual([1, 1]);
  });

  test('revives no row whose tombstone went past the cap meanwhile', async () => {
    const [, c] = await restart(
      (node, life) => node.cache('cached').set('k', 1, life),
      ({ node }) => {
        node.cache('cached').delete('k');
        for (let key = 0; key < 25_000; key++) node.cache('cached').set(key, true);
      },
    );
    expect(await c.run(({ node }) => node.cache('cached').has('k'))).toBe(false);
  });
});

test('stamps of the future do not count against the right clock of two that restart', async () => {
  const folders = await storedPair(1, 5 * YEAR);
  const a = await startNode({ dataDir: folders[1], ...QUICK });
  const c = await startProcess({ dataDir: folders[0], peers: [a.address], ...QUICK }, 5 * YEAR + MINUTE);
  await eventually(async () => expect(await c.run(({ node }) => node.table('rows').size)).toBe(1));
  expect(a.table('rows').size).toBe(1);
});

test('a node whose clock has always been months behind does not win by restarting', async () => {
  const a = await startNode(QUICK);
  a.table('rows').set('k', 1);
  const options = { dataDir: scratchFolder(), peers: [a.address], ...QUICK };
  for (let run = 0; run < 2; run++) {
    const c = await startProcess(options, -YEAR / 2);
    expect(await c.run(problems)).toEqual([expect.stringContaining("behind the cluster's time")]);
    await c.run(({ node }) => node.close());
  }
});

test.each([5, 1000])('a cluster whose files hold stamps %i years ahead loses no later write', async (years) => {
  const folders = [scratchFolder(), scratchFolder()];
  const old = openProcess();
  await setSkew(old, years * YEAR);
  await old.start({ dataDir: folders[0] });
  await old.run(({ node }) => node.table('rows').set('old', 1) && node.close());
  cpSync(folders[0], folders[1], { recursive: true });
  const network = await startNetwork(2, (index) => ({ dataDir: folders[index] }));
  await expectLaterWins(network);
  expect(network.nodes[1].table('rows').get('old')).toBe(1);
});

test('nor does it after a full restart, when the last nodes to start meet each other first', async () => {
  const folders = [scratchFolder(), scratchFolder(), scratchFolder()];
  const before = await startCluster(3, (index) => ({ dataDir: folders[index], ...QUICK }));
  engineOf(before[0]).replica.clock.observe((Date.now() + 5 * YEAR) * 2048);
  before[0].table('rows').set('k', 'first');
  await before[0].flush();
  await Promise.all(before.map((node) => node.close()));

  const apart = { secret: SECRET, listen: '127.0.0.1:0', ...QUICK };
  const early = openNode({ dataDir: folders[0], ...apart });
  await sleep(2000);
  early.table('rows').set('k', 'older');
  await sleep(500);
  const gate = await openGate();
  onTestFinished(gate.close);
  const one = openNode({ dataDir: folders[1], ...apart });
  await eventually(() => expect(one.address).toBeDefined());
  const other = openNode({ dataDir: folders[2], ...apart, peers: [one.address, gate.address] });
  await eventually(() => expect(other.isOnline(one.id)).toBe(true));
  other.table('rows').set('k', 'later');
  gate.target = early.address;
  const nodes = [early, one, other];
  await Promise.all(nodes.map((node) => node.flush()));
  await eventually(() => expect(nodes.map((node) => node.table('rows').get('k'))).toEqual(Array(3).fill('later')));
});

test('nodes that once agreed on a time that was behind do not start again with stamps ahead', async () => {
  const folders = await storedPair(1, 0);
  const alone = { joinTimeoutMs: 100, ...QUICK };
  const one = await startProcess({ dataDir: folders[0], ...alone }, -60 * MINUTE);
  const other = await startProcess({ dataDir: folders[1], peers: [one.address], ...alone }, -60 * MINUTE);
  await eventually(() => expect(readFileSync(join(folders[0], 'members'), 'utf8')).toContain('levelAt'));
  for (const each of [one, other]) await each.kill();

  const gate = await openGate();
  onTestFinished(gate.close);
  const early = await startNode({ dataDir: folders[0], ...alone });
  await startNode({ dataDir: folders[1], peers: [early.address], ...alone });
  const late = await startNode({ peers: [gate.address], ...alone });
  await startNode({ peers: [late.address], ...alone });
  early.table('rows').set('k', 'older');
  await sleep(100);
  late.table('rows').set('k', 'later');
  gate.target = early.address;
  await eventually(() => expect([early, late].map((node) => node.table('rows').get('k'))).toEqual(['later', 'later']));
});

test('what a node registered and edited under a wrong clock carries on after it has joined', async () => {
  const gate = await openGate();
  onTestFinished(gate.close);
  const a = await startNode({ peers: [gate.address], joinTimeoutMs: 50, ...QUICK });
  const c = await startProcess(QUICK, 5 * YEAR);
  await c.run(async (context) => {
    const [{ Beacon }, { Documents }] = await Promise.all(
      ['tablemesh/beacon', 'tablemesh/documents'].map(context.load),
    );
    await new Beacon(context.node).register({ resource: 'mail' });
    context.text = new Documents(context.node, 'notes').open('n').getText();
    context.text.insert(0, 'one');
  });
  gate.target = c.address;
  await linkedTo(c, a);
  await c.run(({ node }) => node.catchUp());
  await c.run(({ node, text }) => text.insert(3, ' two') ?? node.flush());
  const notes = new Documents(a, 'notes');
  expect(notes.open('n').getText().toString()).toBe('one two');
  expect(new Beacon(a).nodes()).toMatchObject([{ resource: 'mail', status: 'online' }]);
  notes.delete('n');
  await a.flush();
  expect(await c.run(({ text }) => text.doc.isDestroyed)).toBe(true);
});
