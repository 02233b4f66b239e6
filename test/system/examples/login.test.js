import { fork } from 'node:child_process';
import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { post, startExample } from '../../examples/login.js';
import { Browser } from '../../integrations/sessions/browser.js';
import { eventually, openNode, SECRET } from '../../support/nodes.js';

const servedBy = ({ text }) => /Served by (web-\d)/.exec(text)[1];

test('a login outlives the process that took it, and a logout holds on the others', async () => {
  const { url, pids } = await startExample();
  const [laptop, phone] = [new Browser(), new Browser()];
  const visit = async (browser, times) => {
    const pages = [];
    while (pages.length < times) pages.push(await browser.send(url));
    return pages;
  };
  const logIn = (browser, password) => browser.send(`${url}/login`, post({ user: '<ann>', password }));

  expect((await logIn(laptop, 'wrong')).status).toBe(401);
  const round = (await visit(laptop, 3)).map(servedBy);
  expect(round.toSorted()).toEqual(['web-1', 'web-2', 'web-3']);

  // The turn has come back to the first of the round, and the redirect goes to the second.
  const home = await logIn(laptop, 'tablemesh');
  expect(home.text).toContain('Logged in as &#60;ann&#62;. This is visit 1.');
  expect(servedBy(home)).toBe(round[1]);

  process.kill(pids.get(round[0]), 'SIGKILL');
  await eventually(() => expect(() => process.kill(pids.get(round[0]), 0)).toThrow());
  const pages = await visit(laptop, 4);
  expect(pages.map(({ status }) => status)).toEqual([200, 200, 200, 200]);
  expect(new Set(pages.map(servedBy))).toEqual(new Set(round.slice(1)));

  const stolen = laptop.copy();
  const stranger = await fetch(`${url}/logout`, { method: 'POST', redirect: 'manual' });
  expect(stranger.headers.get('set-cookie')).toMatch(/^connect\.sid=;.*1970/);
  await laptop.send(`${url}/logout`, post({}));
  await eventually(async () => expect((await visit(stolen, 2)).map(({ status }) => status)).toEqual([401, 401]));

  expect((await logIn(laptop, 'tablemesh')).status).toBe(200);
  expect((await logIn(phone, 'tablemesh')).status).toBe(200);
  await phone.send(`${url}/logout-everywhere`, post({}));
  await eventually(async () => expect((await visit(laptop, 2)).map(({ status }) => status)).toEqual([401, 401]));
});

test.each(['SIGINT', 'SIGTERM'])('on %s the app says goodbye to its peers, and exits', async (signal) => {
  const peer = openNode({ secret: SECRET, listen: '127.0.0.1:0' });
  await peer.ready();
  const env = {
    ...process.env,
    PORT: '0',
    COOKIE_SECRET: SECRET,
    TABLEMESH_SECRET: SECRET,
    TABLEMESH_PEERS: peer.address,
  };
  const app = fork(new URL('../../../examples/login/app.js', import.meta.url), { env, execArgv: [], silent: true });
  onTestFinished(() => void app.kill('SIGKILL'));
  await once(app, 'message');
  const ended = Promise.all([once(app, 'exit'), once(peer, 'nodedown')]);
  app.kill(signal);
  expect((await ended)[0]).toEqual([0, null]);
  expect(peer.health()).toEqual({ status: 'ok', problems: [] });
});
