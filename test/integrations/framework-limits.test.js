import rateLimit from '@fastify/rate-limit';
import Fastify from 'fastify';
import { Atomic } from 'tablemesh/atomic';
import { rateLimitStore } from 'tablemesh/fastify-rate-limit';
import { ThrottlerStorage } from 'tablemesh/nestjs-throttler';
import { describe, expect, test } from 'vitest';
import { settled, stopClock } from '../support/cache-nodes.js';
import { openNode, startCluster } from '../support/nodes.js';

describe.each([
  ['counted on each node', (node) => ({ node })],
  ['exact', (node) => ({ node, atomic: new Atomic(node) })],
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
    expect(await ask(0, 0, 1000, 1500)).toEqual(['1 1 false 0', '2 1 true 3', '1 1 true 2', '1 1 false 0']);
  });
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
