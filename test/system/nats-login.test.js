import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { Browser } from '../integrations/sessions/browser.js';
import { eventually, scratchFolder } from '../support/nodes.js';
import { startNats } from './nats-server.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** A copy of the example as a project of its own, in which one line differs. */
function exampleOver(servers) {
  const folder = scratchFolder();
  cpSync(join(ROOT, 'examples'), folder, { recursive: true });
  writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
  mkdirSync(join(folder, 'node_modules'));
  symlinkSync(ROOT, join(folder, 'node_modules/tablemesh'));
  for (const name of ['express', 'express-session']) {
    symlinkSync(join(ROOT, 'node_modules', name), join(folder, 'node_modules', name));
  }
  const lines = readFileSync(join(folder, 'login/app.js'), 'utf8').split('\n');
  const at = lines.findIndex((line) => line.trim().startsWith('transport:'));
  const line = `transport: (await import('tablemesh/nats')).natsTransport({ servers: '${servers}' }),`;
  writeFileSync(join(folder, 'login/app.js'), lines.with(at, line).join('\n'));
  return join(folder, 'login/main.js');
}

test('the Express login example runs over NATS, unchanged but for its transport line', async () => {
  const server = await startNats('debug: true');
  const env = { ...process.env, PORT: '0' };
  const main = spawn(process.execPath, [exampleOver(server.address)], { env, stdio: ['ignore', 'pipe', 'ignore'] });
  const closed = once(main, 'close');
  onTestFinished(() => main.kill() && closed);
  let output = '';
  main.stdout.on('data', (text) => {
    output += text;
  });
  const url = await eventually(() => /Open (\S+),/.exec(output)[1], 100_000);
  expect(server.output.match(/Client connection created/g).length).toBeGreaterThanOrEqual(3);
  const browser = new Browser();
  const servers = async (status) => {
    const pages = [await browser.send(url), await browser.send(url), await browser.send(url)];
    expect(pages.map((page) => page.status)).toEqual([status, status, status]);
    return new Set(pages.map(({ text }) => /Served by (web-\d)/.exec(text)[1])).size;
  };

  const body = new URLSearchParams({ user: 'ann', password: 'tablemesh' });
  expect((await browser.send(`${url}/login`, { method: 'POST', body })).text).toContain('Logged in as ann');
  expect(await servers(200)).toBe(3);

  const pid = Number(/web-1 \(pid (\d+)\)/.exec(output)[1]);
  process.kill(pid, 'SIGKILL');
  await eventually(() => expect(() => process.kill(pid, 0)).toThrow());
  expect(await servers(200)).toBe(2);

  const stolen = browser.copy();
  await browser.send(`${url}/logout`, { method: 'POST', body: '' });
  const statuses = async () => [(await stolen.send(url)).status, (await stolen.send(url)).status];
  await eventually(async () => expect(await statuses()).toEqual([401, 401]));
});
