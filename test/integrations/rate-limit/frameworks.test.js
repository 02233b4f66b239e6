import rateLimit from '@fastify/rate-limit';
import Fastify from 'fastify';
import { Atomic } from 'tablemesh/atomic';
import { rateLimitStore } from 'tablemesh/fastify-rate-limit';
import { ThrottlerStorage } from 'tablemesh/nestjs-throttler';
import { describe, expect, test } from 'vitest';
import { settled, stopClock } from '../../support/cache-nodes.js';
import { openNode, startCluster } from '../../support/nodes.js';

describe.each([
  ['by default', (node) => ({ node })],
  ['counted on each node', (node) => ({ node, exact: false })],
  ['atomic', (node) => ({ node, atomic: new Atomic(node) })],
])('%s', (_, optionsOf) => {
  /** Gives a call that goes to each of two nodes in turn, once they agree. Each time given passes first. */
  async function inTurns(make) {
    const nodes = await startCluster(2);
    const calls = await Promise.all(nodes.map((node) => make(optionsOf(node))));
    const pass = stopClock();
    let turn = 0;
    return async (...waits) => {
      const answers = [];
      for (const ms of waits) {
        pass(ms);
        answers.push(await calls[turn++ % 2]());
        await settled(...nodes);
      }
      return answers;
    };
  }

  test.each([
    [{}, [0, 100, 100, 100, 699, 1], ['1 1000', '0 900', 'no 800', 'no 700', 'no 1', '1 1000']],
    [{ continueExceeding: true }, [0, 100, 800, 900, 1000], ['1 1000', '0 900', 'no 1000', 'no 1000', '1 1000']],
    [{ exponentialBackoff: true }, [0, 0, 0, 900, 1900], ['1 1000', '0 1000', 'no 1000', 'no 2000', 'no 4000']],
  ])("Fastify's window with %j", async (terms, waits, expected) => {
    const ask = await inTurns(async (options) => {
      const app = Fastify();
      await app.register(rateLimit, { store: rateLimitStore(options), global: false });
      const limit = app.createRateLimit({ max: 2, timeWindow: 1000, ...terms });
      app.get('/', (request) => limit(request));
      return async () => {
        const { isExceeded, remaining, ttl } = (await app.inject('/')).json();
        return `${isExceeded ? 'no' : remaining} ${ttl}`;
      };
    });
    expect(await ask(...waits)).toEqual(expected);
  });

  test("NestJS's block outlasts the window, and its times are seconds", async () => {
    const ask = await inTurns((options) => {
      const storage = new ThrottlerStorage(options);
      return async () => Object.values(await storage.increment('ann', 1000, 1, 2500, 'default')).join(' ');
    });
    expect(await ask(0, 0, 1000, 1500)).toEqual(['1 1 false 0', '2 3 true 3', '2 2 true 2', '1 1 false 0']);
  });

  test('after a NestJS block that is shorter than the window, the client starts anew', async () => {
    const ask = await inTurns((options) => {
      const storage = new ThrottlerStorage(options);
      return async () => (await storage.increment('ann', 60_000, 2, 1000, 'default')).isBlocked;
    });
    expect(await ask(0, 0, 0, 999, 1, 0, 0)).toEqual([false, false, true, true, false, false, true]);
  });
});

describe("Fastify's limiters", () => {
  /** Each path's status, asked of the apps in turn. */
  async function statusesOf(apps, paths) {
    const statuses = [];
    for (const [turn, path] of paths.entries()) statuses.push((await apps[turn % apps.length].inject(path)).statusCode);
    return statuses;
  }

  async function appsOf(build) {
    return Promise.all((await startCluster(2)).map((node) => build({ store: rateLimitStore({ node }) })));
  }

  test("with other terms count apart, as in the plugin's own store", async () => {
    async function build(options) {
      const app = Fastify();
      app.register(async (scope) => {
        await scope.register(rateLimit, { ...options, global: false });
        const limiters = { minute: [1, 60_000], hour: [1, '1 hour'], more: [2, 60_000], made: [1, () => 90_000] };
        for (const [path, [max, timeWindow]] of Object.entries(limiters))
          scope.get(`/${path}`, { preHandler: scope.rateLimit({ max, timeWindow }) }, () => 'ok');
      });
      for (const max of [1, 2]) {
        app.register(async (scope) => {
          await scope.register(rateLimit, { ...options, max });
          scope.get(`/scope${max}`, () => 'ok');
        });
      }
      return app;
    }
    const paths = Array(3).fill(['/minute', '/hour', '/more', '/made', '/scope1', '/scope2', '/scope2']).flat();
    const expected = await statusesOf([await build({})], paths);
    expect(expected.slice(0, 14)).toEqual([...Array(7).fill(200), 429, 429, 200, 429, 429, 429, 429]);
    expect(await statusesOf(await appsOf(build), paths)).toEqual(expected);
  });

  test('of one groupId share a count, which is apart from that of another', async () => {
    const apps = await appsOf(async (options) => {
      const app = Fastify();
      await app.register(rateLimit, { ...options, global: false });
      for (const [path, groupId] of Object.entries({ send: 'OTP', resend: 'OTP', other: 'mail' }))
        app.get(`/${path}`, { config: { rateLimit: { max: 2, groupId } } }, () => 'ok');
      for (const groupId of ['one', 'two'])
        app.get(`/${groupId}`, { preHandler: app.rateLimit({ max: 1, groupId }) }, () => 'ok');
      return app;
    });
    expect(await statusesOf(apps, ['/send', '/resend', '/send', '/resend', '/other'])).toEqual([
      200, 200, 429, 429, 200,
    ]);
    expect(await statusesOf(apps, ['/one', '/two', '/two'])).toEqual([200, 200, 429]);
  });
});

test('a throttler that does not pass its limit is refused by name', async () => {
  await expect(new ThrottlerStorage({ node: openNode() }).increment('ann', 60)).rejects.toThrow(
    'needs @nestjs/throttler 6.0.0 or later',
  );
});

test('with no blockDuration, NestJS rejects until the window ends, and each throttler counts apart', async () => {
  const storage = new ThrottlerStorage({ node: openNode() });
  const hit = (name) => storage.increment('k'.repeat(10_000), 60_000, 1, 0, name);
  expect([await hit('short'), await hit('short'), await hit('long')]).toMatchObject([
    { isBlocked: false },
    { isBlocked: true, timeToBlockExpire: 60 },
    { isBlocked: false },
  ]);
});

test("a store's failure reaches Fastify, and bad options are refused by name", async () => {
  const node = openNode();
  const app = Fastify();
  await app.register(rateLimit, { store: rateLimitStore({ node }) });
  app.get('/', () => 'ok');
  app.get('/lenient', { config: { rateLimit: { skipOnError: true } } }, () => 'ok');
  await node.close();
  expect([(await app.inject('/')).json().code, (await app.inject('/lenient')).body]).toEqual(['CLOSED', 'ok']);
  expect(() => rateLimitStore({ node, nameSpace: 'a' })).toThrow('nameSpace');
  for (const make of [() => rateLimitStore({}), () => new ThrottlerStorage()]) expect(make).toThrow('node must be');
  expect(() => new ThrottlerStorage(node)).toThrow('new ThrottlerStorage({ node })');
});
