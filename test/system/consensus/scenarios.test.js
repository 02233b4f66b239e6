import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { SECRET } from '../../support/nodes.js';
import { CLI, expectVoters, PATIENT, refusal, Site, soon } from './hosts.js';
import { Journal } from './journal.js';

const withFolder = ({ home }) => ({ dataDir: join(home, 'data') });
const put = (app, key) =>
  app.run(({ atomic, rows }, key, patient) => atomic.setNew(rows, key, 'it', patient), key, PATIENT);
const take = (app, key, options = PATIENT) =>
  app.run(({ atomic, rows }, key, options) => atomic.take(rows, key, options), key, options);
const tokenOf = (app) =>
  app.run(({ atomic }, patient) => atomic.lock('x', ({ fencingToken }) => fencingToken, patient), PATIENT);

/** For a case that is about a lifetime: waits until a row that lives so long has expired. */
async function outlast(app, ttlMs) {
  await app.run(({ rows }, ttlMs) => void rows.set('timer', 1, { ttlMs }), ttlMs);
  await soon(async () => expect(await app.run(({ rows }) => rows.has('timer'))).toBe(false));
}

/** Takes the lock `x` and keeps it, with its context as `app.held`. */
const hold = (app, patient) =>
  new Promise((resolve, reject) => {
    const keep = (context) => {
      app.held = context;
      resolve(context.fencingToken);
      return new Promise(() => {});
    };
    app.atomic.lock('x', keep, patient).catch(reject);
  });

/** Blocks the event loop for 8 s, and then until `file` exists. At once after that, it looks at its lock and takes. */
async function block({ atomic, rows, held, fs }, file, patient) {
  const pause = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
  fs.writeFileSync(`${file}.blocked`, '');
  for (pause(8000); !fs.existsSync(file); ) pause(20);
  const aborted = held.signal.aborted;
  return { aborted, taken: await atomic.take(rows, 'token', patient) };
}

test.each(['the leader', 'a follower'])(
  '%s that blocks for 8 s finds its lock aborted, and takes no token and runs no singleton a second time',
  async (who) => {
    const journal = new Journal();
    const apps = await new Site().cluster(3, undefined, { journal: journal.file, isIdle: true });
    const leader = await expectVoters(apps);
    const blocked = apps.find((app) => (app === leader) === (who === 'the leader'));
    const other = apps.find((app) => app !== blocked);
    const bill = (app) => app.run(({ bill }) => bill());
    await bill(blocked);
    await soon(() => expect(journal.read('billing')).not.toEqual([]));
    for (const app of apps) if (app !== blocked) await bill(app);
    await put(other, 'token');
    const token = await blocked.run(hold, PATIENT);

    const file = join(blocked.host.home, 'go');
    const woken = blocked.run(block, file, PATIENT);
    await soon(() => expect(existsSync(`${file}.blocked`)).toBe(true));
    expect(await take(other, 'token')).toBe('it');
    expect(await tokenOf(other)).toBeGreaterThan(token);
    await soon(() => expect(journal.read('billing').at(-1).by).not.toBe(blocked.name));
    writeFileSync(file, '');

    expect(await woken).toEqual({ aborted: true });
    await expectVoters(apps);
    journal.expectExclusive();
  },
);

test('of four nodes that are split two and two, neither side takes a token, and one does once they meet', async () => {
  const site = new Site();
  const apps = await site.cluster(4, () => ({ expectedNodes: 3 }));
  await put(apps[0], 'token');
  const heal = site.split(
    apps.slice(0, 2).map(({ host }) => host),
    apps.slice(2).map(({ host }) => host),
  );
  for (const app of apps) await soon(async () => expect((await app.health()).consensus.missing).toHaveLength(2));
  await Promise.all(apps.map((app) => expect(take(app, 'token', {})).rejects.toMatchObject(refusal(/Missing/))));
  heal();
  await expectVoters(apps);
  expect((await Promise.all(apps.map((app) => take(app, 'token')))).filter(Boolean)).toEqual(['it']);
});

test('calls are answered while a node is still joining 300,000 rows', async () => {
  const site = new Site();
  const [a, b] = await site.cluster(2);
  await a.run(async ({ node, sleep }, patient) => {
    for (let at = 0; at < 300_000; at++) {
      node.table('large').set(`row ${at}`, { at, text: 'x'.repeat(100) });
      if (at % 5000 === 0) await sleep(0);
    }
    await node.flush(patient);
  }, PATIENT);
  const host = await site.add('c');
  // So that the join cannot end before this test lets it.
  const widen = host.narrow('2mbit');
  const c = host.open({ name: 'c', secret: SECRET, listen: host.address, peers: [a.address] });
  const size = () => c.run(({ node }) => node.table('large').size);
  await soon(async () => expect(await size()).toBeGreaterThan(0));
  for (let total = 1; total <= 50; total++) expect(await [a, b][total % 2].increment()).toBe(total);
  await tokenOf(b);
  expect(await size()).toBeLessThan(300_000);
  expect((await a.health()).consensus.voters.toSorted()).toEqual(['a', 'b']);
  expect(await a.run(({ node }) => node.members())).toContainEqual(
    expect.objectContaining({ name: 'c', status: 'online' }),
  );

  widen();
  await expectVoters([a, b, c], ['a', 'b', 'c']);
  expect([await c.increment(), await size()]).toEqual([51, 300_000]);
});

test.each(['close', 'kill'])(
  'a node whose folder is out of date after a %s waits for the others, and says so',
  async (stop) => {
    const [a, b, c] = await new Site().cluster(3, withFolder);
    await put(a, 'job');
    await a[stop]();
    expect(await take(b, 'job')).toBe('it');
    await Promise.all([b[stop](), c[stop]()]);

    const first = await a.restart();
    await expect(take(first, 'job', {})).rejects.toMatchObject(refusal(/Missing: (b, c|c, b)\b.*tablemesh recover/));
    const { status, consensus } = await first.health();
    expect([status, consensus.missing.toSorted()]).toEqual(['degraded', ['b', 'c']]);
    const all = [first, ...(await Promise.all([b.restart(), c.restart()]))];
    await expectVoters(all);
    expect(await take(first, 'job')).toBeUndefined();
  },
);

test.each([undefined, 3])(
  'the only seed and another node, killed and started again, find the third and count on (expectedNodes: %s)',
  async (expectedNodes) => {
    // The third must learn of their end within its lease, however slowly a busy machine starts them.
    const [a, b, c] = await new Site().cluster(3, () => ({ expectedNodes, downAfterMs: 30_000 }));
    for (let total = 1; total <= 5; total++) await a.increment();
    await Promise.all([a.kill(), b.kill()]);
    const again = await Promise.all([a, b].map((app) => app.restart()));
    expect((await Promise.all(again.map((app) => app.increment()))).sort()).toEqual([6, 7]);
    expect(await c.increment()).toBe(8);
  },
);

test("if they start again only after the third's lease, calls reject, and count on after recover()", async () => {
  const [a, b, c] = await new Site().cluster(3, () => ({ expectedNodes: 3 }));
  for (let total = 1; total <= 5; total++) await c.increment();
  await Promise.all([a.kill(), b.kill()]);
  await outlast(c, 6000);
  const [seed] = await Promise.all([a, b].map((app) => app.restart()));
  await expect(seed.increment({})).rejects.toMatchObject(refusal(/tablemesh recover/));
  await soon(async () => expect(await seed.run(({ node }) => node.stats().peers.length)).toBe(2));
  await seed.run(({ node }, patient) => node.recover(patient), PATIENT);
  expect(await seed.increment()).toBe(6);
});

test.each([undefined, 3])(
  'three nodes that scale to one answer once a new one has joined (expectedNodes: %s)',
  async (expectedNodes) => {
    const site = new Site();
    const [a, b, c] = await site.cluster(3, () => ({ expectedNodes }));
    await a.increment();
    await Promise.all([a.close(), b.close()]);
    const d = await (await site.add('d')).start({ expectedNodes, peers: [c.address] });
    expect([await d.increment(), await c.increment()]).toEqual([2, 3]);
  },
);

test('a leader that dies just after a grant, and returns after tombstoneMs, brings back neither the lock nor a job', async () => {
  const apps = await new Site().cluster(3, (host) => ({ ...withFolder(host), tombstoneMs: 1500 }));
  const leader = await expectVoters(apps);
  const [b, c] = apps.filter((app) => app !== leader);
  await put(leader, 'job');
  const token = await b.run(
    (app, patient) =>
      new Promise((resolve) => {
        const keep = ({ fencingToken }) =>
          new Promise((release) => {
            app.release = release;
            resolve(fencingToken);
          });
        app.done = app.atomic.lock('x', keep, patient).catch(() => {});
      }),
    PATIENT,
  );
  await leader.kill();
  expect(await take(c, 'job')).toBe('it');
  await b.run(({ release, done }) => release() ?? done);
  await outlast(c, 3000);

  const all = [await leader.restart(), b, c];
  await expectVoters(all);
  for (const app of all) {
    expect(await tokenOf(app)).toBeGreaterThan(token);
    expect(await take(app, 'job')).toBeUndefined();
    expect(await app.run(({ rows }) => rows.has('job'))).toBe(false);
  }
});

test.each(['the leader', 'the follower'])(
  'when %s of two hosts is lost, calls reject and say what to do, and recover goes on',
  async (who) => {
    const apps = await new Site().cluster(2);
    const leader = await expectVoters(apps);
    const [lost, left] = (apps[0] === leader) === (who === 'the leader') ? apps : apps.toReversed();
    await lost.increment();
    const token = await lost.run(hold, PATIENT);
    lost.host.unplug();
    await lost.kill();
    await soon(async () =>
      expect(await left.health()).toMatchObject({
        status: 'degraded',
        consensus: { missing: [lost.name], mayFail: 0 },
      }),
    );
    await expect(left.increment({})).rejects.toMatchObject(refusal(`Missing: ${lost.name}\\b.*\`tablemesh recover\``));

    if (who === 'the leader') {
      expect(await left.run(({ node }) => node.recover())).toEqual({ missing: [lost.name] });
    } else {
      const env = { TABLEMESH_SECRET: SECRET, TABLEMESH_PEERS: left.address };
      const command = left.host.spawn([process.execPath, CLI, 'recover', '--yes'], { env });
      expect(await command.ended, command.output).toBe(0);
    }
    expect(await left.increment()).toBe(2);
    expect(await tokenOf(left)).toBeGreaterThan(token);
    await expectVoters([left]);
  },
);

test("with recover: 'auto', the one of two hosts that is left goes on by itself", async () => {
  const [a, b] = await new Site().cluster(2, () => ({ recover: 'auto' }));
  await a.increment();
  await a.kill();
  expect(await b.increment()).toBe(2);
});
