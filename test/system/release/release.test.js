import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { manifest } from '../../package/manifest.js';
import { run } from '../../package/run.js';
import { compileBlocks, JAVASCRIPT } from '../../support/guide.js';
import { eventually, SECRET, scratchFolder } from '../../support/nodes.js';
import { RELEASE } from './build.js';
import { startMember, VERSIONS } from './members.js';

// The promises to users, checked against the last release itself.

const write = async ({ node, file }, round) => {
  await (await file('test/disk/every-table.js')).writeEveryTable(node, round);
  await node.flush();
};
const read = async ({ node, file }) => (await file('test/disk/every-table.js')).readEveryTable(node);
const BOTH_ROUNDS = {
  pages: ['page first', 'page second'],
  hits: { total: 10, first: 2, second: 2 },
  sessions: [{ user: 'first' }, { user: 'second' }, undefined],
  note: 'first;second;',
};

test('a released node passes array keys on, holds ephemeral rows off, and is refused once there are any', async () => {
  const old = await startMember('released', { name: 'old' });
  const a = await startMember('present', { peers: [old.address] });
  const setEphemeral = ({ node }) => void node.table('online').set('ann', 1, { ephemeral: true });
  await expect(a.run(setEphemeral)).rejects.toThrow(/0\.2\.0 would keep an ephemeral row.*: old\./);
  await a.run(({ node }) => node.bag('rooms').add('lobby', 'ann') && node.close());
  const b = await startMember('present', { peers: [old.address] });
  expect(await b.run(({ node }) => node.bag('rooms').get('lobby'))).toEqual(['ann']);
  await old.run(({ node }) => node.close());
  await eventually(() => b.run(setEphemeral));
  await expect(startMember('released', { peers: [b.address] })).rejects.toThrow(/speaks protocol 3 to 3/);
});

describe.each([
  ['released', 'present'],
  ['present', 'released'],
])('a %s node, joined by a %s one', (first, second) => {
  async function startPair(options) {
    const a = await startMember(first, { name: 'a', ...options });
    return [a, await startMember(second, { name: 'b', peers: [a.address], ...options })];
  }

  test('shares every type of table, by the join and by broadcast', async () => {
    const a = await startMember(first);
    await a.run(write, 'first');
    const b = await startMember(second, { peers: [a.address] });
    await b.run(write, 'second');
    expect(await a.run(read)).toMatchObject(BOTH_ROUNDS);
    expect(await b.run(read)).toEqual(await a.run(read));
    for (const member of [a, b]) expect(await member.run(({ node }) => node.health().problems)).toEqual([]);
  });

  test('revives no row that was deleted while it was away, after the tombstones have gone', async () => {
    const a = await startMember(first, { tombstoneMs: 50 });
    const options = { peers: [a.address], dataDir: scratchFolder(), tombstoneMs: 50 };
    const b = await startMember(second, options);
    await b.run(async ({ node }) => {
      for (let key = 0; key < 3000; key++) node.table('t').set(key, { key });
      await node.close();
    });
    await a.run(({ node }) => {
      for (let key = 2; key < 3000; key++) node.table('t').delete(key);
    });
    await eventually(async () => expect(await a.run(({ node }) => node.stats().tables[0].tombstones)).toBe(0));
    for (const member of [await startMember(second, options), a])
      expect(await member.run(({ node }) => [...node.table('t').keys()].sort())).toEqual([0, 1]);
  });

  test('shares the beacon and services', async () => {
    const [a, b] = await startPair({ expectedNodes: 2 });
    for (const member of [a, b]) {
      await member.run(async (own) => {
        const { node, load } = own;
        own.beacon = new (await load('./beacon')).Beacon(node);
        own.services = new (await load('./services')).Services(node);
        await own.beacon.register({ resource: node.name, requirements: ['a', 'b'].filter((it) => it !== node.name) });
        await own.services.register(node.name, (text) => `${node.name} got ${text}`);
      });
    }
    for (const [member, other] of [
      [a, 'b'],
      [b, 'a'],
    ]) {
      const seen = await member.run(async ({ node, beacon, services }, name) => {
        await node.catchUp();
        return [(await beacon.waitForRequirements())[0].node, await services.call(name, 'hi')];
      }, other);
      expect(seen).toEqual([other, `${other} got hi`]);
    }
  });

  test("answers the release's command line, or is refused by name by the present one", async () => {
    const a = await startMember(first);
    const main = join(VERSIONS[second], 'dist/cli/main.js');
    const variables = [`TABLEMESH_SECRET=${SECRET}`, `TABLEMESH_PEERS=${a.address}`];
    const command = (...words) => run(RELEASE, 'env', ...variables, process.execPath, main, ...words);
    await a.run(({ node }) => void node.table('users').set('bob', 1));
    if (first === 'released') return expect(command('status')).rejects.toThrow(/too old|[Uu]pgrade/);
    await command('set', 'users', 'ann', '{"age":7}');
    expect(JSON.parse(await command('get', 'users', 'ann'))).toEqual({ age: 7 });
    expect(await command('status')).toContain(a.address);
  });
});

test('what the release stored, in a dataDir and in a dump, opens whole', async () => {
  const [dataDir, dump] = [scratchFolder(), join(scratchFolder(), 'all.dump')];
  const released = await startMember('released', { dataDir });
  await released.run(write, 'first');
  await released.run(({ node }) => {
    for (let key = 0; key < 10; key++) node.table('bulk').set(key, String(key).repeat(2 ** 20));
  });
  await eventually(() => expect(readdirSync(dataDir).filter((name) => /^snapshot-\d+$/.test(name))).toHaveLength(1));
  await released.run(write, 'second');
  await released.run(({ node }, path) => node.dump(path), dump);
  const stored = await released.run(read);
  expect(stored).toMatchObject(BOTH_ROUNDS);
  await released.kill();

  expect(await (await startMember('present', { dataDir })).run(read)).toEqual(stored);
  const restored = await startMember('present');
  await restored.run(({ node }, path) => node.restore(path), dump);
  expect(await restored.run(read)).toEqual(stored);
});

test('every import path of the release still gives each of its exports', async () => {
  const { exports } = JSON.parse(readFileSync(join(RELEASE, 'package.json'), 'utf8'));
  expect(Object.keys(manifest.exports)).toEqual(expect.arrayContaining(Object.keys(exports)));
  const names = Object.keys(exports).flatMap((path) => (exports[path].import ? [`tablemesh${path.slice(1)}`] : []));
  const script = `Promise.all(${JSON.stringify(names)}.map(async (name) =>
      [await import(name), require(name)].flatMap((loaded, way) => Object.keys(loaded).map((it) => [name, way, it].join()))
    )).then((lists) => console.log(JSON.stringify(lists.flat())))`;
  const exportsOf = async (version) => JSON.parse(await run(VERSIONS[version], process.execPath, '--eval', script));
  const released = await exportsOf('released');
  expect(released).toContain('tablemesh,1,createNode');
  expect(await exportsOf('present')).toEqual(expect.arrayContaining(released));
});

test("the code in the release's docs still type-checks", async () => {
  const pages = readdirSync(join(RELEASE, 'docs'), { recursive: true })
    .map((name) => `docs/${name}`)
    // The code of a recipe needs its framework.
    .filter((page) => page.endsWith('.md') && !page.includes('recipes'));
  const blocksIn = (language) =>
    ['README.md', ...pages].flatMap((page) =>
      Array.from(readFileSync(join(RELEASE, page), 'utf8').matchAll(/^```(\w+)\n(.*?)^```/gms))
        .filter(([, given]) => given === language)
        .map(([, , code]) => code),
    );
  expect(blocksIn('ts').length).toBeGreaterThan(10);
  await compileBlocks(blocksIn('ts'));
  await compileBlocks(
    blocksIn('js').filter((code) => !code.includes('// prints ')),
    JAVASCRIPT,
  );
});
