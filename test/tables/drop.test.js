import { expect, test } from 'vitest';
import { startProcess } from '../cluster/started-process.js';
import { engineOf } from '../support/inside.js';
import { startNetwork } from '../support/network.js';
import { eventually, openNode, scratchFolder, startCluster, startNode } from '../support/nodes.js';
import { collect } from './collect.js';

const released = (...nodes) =>
  eventually(() => expect(nodes.flatMap((node) => [...engineOf(node).replica.stores()])).toEqual([]));

test('the options, watchers and listeners of a dropped table last though no handle is kept', async () => {
  const a = await startProcess();
  const b = await startProcess({ peers: [a.address] });
  await a.run(async (context) => {
    const { node } = context;
    context.heard = [];
    context.listened = new WeakRef(node.table('listened').on('conflict', Boolean));
    context.unused = new WeakRef(node.table('keyed', { key: 'id' }));
    node.table('watched').watch(({ value }) => context.heard.push(value));
    node.cache('bounded', { max: 1 });
    for (const { name } of node.tables()) await node.drop(name);
  });
  await a.run(collect);
  await b.run(async ({ node }) => {
    node.table('watched').set('key', 'later');
    node.cache('bounded').set('one', 1).set('two', 2);
    await node.flush();
  });
  const seen = await a.run(({ node, heard, listened, unused }) => ({
    heard,
    collected: [listened, unused].map((table) => table.deref() === undefined),
    cached: node.tables().find(({ name }) => name === 'bounded').size,
    key: node.table('keyed').info().key,
  }));
  expect(seen).toEqual({ heard: ['later'], collected: [false, true], cached: 1, key: 'id' });
});

test('a handle from before the drop creates the table again, and sees a peer do so', async () => {
  const [a, b] = await startCluster(2);
  const [onA, onB] = [a.table('t').set('old', 1), b.table('t')];
  await a.drop('t');
  await released(a, b);
  onA.set('new', 2);
  await a.flush();
  expect([...onB]).toEqual([['new', 2]]);
  expect(b.table('t')).toBe(onB);
  for (const node of [a, b]) expect(node.tables()).toEqual([{ name: 't', type: 'table', size: 1 }]);
});

test('after a drop on any node a name takes other options, once, and the old handle keeps its own', async () => {
  const [a, b] = await startCluster(2);
  const old = a.table('t', { key: 'id', ordered: true });
  old.insert({ id: 1 });
  expect(() => a.table('t', { key: 'name' })).toThrow('another key');
  await b.drop('t');
  const renewed = a.table('t', { key: 'name' });
  expect(() => a.table('t', { key: 'id' })).toThrow('another key');
  expect(a.table('t')).toBe(renewed);
  renewed.insert({ name: 'ann' });
  old.insert({ id: 2 });
  expect(old.range()).toEqual([{ id: 2 }, { name: 'ann' }]);
  expect(renewed.info()).toMatchObject({ size: 2, key: 'name', ordered: false });
});

test('a peer that missed the drop learns of it from a node that has freed the table', async () => {
  const network = await startNetwork(2);
  const [a, b] = network.nodes;
  a.table('t').set('old', 1);
  await a.flush();
  network.cut(a);
  await a.drop('t');
  await released(a);
  await network.heal();
  await b.catchUp();
  expect([a.tables(), b.tables()]).toEqual([[], []]);
});

test('a snapshot keeps the floor of a table that was freed', async () => {
  const dataDir = scratchFolder();
  const node = await startNode({ dataDir });
  const { replica, dataDir: folder } = engineOf(node);
  node.table('t').set('old', 1);
  await node.drop('t');
  const { floor } = replica.find('table', 't').marks;
  await released(node);
  node.table('bulk').set('key', 'x'.repeat(9 * 2 ** 20));
  await eventually(() => expect(folder.snapshotTimes.count).toBe(1));
  await node.close();
  expect(engineOf(openNode({ dataDir })).replica.find('table', 't').marks).toMatchObject({ floor, dropped: floor });
});
