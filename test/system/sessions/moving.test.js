import { expect, test } from 'vitest';
import { post, startExample } from '../../examples/login.js';
import { Browser } from '../../sessions/browser.js';
import { startRedis } from './redis.js';

test('the login example moves from a running Redis to tablemesh, and its users stay logged in', async () => {
  const redis = await startRedis();
  const env = { REDIS_URL: redis.url, COOKIE_SECRET: 'the same before and after the move' };
  const [ann, bob, cyd] = [new Browser(), new Browser(), new Browser()];
  const before = await startExample({ ...env, STORE: 'redis' });
  for (const [user, browser] of Object.entries({ ann, bob, cyd }))
    await browser.send(`${before.url}/login`, post({ user, password: 'tablemesh' }));
  expect(await redis.client.dbSize()).toBe(3);

  const after = await startExample(env);
  for (const visit of [2, 3, 4]) expect((await ann.send(after.url)).text).toContain(`as ann. This is visit ${visit}.`);
  await bob.copy().send(`${after.url}/logout`, post({}));
  for (const { url } of [before, after]) expect((await bob.send(url)).status).toBe(401);

  const phone = new Browser();
  await phone.send(`${after.url}/login`, post({ user: 'cyd', password: 'tablemesh' }));
  await phone.send(`${after.url}/logout-everywhere`, post({}));
  for (const { url } of [before, after]) expect((await cyd.send(url)).status).toBe(401);

  await redis.stop();
  for (const visit of [5, 6, 7]) expect((await ann.send(after.url)).text).toContain(`as ann. This is visit ${visit}.`);
});
