import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Config } from 'tablemesh/config';
import { expect, test } from 'vitest';
import { startProcess } from '../../../cluster/started-process.js';
import { engineOf } from '../../../support/inside.js';
import { startNetwork } from '../../../support/network.js';
import { eventually, openNode, scratchFolder, startCluster } from '../../../support/nodes.js';

const OLD = 'the old password';
const CHANGES = [
  ['set', (config) => config.set('db', { host: 'new' }), { db: { host: 'new' } }],
  ['deleted', (config) => config.delete('db'), {}],
];
const holds = (folder) => readdirSync(folder).some((name) => readFileSync(join(folder, name)).includes(OLD));
const keysOf = (node) => [...engineOf(node).replica.find('table', 'tablemesh:config').rows.keys()].sort();

/** A process whose functions get `load`, since Vitest rewrites an `import()` in them. */
async function startLoader(options) {
  const child = await startProcess(options);
  await child.run('(context) => void (context.load = (name) => import(name))');
  return child;
}

test.each(CHANGES)(
  'when a key is %s, what was below it leaves the dumps and folders of all',
  async (_, change, left) => {
    const folders = [scratchFolder(), scratchFolder()];
    const nodes = await startCluster(2, (at) => ({ expectedNodes: 2, dataDir: folders[at] }));
    const config = new Config(nodes[0]);
    await config.set('db', { token: OLD });
    await config.set('db.login.password', OLD);
    expect(folders.map(holds)).toEqual([true, true]);
    await change(config);
    const dumps = scratchFolder();
    for (const node of nodes) await node.dump(join(dumps, node.name));
    expect([holds(dumps), ...nodes.map(keysOf)]).toEqual([false, ['db'], ['db']]);
    await eventually(() => expect(folders.map(holds)).toEqual([false, false]));
    await Promise.all(nodes.map((node) => node.close()));
    for (const dataDir of folders) expect(new Config(openNode({ dataDir })).get()).toEqual(left);
  },
);

test('it leaves the heap of the writer, its watchers and a peer', async () => {
  const a = await startLoader({ expectedNodes: 2 });
  const b = await startLoader({ expectedNodes: 2, peers: [a.address] });
  const inHeap = async ({ load }) => {
    const parts = await (await load('node:v8')).getHeapSnapshot().toArray();
    return /a{3}b{40}c{3}/.test(parts.join(''));
  };
  await a.run(async (context) => {
    const { load } = context;
    context.config = new (await load('tablemesh/config')).Config(context.node, { validate: (...all) => all[2].next });
    context.config.watch('', Boolean);
    await context.config.set('db.password', ['aaa', 'b'.repeat(40), 'ccc'].join(''));
    context.config.get();
  });
  const search = () => Promise.all([a.run(inHeap), b.run(inHeap)]);
  await a.run(({ config }) => config.delete('db').then(Boolean));
  expect(await search()).toEqual([false, false]);
  await a.run(({ config }) => config.set('db.password', ['aaa', 'b'.repeat(40), 'ccc'].join('')).then(Boolean));
  expect(await search()).toEqual([true, true]);
});

test('close finishes the erasure, and so does a start after a kill', async () => {
  const write = async ({ node, load }, value) => {
    const config = new (await load('tablemesh/config')).Config(node);
    await config.set('db.password', value);
    await node.flush({ disk: true });
    await config.delete('db');
  };
  const dataDir = scratchFolder();
  const closed = await startLoader({ dataDir, expectedNodes: 1 });
  await closed.run(write, OLD);
  await closed.run(({ node }) => node.close());
  expect(holds(dataDir)).toBe(false);

  const killed = await startLoader({ dataDir, expectedNodes: 1 });
  await killed.run(({ node }) => {
    node[Symbol.for('tablemesh.host')].life.dataDir.scrubs.erased = () => {};
  });
  await killed.run(write, OLD);
  await killed.run(({ node }) => node.flush({ disk: true }));
  await killed.kill();
  expect(holds(dataDir)).toBe(true);
  await openNode({ dataDir }).ready();
  await eventually(() => expect(holds(dataDir)).toBe(false));
});

test('a node that was away erases when it returns, and takes no later value of the key with it', async () => {
  const network = await startNetwork(3, { expectedNodes: 3 });
  const [a, , c] = network.nodes;
  const config = new Config(a);
  await config.set('db.password', OLD);
  await config.set('db.user', 'old');
  await a.flush();
  network.cut(c);
  await config.delete('db');
  await config.set('db.user', 'new');
  await network.heal();
  for (const node of network.nodes) await node.catchUp();
  for (const node of network.nodes) {
    expect(keysOf(node)).toEqual(['db', 'db.user']);
    expect(new Config(node).get()).toEqual({ db: { user: 'new' } });
  }
});

test('a restore that replaces brings back what was erased, though it removes the key above last', async () => {
  const node = openNode();
  const config = new Config(node);
  for (let at = 0; at < 300; at++) await config.set(`db.k${at}`, `${at}`.padEnd(10_000));
  const [before, file] = [config.get(), join(scratchFolder(), 'dump')];
  await node.dump(file);
  await config.delete('db');
  await node.restore(file, { mode: 'replace' });
  expect(config.get()).toEqual(before);
});

test('a watcher hears of the change above, once, with all that it replaced', async () => {
  const config = new Config(openNode());
  await config.set('db.password', OLD);
  const heard = [];
  for (const key of ['', 'db.password']) config.watch(key, (change) => heard.push(change));
  await config.set('db', { host: 'new' });
  expect(heard).toEqual([
    { key: 'db', value: { host: 'new' }, previous: { password: OLD } },
    { key: 'db.password', value: undefined, previous: OLD },
  ]);
});
