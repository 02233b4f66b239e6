import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, rmSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import files from 'node:fs/promises';
import { syncBuiltinESMExports } from 'node:module';
import os, { homedir } from 'node:os';
import { join } from 'node:path';
import { local } from 'tablemesh/discovery';
import { expect, onTestFinished, test, vi } from 'vitest';
import { eventually, linked, openNode, recordingLogger, SECRET, scratchFolder } from '../support/nodes.js';
import { isolateEnvironment } from './environment.js';

isolateEnvironment();

const folder = () => join(homedir(), '.tablemesh', 'nodes');
const addressFiles = () =>
  readdirSync(folder())
    .filter((name) => name.endsWith('.json'))
    .map((name) => join(folder(), name));

/** With this join timeout, a node that waited for someone who is not there would fail the test. */
async function start(options) {
  const node = openNode({ cluster: 'default', discovery: 'local', joinTimeoutMs: 3_600_000, ...options });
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
  expect(addressFiles()).toHaveLength(2);
});

test('a node with another secret is told so', async () => {
  await start();
  await expect(start({ secret: SECRET })).rejects.toMatchObject({ code: 'AUTH_FAILED' });
  await eventually(() => expect(addressFiles()).toHaveLength(1));
});

test('an address file is private to its user, and goes when the node closes', async () => {
  const node = await start();
  expect([folder(), ...addressFiles()].map((path) => statSync(path).mode & 0o777)).toEqual([0o700, 0o600]);
  await node.close();
  expect(readdirSync(folder())).toEqual([]);
});

test('a node that was killed is not waited for, and its address file is removed', async () => {
  const script = `
    import { createNode } from 'tablemesh';
    await createNode({ cluster: 'default', discovery: 'local' }).ready();
    process.kill(process.pid, 'SIGKILL');`;
  const child = spawn(process.execPath, ['--input-type=module', '-e', script], { stdio: 'inherit' });
  onTestFinished(() => child.kill('SIGKILL'));
  await once(child, 'exit');
  const [left] = addressFiles();
  expect(existsSync(left)).toBe(true);
  await start();
  expect(existsSync(left)).toBe(false);
});

test('damaged address files are passed over, and old ones removed, though their pid is in use', async () => {
  const first = await start();
  const [addressFile] = addressFiles();
  await first.close();
  const [old, ...damaged] = ['old', 'torn', 'null', 'odd'].map((name) => addressFile.replace(first.id, name));
  writeFileSync(old, JSON.stringify({ address: first.address, pid: process.pid, space: 'another' }));
  utimesSync(old, new Date(0), new Date(0));
  for (const [index, text] of ['{"addr', 'null', '{"address":7}'].entries()) writeFileSync(damaged[index], text);
  expect((await start()).health()).toEqual({ status: 'ok', problems: [] });
  expect(existsSync(old)).toBe(false);
});

test('a node puts its address file back when the folder is emptied', async () => {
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

/** Replaces a function of Node's own, for the built package too. `fake` is given the real one first. */
function replace(module, name, fake) {
  const real = module[name];
  const spy = vi.spyOn(module, name).mockImplementation((...args) => fake(real, ...args));
  syncBuiltinESMExports();
  onTestFinished(() => {
    spy.mockRestore();
    syncBuiltinESMExports();
  });
}

const failure = (code) => Promise.reject(Object.assign(new Error(code), { code }));

test.each([
  ['that has a new name', 0, 2],
  ['that was booted at another time', 60, 1],
])('with no /proc, a node meets those of its own host only: a host %s', async (_, laterSeconds, members) => {
  replace(files, 'readlink', () => failure('ENOENT'));
  const discovery = local({ intervalMs: 20_000 });
  const first = await start({ discovery });
  const [addressFile] = addressFiles();
  const text = await files.readFile(addressFile, 'utf8');
  // A copy, which the first node does not keep up to date.
  const folder = scratchFolder();
  writeFileSync(addressFile.replace(join(homedir(), '.tablemesh', 'nodes'), folder), text);
  replace(os, 'hostname', () => 'another-name');
  replace(os, 'uptime', (real) => real() - laterSeconds);
  expect((await start({ discovery: local({ folder }), cluster: 'blog' })).members()).toHaveLength(1);
  const second = await start({ discovery: local({ folder }) });
  expect([second.members().length, second.isOnline(first.id)]).toEqual([members, members === 2]);
});

test("nodes meet though the folder's clock is far behind their own", async () => {
  replace(files, 'stat', async (real, path) => {
    const stats = await real(path);
    return Object.assign(stats, { mtimeMs: stats.mtimeMs - 3_600_000 });
  });
  await start();
  expect((await start()).members()).toHaveLength(2);
});

test.each([
  ['rename', 'EPERM'],
  ['writeFile', 'EBUSY'],
  ['readFile', 'EPERM'],
  ['stat', 'EACCES'],
  ['rm', 'EBUSY'],
])('%s is tried again after %s, which Windows gives for an address file that is in use', async (name, code) => {
  const [logger, tries] = [recordingLogger(), new Map()];
  const a = await start({ logger });
  replace(files, name, (real, path, ...rest) => {
    if (!String(path).startsWith(folder())) return real(path, ...rest);
    tries.set(path, (tries.get(path) ?? 0) + 1);
    return tries.get(path) <= 2 ? failure(code) : real(path, ...rest);
  });
  const b = await start({ logger });
  expect(b.isOnline(a.id)).toBe(true);
  await b.close();
  expect(Math.max(...tries.values())).toBeGreaterThan(2);
  expect([addressFiles().length, logger.lines.filter(({ level }) => level === 'warn')]).toEqual([1, []]);
});

test('an address file that can never be replaced shows in health()', async () => {
  replace(files, 'rename', () => failure('EPERM'));
  const node = await start({ joinTimeoutMs: 50 });
  await eventually(() => expect(node.health().problems).toEqual(['discovery: local is failing. EPERM']));
});
