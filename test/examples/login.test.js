import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { Browser } from '../sessions/browser.js';
import { eventually } from '../support/nodes.js';

const MAIN = fileURLToPath(new URL('../../examples/login/main.js', import.meta.url));

async function startExample() {
  const main = spawn(process.execPath, [MAIN], { env: { ...process.env, PORT: '0' }, stdio: ['ignore', 'pipe', 2] });
  let output = '';
  main.stdout.on('data', (text) => {
    output += text;
  });
  // The pipe closes once the three processes, which share it, have ended too.
  const closed = once(main, 'close');
  onTestFinished(() => main.kill() && closed);
  const url = await eventually(() => /Open (\S+),/.exec(output)[1], 50_000);
  const pids = new Map(Array.from(output.matchAll(/(web-\d) \(pid (\d+)\)/g), ([, name, pid]) => [name, Number(pid)]));
  return { url, pids };
}

const servedBy = ({ text }) => /Served by (web-\d)/.exec(text)[1];
const post = (fields) => ({ method: 'POST', body: new URLSearchParams(fields) });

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
