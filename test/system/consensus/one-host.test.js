import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { describe, expect, test } from 'vitest';
import { APP, expectVoters, refusal, Site, soon } from './hosts.js';
import { Journal } from './journal.js';

const LOCAL = { cluster: 'shop', discovery: 'local' };
const SHARED = { ...LOCAL, dataDir: './data', shareDataDir: true };

/** A host whose workers all take `options`. */
async function openHost(options) {
  const [journal, host] = [new Journal(), await new Site().add('host')];
  const start = async () => {
    const app = host.open(options, { journal: journal.file });
    return Object.assign(app, { name: await app.run(({ node }) => node.name) });
  };
  const startAll = async (count) => {
    const apps = await Promise.all(Array.from({ length: count }, start));
    await journal.served(count);
    return apps;
  };
  return { journal, startAll };
}

describe.each([
  ['with no folder', LOCAL],
  ['with shareDataDir', SHARED],
])('%s', (_, options) => {
  test.each([
    ['the leader', 2],
    ['a follower', 2],
    ['the leader', 3],
    ['a follower', 3],
  ])('%s of %i workers carries on after kill -9 of the others', async (who, count) => {
    const { journal, startAll } = await openHost(options);
    const apps = await startAll(count);
    const leader = await expectVoters(apps);
    const survivor = apps.find((app) => (app === leader) === (who === 'the leader'));
    await Promise.all(apps.filter((app) => app !== survivor).map((app) => app.kill()));
    await journal.served(1);
    journal.expectExact();
  });
});

test('with shareDataDir, any number of new workers carry on after all were killed', async () => {
  const { journal, startAll } = await openHost(SHARED);
  for (const count of [3, 1, 4, 2, 2]) {
    const apps = await startAll(count);
    await Promise.all(apps.map((app) => app.kill()));
  }
  journal.expectExact();
});

test.each(['goes on', 'is killed'])(
  'with shareDataDir, a new worker founds no second group while the one that took the old folder is slow, and %s',
  async (end) => {
    const host = await new Site().add('host');
    const options = { ...SHARED, name: undefined, secret: undefined, listen: undefined, downAfterMs: 4000 };
    const first = await host.start(options);
    expect(await first.increment()).toBe(1);
    await first.kill();
    const blocksOn = join(host.home, 'blocked');
    const slow = host.open(options, { blocksOn });
    await soon(() => expect(existsSync(blocksOn)).toBe(true));
    const quick = await host.start(options);
    await expect(quick.increment()).rejects.toMatchObject(refusal(/Missing: the node of .*data\./));
    if (end === 'goes on') {
      rmSync(blocksOn);
      slow.name = await slow.run(({ node }) => node.name);
    } else await slow.kill();
    await expectVoters(end === 'goes on' ? [quick, slow] : [quick]);
    expect(await quick.increment()).toBe(2);
  },
);

test.each([
  ['alone, with a dataDir', { dataDir: './data' }, 0],
  ['with shareDataDir', SHARED, 0],
  ['beside another process, with no folder', LOCAL, 1],
])('an app under node --watch comes back after each change: %s', async (_, options, others) => {
  const [journal, host] = [new Journal(), await new Site().add('host')];
  const main = join(host.home, 'main.mjs');
  const edit = (version) => writeFileSync(main, `import '${pathToFileURL(APP)}'; // ${version}\n`);
  if (others > 0) host.open(options, { journal: journal.file });
  const old = others > 0 ? await journal.served(others) : [];
  edit(0);
  host.spawn([process.execPath, '--watch', main], { env: { APP: JSON.stringify({ options, journal: journal.file }) } });
  for (let version = 1; version <= 3; version++) {
    old.push(...(await journal.served(1, old)));
    edit(version);
  }
  await journal.served(1, old);
  journal.expectExact();
});

test('with peers, a survivor carries on after the others hung for longer than its lease, and were killed', async () => {
  const host = await new Site().add('host');
  const options = { listen: '127.0.0.1:0', downAfterMs: 4000 };
  const apps = [await host.start({ ...options, name: 'a' })];
  for (const name of 'bc') apps.push(await host.start({ ...options, name, peers: [apps[0].address] }));
  await expectVoters(apps);
  const [a, ...others] = apps;
  expect(await a.increment()).toBe(1);
  for (const app of others) app.signal('SIGSTOP');
  const read = ({ atomic, rows }) => atomic.get(rows, 'n');
  await soon(() => expect(a.run(read)).rejects.toMatchObject(refusal(/Missing: [bc], [bc]/)));
  for (const app of others) await app.kill();
  await expectVoters([a]);
  expect(await a.increment()).toBe(2);
});

test('with peers, two of four carry on that hung for longer than their leases while the others were killed', async () => {
  const host = await new Site().add('host');
  const options = { listen: '127.0.0.1:0', downAfterMs: 2000 };
  const apps = [await host.start({ ...options, name: 'a' })];
  for (const name of 'bcd') apps.push(await host.start({ ...options, name, peers: [apps[0].address] }));
  await expectVoters(apps);
  const [a, b, c, d] = apps;
  expect(await c.increment()).toBe(1);
  for (const app of [a, b]) app.signal('SIGSTOP');
  const read = ({ atomic, rows }) => atomic.get(rows, 'n');
  await soon(() => expect(c.run(read)).rejects.toMatchObject(refusal(/Missing: a, b/)));
  for (const app of [c, d]) await app.kill();
  for (const app of [a, b]) app.signal('SIGCONT');
  await expectVoters([a, b]);
  expect(await a.increment()).toBe(2);
});

test('a process that stood still for longer than its lease, in line for a lock, gets in line again', async () => {
  const host = await new Site().add('host');
  const options = { listen: '127.0.0.1:0', downAfterMs: 2000 };
  const apps = [await host.start({ ...options, name: 'a' })];
  for (const name of 'bc') apps.push(await host.start({ ...options, name, peers: [apps[0].address] }));
  const holder = await expectVoters(apps);
  const waiter = apps.find((app) => app !== holder);
  await holder.run(
    (app) =>
      new Promise((held) => {
        const hold = () => new Promise((release) => held(void Object.assign(app, { release })));
        app.atomic.lock('report', hold, { timeoutMs: 60_000 });
      }),
  );
  const waiting = waiter.run(({ atomic }) => atomic.lock('report', () => 'ran', { timeoutMs: 100_000 })).catch(String);
  const tickets = ({ node }) => node.stats().tables.find(({ name }) => name === 'tablemesh:live:locks').rows;
  await soon(async () => expect(await holder.run(tickets)).toBe(2));
  waiter.signal('SIGSTOP');
  const statusOf = ({ node }, name) => node.members().find((member) => member.name === name).status;
  await soon(async () => expect(await holder.run(statusOf, waiter.name)).toBe('offline'));
  waiter.signal('SIGCONT');
  await holder.run(({ release }) => release());
  const outcome = await waiting;
  await waiter.kill();
  expect(outcome).toBe('ran');
});

test('of two folders, the one that stopped first waits for the other, though it sees that nobody runs', async () => {
  const host = await new Site().add('host');
  const start = (name) => host.start({ ...LOCAL, name, listen: undefined, dataDir: name, joinTimeoutMs: 500 });
  const [a, b] = [await start('a'), await start('b')];
  await expectVoters([a, b]);
  await b.kill();
  await expectVoters([a]);
  expect(await a.increment()).toBe(1);
  await a.kill();
  const again = await start('b');
  await expect(again.increment()).rejects.toMatchObject(refusal(/Missing: a/));
  await expectVoters([again, await start('a')]);
  expect(await again.increment()).toBe(2);
});
