import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, rmSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { local } from 'tablemesh/discovery';
import { expect, onTestFinished, test } from 'vitest';
import { eventually, linked, openNode, SECRET, scratchFolder } from '../support/nodes.js';
import { isolateEnvironment } from './environment.js';

isolateEnvironment();

const folder = () => join(homedir(), '.tablemesh', 'nodes');
const cards = () =>
  readdirSync(folder())
    .filter((name) => name.endsWith('.json'))
    .map((name) => join(folder(), name));

/** With this join timeout, a node that waited for someone who is not there would fail the test. */
async function start(options) {
  const node = openNode({ discovery: 'local', joinTimeoutMs: 3_600_000, ...options });
  await node.ready();
  return node;
}

test("the first node is ready at once, and the next holds the first one's rows", async () => {
  const a = await start();
  a.table('users').set('ann', 1);
  expect((await start()).table('users').get('ann')).toBe(1);
});

test('nodes that start at once all meet', async () => {
  await linked(...(await Promise.all([start(), start(), start(), start()])));
});

test('nodes of another cluster are not dialled', async () => {
  await start({ cluster: 'shop' });
  expect((await start({ cluster: '../blog' })).members()).toHaveLength(1);
  expect(cards()).toHaveLength(2);
});

test('a node with another secret is told so', async () => {
  await start();
  await expect(start({ secret: SECRET })).rejects.toMatchObject({ code: 'AUTH_FAILED' });
  await eventually(() => expect(cards()).toHaveLength(1));
});

test('a card is private to its user, and goes when the node closes', async () => {
  const node = await start();
  expect([folder(), ...cards()].map((path) => statSync(path).mode & 0o777)).toEqual([0o700, 0o600]);
  await node.close();
  expect(readdirSync(folder())).toEqual([]);
});

test('a node that was killed is not waited for, and its card is removed', async () => {
  const script = `
    import { createNode } from 'tablemesh';
    await createNode({ discovery: 'local' }).ready();
    process.kill(process.pid, 'SIGKILL');`;
  const child = spawn(process.execPath, ['--input-type=module', '-e', script], { stdio: 'inherit' });
  onTestFinished(() => child.kill('SIGKILL'));
  await once(child, 'exit');
  const [left] = cards();
  expect(existsSync(left)).toBe(true);
  await start();
  expect(existsSync(left)).toBe(false);
});

test('damaged cards are passed over, and old ones removed, though their pid is in use', async () => {
  const first = await start();
  const [card] = cards();
  await first.close();
  const [old, ...damaged] = ['old', 'torn', 'null', 'odd'].map((name) => card.replace(first.id, name));
  writeFileSync(old, JSON.stringify({ address: first.address, pid: process.pid, space: 'another' }));
  utimesSync(old, new Date(0), new Date(0));
  for (const [index, text] of ['{"addr', 'null', '{"address":7}'].entries()) writeFileSync(damaged[index], text);
  expect((await start()).health()).toEqual({ status: 'ok', problems: [] });
  expect(existsSync(old)).toBe(false);
});

test('a node puts its card back when the folder is emptied', async () => {
  const own = scratchFolder();
  const discovery = local({ folder: own, intervalMs: 50 });
  const a = await start({ discovery });
  for (const name of readdirSync(own)) rmSync(join(own, name), { force: true });
  await eventually(() => expect(readdirSync(own).join()).toContain(a.id));
  expect(existsSync(folder())).toBe(false);
});

test('a folder that cannot be made shows in health()', async () => {
  const file = join(scratchFolder(), 'file');
  writeFileSync(file, '');
  const node = await start({ discovery: local({ folder: join(file, 'nodes') }), joinTimeoutMs: 50 });
  await eventually(() => expect(node.health().problems).toEqual([expect.stringMatching(/local is failing.*ENOTDIR/)]));
});
