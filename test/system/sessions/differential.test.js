import { expect, test } from 'vitest';
import {
  FRAMEWORKS,
  HOUR,
  MINUTE,
  movableClock,
  setting,
  startApp,
  startApps,
} from '../../integrations/sessions/apps.js';
import { Browser } from '../../integrations/sessions/browser.js';
import { Random } from '../../simulator/random.js';
import { startCluster } from '../../support/nodes.js';
import { redisStore, startRedis } from './redis.js';

// The same app on connect-redis and on two nodes gets the same random requests. SESSION_SEEDS=N plays more of them.

const SEEDS = Number(process.env.SESSION_SEEDS ?? 6);
const STEPS = 60;
const LIFETIMES = [10 * MINUTE, HOUR, 5 * HOUR];
/** The renewal margin, and the time that a seed takes. No wait ends within this of a deadline. */
const MARGIN_MS = 3 * MINUTE;

function requestOf(random, framework) {
  const field = random.pick(['user', 'user', 'cart', 'theme']);
  const value = random.pick([1, 2, { id: 1, n: random.below(2) }, null]);
  const ms = random.pick([...LIFETIMES, -1000]);
  const nonce = random.id();
  const requests = {
    read: () => {},
    set: setting({ [field]: value }),
    remove: ({ session }) => delete session()[field],
    save: (visit) => setting({ [field]: value })(visit) && visit.save(),
    regenerate: (visit) => visit.regenerate().then(() => setting({ user: value })(visit)),
    destroy: ({ logOut }) => logOut(),
    saveCookie: (visit) => setting({ nonce })(visit) && visit.setMaxAge(ms),
    cookie: (visit) => visit.setMaxAge(ms),
  };
  if (framework !== 'koa')
    requests.expires = ({ session }) =>
      (Object.assign(session(), { nonce }).cookie.expires = new Date(Date.now() + ms));
  const name = random.pick(['read', 'read', 'set', ...Object.keys(requests)]);
  return { name, action: requests[name], ms, text: `${name} ${field} ${JSON.stringify(value)} ${ms}` };
}

/** Redis has a clock of its own, so its keys are aged by hand. */
async function waitOf(random, client, pass, least) {
  const keys = await client.keys('*');
  const left = await Promise.all(keys.map((key) => client.pTTL(key)));
  let ms = least + random.pick([MINUTE, 7 * MINUTE, 40 * MINUTE, 2 * HOUR, 6 * HOUR]);
  while (left.some((ttl) => Math.abs(ttl - ms) < MARGIN_MS)) ms += MARGIN_MS;
  await Promise.all(keys.map((key, at) => client.pExpire(key, left[at] - ms)));
  pass(ms);
  return ms;
}

const SET_UPS = [
  { rolling: true },
  { rolling: false },
  { rolling: false, resave: true, saveUninitialized: true },
  { rolling: true, store: { merge: true } },
];

test.each(FRAMEWORKS.flatMap((framework) => SET_UPS.map((options) => [framework, options])))(
  '%s with %j answers requests in sequence as it does on Redis',
  async (framework, options) => {
    const { client } = await startRedis();
    const pass = movableClock();
    const instead = redisStore(framework, client);
    const theirs = await startApp(framework, undefined, { ...options, instead });
    const ours = await startApps(framework, await startCluster(2), options);
    const outcomes = new Set();

    for (let seed = 1; seed <= SEEDS; seed++) {
      const random = new Random(seed);
      const story = [];
      // Each pair is one browser on either side. A copy keeps its cookie, as a thief would.
      const browsers = [[new Browser(), new Browser()]];
      await client.flushAll();
      for (let step = 0; step < STEPS; step++) {
        if (random.chance(0.2)) story.push(`wait ${await waitOf(random, client, pass, 0)}`);
        const at = random.chance(0.7) ? 0 : random.below(browsers.length);
        if (random.chance(0.1)) browsers.push(browsers[at].map((browser) => browser.copy()));
        const { name, action, ms, text } = requestOf(random, framework);
        const app = random.pick(ours);
        story.push(`browser ${at} on ${app.node.name}: ${text}`);
        const expected = await theirs.run(browsers[at][0], action);
        expect(await app.run(browsers[at][1], action), `Seed ${seed}:\n${story.join('\n')}\n`).toEqual(expected);
        await app.node.flush();
        outcomes.add('user' in expected);
        // The one difference in sequence, which the next test shows.
        if (framework === 'express' && name === 'cookie' && ms > 0)
          story.push(`wait ${await waitOf(random, client, pass, ms)}`);
      }
    }
    expect(outcomes.size).toBe(2);
    expect([theirs, ...ours].flatMap(({ errors }) => errors)).toEqual([]);
  },
  600_000,
);

test('express: a cut that was not saved is undone by the next request on Redis, and not here', async () => {
  const { client } = await startRedis();
  const pass = movableClock();
  const apps = [
    await startApp('express', undefined, { instead: redisStore('express', client) }),
    ...(await startApps('express', await startCluster(1))),
  ];
  const browsers = [new Browser(), new Browser()];
  const each = (action) => Promise.all(apps.map((app, at) => app.run(browsers[at], action)));
  await each(setting({ user: 'ann' }));
  await each(({ setMaxAge }) => setMaxAge(10 * MINUTE));
  await each();
  await waitOf({ pick: () => 0 }, client, pass, 20 * MINUTE);
  expect(await each()).toEqual([{ user: 'ann' }, {}]);
});
