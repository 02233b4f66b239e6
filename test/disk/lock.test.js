import { once } from 'node:events';
import { cpSync, readdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { expect, onTestFinished, test } from 'vitest';
import { rejection, saying } from '../codec/refusals.js';
import { openNode, scratchFolder } from '../support/nodes.js';
import { contentsOf, rewrite } from './files.js';
import { startHolder } from './start-holder.js';

const locksIn = (folder) => readdirSync(folder).filter((name) => name.startsWith('lock-'));

test('a folder that a live process holds is refused, untouched, and is free once that process is killed', async () => {
  const dataDir = scratchFolder();
  const holder = await startHolder(dataDir);
  const before = contentsOf(dataDir);
  expect(await rejection(openNode({ dataDir }).ready())).toMatchObject(
    saying('DATA_DIR_LOCKED', `process ${holder.pid}`),
  );
  expect(contentsOf(dataDir)).toEqual(before);

  await holder.kill();
  expect(openNode({ dataDir }).table('t').get('pids')).toEqual([holder.pid]);
  expect(locksIn(dataDir)).toHaveLength(1);
});

test('a second node of the same process is refused, by any path to the folder, until the first closes', async () => {
  const folder = scratchFolder();
  const first = openNode({ dataDir: `${folder}/data` });
  symlinkSync(`${folder}/data`, `${folder}/link`);
  for (const name of ['data', 'link'])
    expect((await rejection(openNode({ dataDir: `${folder}/${name}` }).ready())).code).toBe('DATA_DIR_LOCKED');
  await first.close();
  expect(locksIn(`${folder}/data`)).toEqual([]);
  await openNode({ dataDir: `${folder}/link` }).ready();
});

test.each([
  ['this process', { pid: process.pid }],
  ['another live process', { pid: process.ppid }],
])('a lock left by a crash does not hold, though %s now has its pid', async (_, fields) => {
  const dataDir = scratchFolder();
  const holder = await startHolder(dataDir);
  await holder.kill();
  rewrite(join(dataDir, locksIn(dataDir)[0]), (text) => JSON.stringify({ ...JSON.parse(text), ...fields }));
  expect(openNode({ dataDir }).table('t').get('pids')).toEqual([holder.pid]);
});

test('a lock that a power cut left empty does not hold', async () => {
  const dataDir = scratchFolder();
  await (await startHolder(dataDir)).kill();
  rewrite(join(dataDir, locksIn(dataDir)[0]), () => '');
  expect(openNode({ dataDir }).table('t').size).toBe(1);
});

test('a copy of a folder that is in use opens', async () => {
  const folder = scratchFolder();
  const node = openNode({ dataDir: `${folder}/data` });
  node.table('t').set('k', 1);
  await node.flush({ disk: true });
  cpSync(`${folder}/data`, `${folder}/copy`, { recursive: true });
  expect(
    openNode({ dataDir: `${folder}/copy` })
      .table('t')
      .get('k'),
  ).toBe(1);
});

test('of four processes that start at once, one gets the folder', async () => {
  const dataDir = scratchFolder();
  const holders = await Promise.all([1, 2, 3, 4].map(() => startHolder(dataDir)));
  expect(holders.map(({ code }) => code).sort()).toEqual([...Array(3).fill('DATA_DIR_LOCKED'), undefined]);
});

test('a worker thread holds a folder until it is terminated', async () => {
  const dataDir = scratchFolder();
  const worker = new Worker(new URL('holder.js', import.meta.url), {
    argv: [dataDir],
    stdin: true,
    stdout: true,
    execArgv: [],
  });
  onTestFinished(() => worker.terminate());
  await once(worker.stdout, 'data');
  expect((await rejection(openNode({ dataDir }).ready())).code).toBe('DATA_DIR_LOCKED');
  await worker.terminate();
  expect(openNode({ dataDir }).table('t').get('pids')).toEqual([process.pid]);
});
