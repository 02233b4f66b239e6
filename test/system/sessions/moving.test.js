import { describe, expect, test } from 'vitest';
import { post, startExample } from '../../examples/login.js';
import { FRAMEWORKS, HOUR, MINUTE, startApp, startApps } from '../../integrations/sessions/apps.js';
import { Browser } from '../../integrations/sessions/browser.js';
import { startCluster } from '../../support/nodes.js';
import { redisStore, startRedis } from './redis.js';

describe.each(FRAMEWORKS)('%s, in a rolling deploy from Redis', (framework) => {
  async function start() {
    const redis = await startRedis();
    const fallback = redisStore(framework, redis.client);
    const old = await startApp(framework, undefined, { instead: fallback });
    const deploy = async () => startApps(framework, await startCluster(2), { store: { fallback } });
    const ann = new Browser();
    await old.set(ann, { user: 'ann', admin: true });
    const apps = await deploy();
    expect(await apps[0].read(ann)).toEqual({ user: 'ann', admin: true });
    return { redis, old, deploy, apps, ann };
  }
  const revoke = ({ session }) => delete session().admin;

  test('a logout on an old process counts on the new ones, wherever the login was', async () => {
    const { old, apps, ann } = await start();
    const bob = new Browser();
    await apps[0].set(bob, { user: 'bob' });
    for (const browser of [ann, bob]) {
      await old.logOut(browser);
      for (const app of apps) expect(await app.read(browser.copy())).toEqual({});
    }
  });

  test('a right that an old process revokes is gone on the new ones', async () => {
    const { old, apps, ann } = await start();
    await old.run(ann, revoke);
    for (const app of apps) expect(await app.read(ann)).toEqual({ user: 'ann' });
  });

  test('a right that a new process revokes stays so after a restart of all with no folder', async () => {
    const { redis, old, deploy, apps, ann } = await start();
    await apps[0].run(ann, revoke);
    await Promise.all(apps.map(({ node }) => node.close()));
    const [key] = await redis.client.keys('*');
    expect(await redis.client.pTTL(key)).toSatisfy((ms) => Math.abs(ms - HOUR) < 2 * MINUTE);
    for (const app of [...(await deploy()), old]) expect(await app.read(ann)).toEqual({ user: 'ann' });
  });

  test('once the option is removed the sessions need no Redis, and until then its failure is no logout', async () => {
    const { redis, apps, ann } = await start();
    await redis.stop();
    await expect(apps[0].read(ann.copy())).rejects.toThrow();
    expect(await (await startApp(framework, apps[1].node)).read(ann)).toEqual({ user: 'ann', admin: true });
  });
});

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

  for (const [at, { url }] of [before, after, before, after].entries())
    expect((await ann.send(url)).text).toContain(`as ann. This is visit ${5 + at}.`);
  await ann.copy().send(`${before.url}/logout`, post({}));
  expect((await ann.send(after.url)).status).toBe(401);
});
