import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { MergingRows } from '../../../dist/tables/merging-rows.js';
import { isolate, settled, stopClock } from '../../support/cache-nodes.js';
import { engineOf } from '../../support/inside.js';
import { startNetwork } from '../../support/network.js';
import { eventually, linked, openNode, scratchFolder, startCluster, startNode } from '../../support/nodes.js';

const coded = (code) => expect.objectContaining({ name: 'TablemeshError', code });
const hits = (node) => node.counters('hits');
const totals = (nodes) => nodes.map((node) => hits(node).get('x'));

describe('on one node', () => {
  test('add returns the total, and an absent counter is 0', () => {
    const counters = hits(openNode());
    expect([counters.add('x'), counters.add('x', 4), counters.add('x', -5), counters.add(1, 0.5)]).toEqual([
      1, 5, 0, 0.5,
    ]);
    expect([counters.get('1'), counters.has('1'), counters.has('x'), counters.size]).toEqual([0, false, true, 2]);
    expect([...counters]).toEqual([
      ['x', 0],
      [1, 0.5],
    ]);
    expect([counters.delete(1), counters.delete(1), counters.add(1, 2), counters.add(1, 2)]).toEqual([
      true,
      false,
      2,
      4,
    ]);
    counters.clear();
    expect([counters.size, counters.get(1)]).toEqual([0, 0]);
  });

  test('ttlMs applies when the counter is created, and a later add begins a new one', () => {
    const pass = stopClock();
    const counters = openNode().counters('hits', { ttlMs: 1000 });
    counters.add('x');
    const deadline = Date.now() + 1000;
    pass(999);
    expect([counters.add('x', 1, { ttlMs: 9000 }), counters.expiresAt('x')]).toEqual([2, deadline]);
    pass(1);
    expect([counters.get('x'), counters.has('x'), counters.size]).toEqual([0, false, 0]);
    expect([counters.add('x', 1, { ttlMs: 9000 }), counters.expiresAt('x')]).toEqual([1, deadline + 9000]);
  });

  test('bad input is refused, and changes nothing', async () => {
    const node = openNode();
    const counters = hits(node);
    counters.add('x', Number.MAX_VALUE);
    for (const amount of ['1', NaN, Infinity, 1n, null, Number.MAX_VALUE])
      expect(() => counters.add('x', amount)).toThrow(coded('INVALID_VALUE'));
    expect(() => counters.add(undefined)).toThrow(coded('INVALID_KEY'));
    expect(() => counters.add('x', 1, { ttl: 1 })).toThrow(coded('INVALID_OPTION'));
    expect(() => node.counters('other', { max: 1 })).toThrow(coded('INVALID_OPTION'));
    expect([...counters]).toEqual([['x', Number.MAX_VALUE]]);
    await node.close();
    for (const call of ['add', 'get', 'delete']) expect(() => counters[call]('x')).toThrow(coded('CLOSED'));
  });
});

describe('on several nodes', () => {
  test('adds on every side of a partition count once, through any path', async () => {
    const network = await startNetwork(3);
    const { nodes } = network;
    const addEverywhere = () => {
      for (let time = 0; time < 100; time++) for (const node of nodes) hits(node).add('x');
    };
    addEverywhere();
    await settled(...nodes);
    await isolate(network, nodes[0]);
    addEverywhere();
    await eventually(() => expect(totals(nodes)).toEqual([400, 500, 500]));
    await network.heal();
    network.cut(nodes[0], nodes[2]);
    addEverywhere();
    await eventually(() => expect(totals(nodes)).toEqual([900, 900, 900]));
    await network.heal();
    await settled(...nodes);
    expect(totals(nodes)).toEqual([900, 900, 900]);
  });

  test('fractions sum to the same number everywhere, which is the one that add returns', async () => {
    const nodes = await startCluster(3);
    for (const [index, node] of nodes.entries()) hits(node).add('x', [0.1, 0.2, 0.3][index]);
    for (const node of [...nodes, ...nodes]) {
      await settled(...nodes);
      const total = hits(node).add('x', 0.7);
      await node.flush();
      expect(totals(nodes)).toEqual([total, total, total]);
    }
  });

  test('an add at the same time as a delete counts alone, however often the deleting node adds after it', async () => {
    const network = await startNetwork(2);
    const [a, b] = network.nodes;
    hits(a).add('x', 100);
    hits(b).add('x', 200);
    await settled(a, b);
    await isolate(network, a);
    hits(a).delete('x');
    for (const node of [a, a, b]) hits(node).add('x');
    await network.heal();
    await settled(a, b);
    expect(totals([a, b])).toEqual([3, 3]);
  });

  test('two deletes at once do not take the same adds away twice', async () => {
    const nodes = await startCluster(3);
    hits(nodes[2]).add('x', 10);
    await settled(...nodes);
    hits(nodes[0]).delete('x');
    hits(nodes[1]).delete('x');
    hits(nodes[2]).add('x', 1);
    await settled(...nodes);
    expect(totals(nodes)).toEqual([1, 1, 1]);
  });

  test('windows that two nodes opened apart each end on time', async () => {
    const pass = stopClock();
    const network = await startNetwork(2);
    const [a, b] = network.nodes;
    await isolate(network, a);
    hits(a).add('x', 1, { ttlMs: 1000 });
    pass(400);
    hits(b).add('x', 10, { ttlMs: 1000 });
    await network.heal();
    await settled(a, b);
    expect(totals([a, b])).toEqual([11, 11]);
    pass(600);
    expect(hits(a).add('x', 100, { ttlMs: 1000 })).toBe(110);
    await settled(a, b);
    pass(400);
    expect(totals([a, b])).toEqual([0, 0]);
  });

  test('a rolling restart with no disk keeps the total', async () => {
    const nodes = await startCluster(2);
    for (let round = 0; round < 4; round++) {
      const leaving = nodes.shift();
      hits(leaving).add('x');
      await leaving.close();
      nodes.push(await startNode({ name: leaving.name, peers: [nodes[0].address] }));
    }
    expect(totals(nodes)).toEqual([4, 4]);
  });

  test('a node that returns with an old disk neither repeats its adds nor undoes later ones', async () => {
    const [dataDir, old] = [scratchFolder(), scratchFolder()];
    const stays = await startNode();
    const addInARun = async (amount, folder) => {
      const node = await startNode({ name: 'b', dataDir: folder, peers: [stays.address] });
      const total = hits(node).add('x', amount);
      await node.close();
      return total;
    };
    await addInARun(1, dataDir);
    cpSync(dataDir, old, { recursive: true });
    await addInARun(10, dataDir);
    expect([await addInARun(100, old), hits(stays).get('x')]).toEqual([111, 111]);
    expect(hits(openNode({ dataDir })).get('x')).toBe(11);
  });

  test('entries of a wrong shape from a peer count as nothing', async () => {
    const [a, b] = await startCluster(2);
    hits(b).add('x', 5);
    const engine = engineOf(a);
    const rows = new MergingRows(engine.replica.store({ name: 'hits', type: 'counters', max: 0, maxBytes: 0 }), engine);
    for (const nonsense of ['text', [1, NaN, null], [1, 2n, null], [[1n, 1n, 1n, 1n], []]]) {
      rows.write('x', { value: rows.encode('x', nonsense), deadline: 0, replaces: [] });
      rows.write('x', { note: rows.encode('x', nonsense), deadline: 0, replaces: [] });
    }
    await settled(a, b);
    expect([hits(b).add('x'), hits(b).delete('x'), hits(b).get('x')]).toEqual([6, true, 0]);
  });
});

describe('restoring', () => {
  async function dumpOfSeven() {
    const nodes = await startCluster(2);
    hits(nodes[0]).add('x', 3);
    hits(nodes[1]).add('x', 4);
    await settled(...nodes);
    const path = join(scratchFolder(), 'dump');
    await nodes[0].dump(path);
    return { nodes, path };
  }

  test.each(['keep', 'overwrite', 'replace'])('twice equals once, in turn or across a partition: %s', async (mode) => {
    const { path } = await dumpOfSeven();
    const network = await startNetwork(2);
    const { nodes } = network;
    await isolate(network, nodes[0]);
    for (const node of [...nodes, ...nodes]) await node.restore(path, { mode });
    for (const node of [...nodes, ...nodes]) hits(node).add('x', 100);
    await network.heal();
    await settled(...nodes);
    expect(totals(nodes)).toEqual([407, 407]);
  });

  test('keep leaves a counter as it is, overwrite sets it back, and a deleted one returns', async () => {
    const { nodes, path } = await dumpOfSeven();
    const restoredAfter = async (change, mode) => {
      change(hits(nodes[1]));
      await nodes[0].restore(path, { mode });
      await settled(...nodes);
      return totals(nodes);
    };
    expect(await restoredAfter((counters) => counters.add('x'), 'keep')).toEqual([8, 8]);
    expect(await restoredAfter((counters) => counters.add('x'), 'overwrite')).toEqual([7, 7]);
    expect(await restoredAfter((counters) => counters.delete('x'), 'keep')).toEqual([7, 7]);
  });

  test('a node that restored alone does not double the adds of the nodes that it then meets', async () => {
    const { nodes, path } = await dumpOfSeven();
    hits(nodes[1]).add('x', 100);
    const dataDir = scratchFolder();
    const alone = openNode({ dataDir });
    await alone.restore(path);
    await alone.close();
    nodes.push(await startNode({ dataDir, peers: [nodes[0].address] }));
    await linked(...nodes);
    await settled(...nodes);
    expect(totals(nodes)).toEqual([107, 107, 107]);
  });
});
