import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { io as connect } from 'socket.io-client';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { ROOT } from '../../package/manifest.js';
import { run } from '../../package/run.js';
import { filesOf } from '../../support/guide.js';
import { eventually } from '../../support/nodes.js';
import { startRedis } from '../sessions/redis.js';
import { changed, startApps } from './apps.js';
import { createProject, INSTALL_MS } from './project.js';
import { recipe } from './recipe.js';

const SLOW = { timeout: 180_000 };
const NEST = recipe('nestjs-throttler').files['main.ts'];

let project;
beforeAll(async () => {
  project = await createProject();
  return project.remove;
}, INSTALL_MS);

/** Source that makes `redis`, a client of a new server. */
async function redisSource() {
  return `import Redis from 'ioredis';\nconst redis = new Redis('${(await startRedis()).url}');\n`;
}

test("each integration has its framework's types", SLOW, async () => {
  project.write({
    'main.mts': NEST,
    'types.mts': `import rateLimit from '@fastify/rate-limit';
      import Fastify from 'fastify';
      import { Server } from 'socket.io';
      import { createNode } from 'tablemesh';
      import { rateLimitStore } from 'tablemesh/fastify-rate-limit';
      import { createUseCacheHandler } from 'tablemesh/next';
      import { createAdapter } from 'tablemesh/socket.io';
      import { createDriver } from 'tablemesh/unstorage';
      import { createStorage } from 'unstorage';
      import type { CacheHandler } from 'next/dist/server/lib/cache-handlers/types.js';
      const node = createNode();
      Fastify().register(rateLimit, { store: rateLimitStore({ node }) });
      new Server({ adapter: createAdapter({ node }) }).adapter(createAdapter({ node }));
      createStorage({ driver: createDriver({ node }) });
      createUseCacheHandler({ node: () => node }) satisfies CacheHandler;`,
  });
  const flags = '--noEmit --strict --skipLibCheck --experimentalDecorators --module nodenext --types node'.split(' ');
  const tsc = join(ROOT, 'node_modules/.bin/tsc');
  expect(
    await run(project.folder, tsc, ...flags, 'main.mts', 'types.mts').catch((error) => error.stdout || error),
  ).toBe('');
});

describe.each([
  {
    name: '@fastify/rate-limit',
    source: changed(recipe('fastify-rate-limit').files['limited.mjs'], {
      'await app.listen': `app.get('/banned', { config: { rateLimit: { max: 1, ban: 1, continueExceeding: true } } }, () => 'in');
        const limit = app.createRateLimit({ max: 2 });
        for (const [path, options] of Object.entries({ take: {}, peek: { increment: false }, refund: { refund: true } }))
          app.get('/' + path, { config: { rateLimit: false } }, async (request) => String((await limit(request, options)).remaining));
        await app.listen`,
    }),
    paths: ['banned', 'peek', 'take', 'take', 'banned', 'refund', 'banned', 'peek'],
    ours: 'store: rateLimitStore({ node })',
    theirs: 'redis',
    compile: (source) => source,
  },
  {
    name: '@nestjs/throttler',
    source: NEST,
    paths: [],
    ours: 'new ThrottlerStorage({ node })',
    theirs: "new (await import('@nest-lab/throttler-storage-redis')).ThrottlerStorageRedisService(redis)",
    async compile(source) {
      project.write({ 'nest.ts': source });
      const decorators = '--tsconfig-raw={"compilerOptions":{"experimentalDecorators":true}}';
      await run(project.folder, project.bin('esbuild'), 'nest.ts', decorators, '--outfile=nest.mjs');
      return readFileSync(join(project.folder, 'nest.mjs'), 'utf8');
    },
  },
])('$name', SLOW, ({ source, paths, ours, theirs, compile }) => {
  const atomic = `import { Atomic } from 'tablemesh/atomic';
    ${changed(source, { [ours]: ours.replace('node', 'node, atomic: new Atomic(node)') })}`;
  const ask = async ({ url }, path) => {
    const response = await fetch(`${url}/${path}`);
    const header = (name) => response.headers.get(name);
    // To the minute, since the runs take different times.
    const minutes = (name) => Math.ceil(header(name) / 60);
    const body = response.ok ? await response.text() : '';
    return [
      path,
      response.status,
      body,
      header('x-ratelimit-remaining'),
      minutes('x-ratelimit-reset'),
      minutes('retry-after'),
    ];
  };

  async function answersOf(text) {
    const apps = await startApps(project, await compile(text));
    const answers = [];
    for (const [turn, path] of [
      '',
      'login',
      '',
      'login',
      '',
      '',
      '',
      '',
      'login',
      'login',
      'login',
      ...paths,
    ].entries()) {
      if (turn === 3) await apps.pop().kill();
      const app = apps[turn % apps.length];
      answers.push(await ask(app, path));
    }
    return answers;
  }

  test('three processes, one of which is killed, answer as they do with Redis', async () => {
    const expected = await answersOf((await redisSource()) + changed(source, { [ours]: theirs }));
    expect(expected.slice(0, 11).map(([, status]) => status)).toEqual([...Array(7).fill(200), ...Array(4).fill(429)]);
    expect(await answersOf(source)).toEqual(expected);
    expect(await answersOf(atomic)).toEqual(expected);
  });

  test.each(['as written', 'with an Atomic'])('%s, a burst on all three gets exactly the limit', async (way) => {
    const apps = await startApps(project, await compile(way === 'as written' ? source : atomic));
    const answers = await Promise.all(Array.from({ length: 60 }, (_, turn) => ask(apps[turn % 3], '')));
    expect(answers.map(([, status]) => status).sort()).toEqual([...Array(5).fill(200), ...Array(55).fill(429)]);
  });
});

test("with any blockDuration, NestJS's throttler answers as with its own storage", SLOW, async () => {
  project.write({
    'blocks.mjs': `import { ThrottlerStorageService } from '@nestjs/throttler';
      import { createNode } from 'tablemesh';
      import { ThrottlerStorage } from 'tablemesh/nestjs-throttler';
      let now = Date.now();
      Date.now = () => now;
      const storages = [new ThrottlerStorageService(), new ThrottlerStorage({ node: createNode() })];
      const answers = storages.map(() => []);
      for (const blockMs of [0, 2000, 10_000, 25_000]) {
        const waitMs = blockMs || 10_000;
        for (const passMs of [0, 0, 0, 0, waitMs - 1000, 999, 1, 0, 0, 0, waitMs, 0]) {
          now += passMs;
          for (const [at, storage] of storages.entries()) {
            const record = await storage.increment('ann' + blockMs, 10_000, 2, blockMs, 'default');
            answers[at].push([blockMs, record.isBlocked || record.totalHits, record.isBlocked && record.timeToBlockExpire]);
          }
        }
      }
      console.log(JSON.stringify(answers));`,
  });
  const [own, ours] = JSON.parse(await run(project.folder, process.execPath, 'blocks.mjs'));
  expect(own.slice(12, 19).map(([, , retryAfter]) => retryAfter)).toEqual([false, false, 2, 2, 1, 1, false]);
  expect(ours).toEqual(own);
});

test("the README's app lets ten of a burst on three processes pass", SLOW, async () => {
  const source = changed(filesOf('README.md')['app.mjs'], {
    'const node': 'export const node',
    'app.listen(Number(process.argv[2])': 'export const server = app.listen(0',
  });
  const apps = await startApps(project, source);
  const answers = await Promise.all(Array.from({ length: 60 }, (_, turn) => fetch(apps[turn % 3].url)));
  expect(answers.map(({ status }) => status).sort()).toEqual([...Array(10).fill(200), ...Array(50).fill(429)]);
});

test('Socket.IO on three processes, one of which is killed, does what it does with Redis', SLOW, async () => {
  async function story(source) {
    const apps = await startApps(project, source);
    const clients = [];
    for (const [at, app] of apps.entries()) {
      await app.run(({ io }, at) => {
        io.on('connection', (socket) => Object.assign(socket.data, { at, since: new Date(5) }));
        io.on('ask', (text, answer) => answer(`${text} ${at}`));
      }, at);
      const socket = connect(app.url, { transports: ['websocket'], forceNew: true, reconnection: false });
      onTestFinished(() => socket.close());
      const heard = [];
      socket.onAny((name, ...rest) => (name === 'poll' ? rest[0](at) : heard.push([name, ...rest])));
      socket.on('disconnect', (reason) => heard.push(reason));
      await eventually(() => expect(socket.connected).toBe(true));
      clients.push({ socket, heard });
    }
    const ids = clients.map(({ socket }) => socket.id);
    const survey = async ({ io }) => ({
      sockets: (await io.fetchSockets())
        .map(({ id, data, rooms }) => JSON.stringify([data, [...rooms].filter((room) => room !== id)]))
        .sort(),
      polled: (await io.timeout(30_000).emitWithAck('poll')).sort(),
      servers: (await io.serverSideEmitWithAck('ask', 'hello')).sort(),
    });
    const surveys = [];

    clients[0].socket.emit('say', { bytes: Buffer.from([1, 2]), text: 'ü' });
    await eventually(() => expect(clients.map(({ heard }) => heard.length)).toEqual([1, 1, 1]));
    await apps[0].run(({ io }, ids) => io.in(ids.slice(1)).socketsJoin('games'), ids);
    await apps[0].run(({ io }, ids) => io.in(ids[2]).socketsLeave('lobby'), ids);
    surveys.push(await apps[0].run(survey));
    await apps[0].run(({ io }) => {
      io.to('games').except('lobby').emit('only the third', new Date(5));
      io.local.emit('only the first');
    });
    surveys.push(await apps[0].run(survey));

    await apps[2].kill();
    // Well before the ten seconds for which the cluster adapter's own heartbeat keeps a server.
    await eventually(async () => expect(await apps[1].run(({ io }) => io.of('/').adapter.serverCount())).toBe(2), 4000);
    surveys.push(await apps[1].run(survey));
    await apps[0].run(({ io }) => void io.in('games').disconnectSockets());
    await eventually(() => expect(clients.map(({ socket }) => socket.connected)).toEqual([true, false, false]));
    return { surveys, heard: clients.map(({ heard }) => heard) };
  }

  const source = recipe('socket.io').files['chat.mjs'];
  const changes = { 'tablemesh/socket.io': '@socket.io/redis-adapter', '({ node })': '(redis, redis.duplicate())' };
  const expected = await story((await redisSource()) + changed(source, changes));
  expect(expected.surveys.map(({ polled }) => polled.length)).toEqual([3, 3, 2]);
  expect(await story(source)).toEqual(expected);
});

test('unstorage on three processes, one of which is killed, answers as it does with Redis', SLOW, async () => {
  const bytes = Buffer.from([0, 255, 128]);
  const calls = [
    ['getItem', 'carts:ann'],
    ['setItem', 'carts/bob', 'text'],
    [
      'setItems',
      [
        { key: 'n', value: 0 },
        { key: 'carts2:x', value: null },
      ],
    ],
    ['getItems', ['n', 'carts2:x', 'absent', 'carts:bob']],
    ['setItemRaw', 'raw', bytes],
    ['getItemRaw', 'raw'],
    ['getItem', 'raw'],
    ['getItemRaw', 'carts:bob'],
    ['setMeta', 'n', { owner: 'ann' }],
    ['getMeta', 'n'],
    ['getKeys', 'carts'],
    ['getKeys', '', { maxDepth: 0 }],
    ['removeItem', 'n', { removeMeta: true }],
    ['hasItem', 'n'],
    ['hasItem', 'carts2:x'],
    ['clear'],
    ['getKeys'],
  ];
  async function answersOf(source) {
    const apps = await startApps(project, source);
    const answers = [];
    for (const [turn, call] of calls.entries()) {
      if (turn === 5) await apps.splice(1, 1)[0].kill();
      const answer = await apps[turn % apps.length].run(
        ({ storage }, name, ...given) => storage[name](...given),
        ...call,
      );
      answers.push(call[0] === 'getKeys' ? answer.sort() : answer);
    }
    await apps[0].run(({ storage }) => storage.setItem('brief', 1, { ttl: 2 }));
    answers.push(await apps[1].run(({ storage }) => storage.getItem('brief')));
    await eventually(async () => expect(await apps[1].run(({ storage }) => storage.hasItem('brief'))).toBe(false));
    return answers;
  }

  const source = recipe('unstorage').files['storage.mjs'];
  const expected = await answersOf(
    changed(source, {
      "{ createDriver } from 'tablemesh/unstorage'": "createDriver from 'unstorage/drivers/redis'",
      '({ node, base': `({ url: '${(await startRedis()).url}', base`,
    }),
  );
  expect([expected[0], expected[5]]).toEqual([{ items: ['tea'] }, bytes]);
  expect(await answersOf(source)).toEqual(expected);
});
