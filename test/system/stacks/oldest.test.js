import { readFileSync } from 'node:fs';
import { transformSync } from 'esbuild';
import { beforeAll, expect, test } from 'vitest';
import { EVERY_ENTRY, entriesBy } from '../../package/entries.js';
import { manifest } from '../../package/manifest.js';
import { run } from '../../package/run.js';
import { eventually } from '../../support/nodes.js';
import { startEtcd } from '../etcd-cluster.js';
import { startNats } from '../nats-server.js';
import { startRedis } from '../sessions/redis.js';
import { changed, startApps } from './apps.js';
import { createProject, INSTALL_MS } from './project.js';
import { recipe } from './recipe.js';

// npm installs the package beside these, so each is within its range.
let project;
beforeAll(async () => {
  project = await createProject(EVERY_ENTRY, 'oldest');
  return project.remove;
}, INSTALL_MS);

/** What `body` returns, in the project, with a local `node`. */
async function evaluate(body) {
  project.write({
    'program.mjs': `const { createNode } = await import('tablemesh');
      const node = createNode();
      console.log(JSON.stringify(await (async () => { ${body} })()));
      process.exit();`,
  });
  return JSON.parse((await run(project.folder, process.execPath, 'program.mjs')).trim().split('\n').at(-1));
}

test('each peer range begins at the version that is tested here', () => {
  const { dependencies } = JSON.parse(readFileSync(new URL('oldest/package.json', import.meta.url), 'utf8'));
  // Next.js has tests and a manifest of its own, and any redis may be installed.
  const { next: _, redis: __, ...ranges } = manifest.peerDependencies;
  for (const [name, range] of Object.entries(ranges)) expect(range.split(' ')[0], name).toBe(`^${dependencies[name]}`);
});

test('the bench command runs from the tarball, beside Redis', async () => {
  const { url } = await startRedis();
  const main = 'node_modules/tablemesh/dist/cli/main.js';
  const output = await run(project.folder, process.execPath, main, 'bench', '--nodes', '2', '--redis', url, '--json');
  const rate = { batchedWrites: { median: expect.any(Number) } };
  expect(JSON.parse(output)).toMatchObject({ tablemesh: rate, redis: rate });
}, 240_000);

test('every entry point works', async () => {
  const use = `require('./every-entry.cjs').useEveryEntry(entries.main.createNode, entries)`;
  project.write({ 'entries.cjs': `${entriesBy('require')}${use}.then(() => console.log('done'));` });
  expect(await run(project.folder, process.execPath, 'entries.cjs')).toContain('done');
});

test.each([
  [8, 'fastify', '@fastify/rate-limit'],
  [9, 'fastify', 'rate-limit-9'],
  [10, 'fastify-5', 'rate-limit-10'],
])('@fastify/rate-limit %i limits as with its own store', async (_, fastify, plugin) => {
  const [own, ours] = await evaluate(`
    const { rateLimitStore } = await import('tablemesh/fastify-rate-limit');
    let now = Date.now();
    Date.now = () => now;
    const apps = [];
    for (const options of [{}, { store: rateLimitStore({ node }) }]) {
      const app = (await import('${fastify}')).default();
      await app.register((await import('${plugin}')).default, { ...options, max: 5, timeWindow: '1 minute' });
      app.get('/', () => 'ok');
      app.get('/route', { config: { rateLimit: { max: 2, timeWindow: '2 minutes', ban: 2 } } }, () => 'ok');
      app.get('/made', { config: { rateLimit: { max: async () => 3, continueExceeding: true } } }, () => 'ok');
      app.get('/own', { config: { rateLimit: false }, preHandler: app.rateLimit({ max: 1, timeWindow: 9000 }) }, () => 'ok');
      apps.push(app);
    }
    const answers = apps.map(() => []);
    for (let turn = 0; turn < 7; turn++) {
      now += 1000;
      for (const [at, app] of apps.entries()) {
        for (const path of ['/', '/route', '/made', '/own']) {
          const { statusCode, headers } = await app.inject(path);
          // Version 8's own store renews the window below the limit too.
          const reset = path === '/made' && statusCode === 200 ? 0 : headers['x-ratelimit-reset'];
          answers[at].push([path, statusCode, headers['x-ratelimit-remaining'], reset]);
        }
      }
    }
    return answers;`);
  const statuses = own.filter(([path]) => path === '/').map(([, status]) => status);
  expect(statuses).toEqual([200, 200, 200, 200, 200, 429, 429]);
  expect(ours).toEqual(own);
});

test.each([
  [
    '@fastify/session',
    `const app = (await import('fastify')).default();
    await app.register((await import('@fastify/cookie')).default);
    const store = new (await import('tablemesh/fastify-session')).SessionStore({ node });
    await app.register((await import('@fastify/session')).default, { store, secret: 's'.repeat(32), cookie: { secure: false } });
    app.get('/', async ({ session }) => String(session.visits = (session.visits ?? 0) + 1));
    app.get('/out', (request, reply) => void request.session.destroy(() => reply.send('out')));
    const url = await app.listen({ port: 0, host: '127.0.0.1' });`,
  ],
  [
    'express-session',
    `const app = (await import('express')).default();
    const store = new (await import('tablemesh/express-session')).SessionStore({ node });
    app.use((await import('express-session')).default({ store, secret: 's', resave: false, saveUninitialized: false }));
    app.get('/', ({ session }, response) => response.send(String(session.visits = (session.visits ?? 0) + 1)));
    app.get('/out', (request, response) => request.session.destroy(() => response.send('out')));
    const server = await new Promise((resolve) => app.listen(0, '127.0.0.1', function () { resolve(this); }));
    const url = 'http://127.0.0.1:' + server.address().port;`,
  ],
])('%s keeps a session until its logout', async (_, app) => {
  const answers = await evaluate(`${app}
    const first = await fetch(url);
    const headers = { cookie: first.headers.get('set-cookie').split(';')[0] };
    const answers = [await first.text()];
    for (const path of ['/', '/', '/out', '/']) answers.push(await (await fetch(url + path, { headers })).text());
    return answers;`);
  expect(answers).toEqual(['1', '2', '3', 'out', '1']);
});

test("NestJS's throttler lets the limit pass, on three processes", async () => {
  const { code } = transformSync(recipe('nestjs-throttler').files['main.ts'], {
    loader: 'ts',
    tsconfigRaw: { compilerOptions: { experimentalDecorators: true } },
  });
  const apps = await startApps(project, code);
  const answers = await Promise.all(Array.from({ length: 12 }, (_, turn) => fetch(apps[turn % 3].url)));
  expect(answers.map(({ status }) => status).sort()).toEqual([...Array(5).fill(200), ...Array(7).fill(429)]);
});

test('Socket.IO reaches the servers of three processes', async () => {
  const answering = `io.on('ask', (answer) => answer('here'));\nio.of('/').adapter.addAll('id', new Set(['room' + process.pid]));\n`;
  const apps = await startApps(
    project,
    changed(recipe('socket.io').files['chat.mjs'], { 'io.on(': `${answering}io.on(` }),
  );
  await eventually(async () =>
    expect(await apps[0].run(({ io }) => io.serverSideEmitWithAck('ask'))).toEqual(['here', 'here']),
  );
  expect((await apps[0].run(({ io }) => io.of('/').adapter.allRooms())).size).toBe(3);
});

test('unstorage stores, lists, watches and clears', async () => {
  const seen = await evaluate(`
    const driver = (await import('tablemesh/unstorage')).createDriver({ node });
    const storage = (await import('unstorage')).createStorage({ driver });
    const seen = [];
    await storage.watch((event) => seen.push(event));
    await storage.setItem('carts:ann', { items: 1 }, { ttl: 60 });
    await storage.setItemRaw('raw', Buffer.from('hi'));
    seen.push(await storage.getItem('carts:ann'), String(await storage.getItemRaw('raw')), await storage.getKeys('carts'));
    await storage.clear();
    return [...seen, await storage.getKeys()];`);
  expect(seen).toEqual(['update', 'update', { items: 1 }, 'hi', ['carts:ann'], 'remove', 'remove', []]);
});

test("NATS's client carries a row, and etcd's a change of config", async () => {
  const [nats, etcd] = await Promise.all([startNats(), startEtcd(1)]);
  const answers = await evaluate(`
    const { natsTransport } = await import('tablemesh/nats');
    const { etcdCoordinator } = await import('tablemesh/etcd');
    const { Config } = await import('tablemesh/config');
    const join = () => createNode({ secret: 's'.repeat(32), transport: natsTransport({ servers: '${nats.address}' }) });
    const first = join();
    await first.ready();
    first.table('rows').set('k', 'row');
    const second = join();
    await second.ready();
    while (!second.table('rows').has('k')) await new Promise((resolve) => setTimeout(resolve, 10));
    const config = new Config(node, { coordinator: etcdCoordinator({ hosts: ${JSON.stringify(etcd.hosts)} }) });
    await config.set('limit', 5);
    return [second.table('rows').get('k'), config.get('limit')];`);
  expect(answers).toEqual(['row', 5]);
});
