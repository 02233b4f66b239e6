import { execFileSync, fork } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { build } from 'esbuild';
import { Atomic } from 'tablemesh/atomic';
import { expect, onTestFinished, test } from 'vitest';
import { environment, runJson } from '../../cli/command.js';
import { run } from '../../package/run.js';
import { openClient } from '../../support/clients.js';
import { filesOf, linkedProject } from '../../support/guide.js';
import { eventually, SECRET, startNode } from '../../support/nodes.js';
import { startMember as startReleased } from '../release/members.js';

const PATIENT = { timeoutMs: 60_000 };

async function startMember(name, peers = []) {
  const options = { name, secret: SECRET, listen: '127.0.0.1:0', peers, expectedNodes: 3 };
  const child = fork(new URL('member.js', import.meta.url), [JSON.stringify(options)], {
    execArgv: ['--expose-gc'],
    silent: true,
  });
  onTestFinished(() => child.kill('SIGKILL'));
  const [address] = await once(child, 'message');
  const heapBytes = async () => child.send('weigh') && (await once(child, 'message'))[0];
  return { name, address, child, heapBytes };
}

/** Runs a module of `project` with `node` in its environment, and gives its output. */
async function runAgainst(node, project, ...args) {
  const env = Object.entries(environment({ TABLEMESH_PEERS: node.address })).map((pair) => pair.join('='));
  return run(project, 'env', ...env, process.execPath, ...args);
}

test.each(['SIGTERM', 'SIGKILL', 'SIGSTOP'])(
  'as each member gets %s, no call counts twice, and no answered write is lost or overtaken',
  async (signal) => {
    const members = await startThree();
    const clients = await Promise.all(members.map((member) => openClient(member, PATIENT)));
    const counts = { add: 0, unsure: 0, increment: 0, rounds: 0 };
    let isOver = false;
    const callersOf = (client, at) => {
      const [table, atomic] = [client.table('t'), new Atomic(client)];
      const unsure = (error) => {
        if (error.code !== 'TIMEOUT' || signal === 'SIGTERM') throw error;
        counts.unsure++;
      };
      return [
        () =>
          client
            .counters('c')
            .add('k')
            .then(() => counts.add++, unsure),
        () => atomic.increment(table, 'n', 1, PATIENT).then(() => counts.increment++),
        async (n) => {
          expect((await table.get(at)) ?? 0).toBe(n - 1);
          await table.set(at, n);
          counts.rounds++;
        },
        async (n) => expect(await table.update(`own ${at}`, (old = 0) => old + 1)).toBe(n),
      ];
    };
    const calling = clients.flatMap(callersOf).map(async (call) => {
      for (let n = 1; !isOver; n++) await call(n);
    });
    const progress = async () => {
      const before = { ...counts };
      await eventually(
        () => expect(['add', 'increment', 'rounds'].every((name) => counts[name] > before[name] + 30)).toBe(true),
        60_000,
      );
    };
    const failing = async () => {
      for (const [at, { name, child }] of members.entries()) {
        await progress();
        child.kill(signal);
        await eventually(() => expect(clients.map(({ member }) => member)).not.toContain(name), 60_000);
        await progress();
        if (signal === 'SIGSTOP') child.kill('SIGCONT');
        else members[at] = await startMember(`later ${at}`, [members[(at + 1) % 3].address]);
      }
      await progress();
    };
    await Promise.all([...calling, failing().finally(() => (isOver = true))]);
    await Promise.all(clients.map((client) => client.flush()));
    const [client] = clients;
    expect(await new Atomic(client).get(client.table('t'), 'n', PATIENT)).toBe(counts.increment);
    await eventually(async () => expect(await client.counters('c').get('k')).toBeGreaterThanOrEqual(counts.add));
    expect(await client.counters('c').get('k')).toBeLessThanOrEqual(counts.add + counts.unsure);
  },
  300_000,
);

test('one member serves a thousand clients, keeps little for each, and nothing once they have gone', async () => {
  const member = await startMember('m');
  await (await openClient(member)).table('t').set('warm', 1);
  const before = await member.heapBytes();
  const clients = [];
  while (clients.length < 1000)
    clients.push(...(await Promise.all(Array.from({ length: 50 }, () => openClient(member, PATIENT)))));
  let heard = 0;
  await Promise.all(clients.map((client) => client.channels.subscribe('all', () => heard++)));
  await Promise.all(clients.map((client, key) => client.table('t').set(key, key)));
  await clients[0].channels.publish('all', 1);
  await eventually(() => expect(heard).toBe(1000));
  expect([await clients[0].table('t').size, await clients[0].members()]).toMatchObject([1001, [{ name: 'm' }]]);
  expect(((await member.heapBytes()) - before) / 1000).toBeLessThan(50_000);
  await Promise.all(clients.map((client) => client.close()));
  await eventually(async () => expect(((await member.heapBytes()) - before) / 1000).toBeLessThan(3000));
}, 300_000);

test('a client whose clock is a day ahead keeps deadlines and sessions right', async () => {
  const node = await startNode();
  const project = linkedProject({
    'ahead.mjs': `const { now } = Date;
      Date.now = () => now() + 86_400_000;
      const client = await (await import('tablemesh/client')).connect();
      const store = new (await import('tablemesh/express-session')).SessionStore({ node: client });
      await client.table('t').set('k', 1, { ttlMs: 600_000 });
      await store.set('id', { cookie: { expires: new Date(Date.now() + 600_000).toISOString() } });
      const ends = [await client.table('t').expiresAt('k'), (await client.mirror('t')).expiresAt('k'), Date.parse((await store.get('id')).cookie.expires)];
      console.log(JSON.stringify(ends.map((at) => Math.round((at - Date.now()) / 60_000))));`,
  });
  expect(JSON.parse(await runAgainst(node, project, 'ahead.mjs'))).toEqual([10, 10, 10]);
  const { SessionStore } = await import('tablemesh/express-session');
  const ends = [
    node.table('t').expiresAt('k'),
    Date.parse((await new SessionStore({ node }).get('id')).cookie.expires),
  ];
  expect(ends.map((at) => Math.round((at - Date.now()) / 60_000))).toEqual([10, 10]);
});

test("the guide's script prints what it says, and bundles with its stores and a mirror but no storage engine", async () => {
  const project = linkedProject({
    ...filesOf('docs/guides/scripts.md'),
    'app.mjs': `import { Atomic } from 'tablemesh/atomic';
      import { connect } from 'tablemesh/client';
      import { RateLimitStore } from 'tablemesh/express-rate-limit';
      import { KeyvStore } from 'tablemesh/keyv';
      import { SessionStore } from 'tablemesh/koa-session';
      connect().then(async (node) => {
        await new SessionStore({ node }).set('id', { user: 'ann' });
        await new KeyvStore({ node }).set('k', 1);
        new RateLimitStore({ node });
        console.log(await new Atomic(node).increment(node.table('t'), 'n'), (await node.mirror('users')).size);
      });`,
  });
  const node = await startNode();
  expect(await runAgainst(node, project, 'script.mjs')).toBe("[ { name: 'Ann', plan: 'pro' } ]\n");
  const outfile = join(project, 'bundle.cjs');
  const { metafile } = await build({
    entryPoints: [join(project, 'app.mjs')],
    outfile,
    bundle: true,
    platform: 'node',
    metafile: true,
  });
  const bundled = Object.entries(Object.values(metafile.outputs)[0].inputs).flatMap(([file, { bytesInOutput }]) =>
    bytesInOutput > 0 ? [file] : [],
  );
  expect(bundled.some((file) => file.endsWith('client/mirror.js'))).toBe(true);
  expect(bundled.filter((file) => /dist\/(storage|replica|sync|disk)\/|pino|sorted-btree/.test(file))).toEqual([]);
  expect(readFileSync(outfile, 'utf8')).not.toContain('LastWriteStore');
  expect(await runAgainst(node, project, outfile)).toBe('1 2\n');
});

test('a member of the last release is refused by name, and one of this release beside it serves its rows', async () => {
  const released = await startReleased('released');
  await released.run(({ node }) => void node.table('t').set('old', 1));
  await expect(openClient(released)).rejects.toMatchObject({
    code: 'PROTOCOL_MISMATCH',
    message: expect.stringContaining('0.2.0'),
  });
  const client = await openClient([released, await startNode({ peers: [released.address] })]);
  await client.table('t').set('new', await client.table('t').get('old'));
  expect(await released.run(({ node }) => node.table('t').get('new'))).toBe(1);
});

async function startThree() {
  const members = [await startMember('m0')];
  while (members.length < 3) members.push(await startMember(`m${members.length}`, [members[0].address]));
  return members;
}

test('a client whose member closed while it stood still fails no call', async () => {
  const [first] = await startThree();
  const client = await openClient(first, PATIENT);
  await client.counters('c').add('k');
  // It goes on from an I/O callback, as the handler of a request does.
  await stat('.');
  first.child.kill('SIGTERM');
  execFileSync('sh', ['-c', `until grep -q zombie /proc/${first.child.pid}/status; do sleep 0.1; done`]);
  expect(await Promise.all([client.counters('c').add('k'), client.channels.publish('news', 1)])).toEqual([
    2,
    undefined,
  ]);
});

test('the locks of clients outlast a frozen leader', async () => {
  const members = await startThree();
  const clients = await Promise.all(members.map((member) => openClient(member, PATIENT)));
  await new Atomic(clients[0]).lock('first', () => {}, PATIENT);
  const { leader } = await eventually(async () => {
    const [{ consensus }] = await runJson(members[0], ['status']);
    expect(consensus.voters).toHaveLength(3);
    return consensus;
  });
  let holders = 0;
  const hold = (client, at) =>
    new Atomic(client).lock(`lock ${at}`, async ({ signal }) => {
      if (++holders === clients.length) members.find(({ name }) => name === leader).child.kill('SIGSTOP');
      await eventually(() => expect(holders).toBe(clients.length));
      await new Atomic(client).increment(client.table('t'), at, 1, PATIENT);
      return signal.aborted;
    });
  expect(await Promise.all(clients.map(hold))).toEqual([false, false, false]);
});
