import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { realRuntime } from '../../dist/base/real-runtime.js';
import { eventually, openNode, scratchFolder } from '../support/nodes.js';

const LOG = 'log-00000001';

async function holder() {
  const dataDir = join(scratchFolder(), 'data');
  const node = openNode({ dataDir });
  node.table('t').set('before', 1);
  await node.flush({ disk: true });
  return { dataDir, node, table: node.table('t') };
}

async function keysIn(dataDir) {
  const node = openNode({ dataDir });
  await node.ready();
  return [...node.table('t').keys()].sort();
}

test('a write is not acknowledged as on disk once the folder is removed', async () => {
  const { dataDir, node, table } = await holder();
  rmSync(dataDir, { recursive: true });
  table.set('after', 2);
  await expect(node.flush({ disk: true })).rejects.toMatchObject({ code: 'FILE_ERROR' });
  expect(node.health()).toEqual({ status: 'degraded', problems: [expect.stringMatching(/^disk:/)] });
  expect(table.size).toBe(2);
  await expect(node.close()).rejects.toMatchObject({ code: 'FILE_ERROR' });
});

test('close() rejects if its last writes went to a removed folder', async () => {
  const { dataDir, node, table } = await holder();
  rmSync(dataDir, { recursive: true });
  table.set('after', 2);
  await expect(node.close()).rejects.toMatchObject({ code: 'FILE_ERROR' });
});

test('a node whose log is removed writes all of its rows again', async () => {
  const { dataDir, node, table } = await holder();
  rmSync(join(dataDir, LOG));
  table.set('after', 2);
  await expect(node.flush({ disk: true })).rejects.toThrow(/its log was removed/);
  await eventually(() => expect(node.health().status).toBe('ok'));
  await node.close();
  expect(await keysIn(dataDir)).toEqual(['after', 'before']);
});

test('a node that wakes after it was taken for dead leaves the folder to its successor', async () => {
  const { dataDir, node, table } = await holder();
  for (const name of readdirSync(dataDir)) if (name.startsWith('lock-')) rmSync(join(dataDir, name));
  const successor = openNode({ dataDir });
  successor.table('t').set('successor', 3);
  await successor.flush({ disk: true });
  await successor.close();
  const log = readFileSync(join(dataDir, LOG));

  const { monotonic } = realRuntime;
  const frozen = vi.spyOn(realRuntime, 'monotonic').mockImplementation(() => monotonic() + 4000);
  onTestFinished(() => frozen.mockRestore());
  table.set('woken', 2);
  await expect(node.flush({ disk: true })).rejects.toThrow(/lock is gone/);
  await expect(node.close()).rejects.toThrow(/lock is gone/);

  expect(readdirSync(dataDir)).toEqual([LOG, 'newest-00000001']);
  expect(readFileSync(join(dataDir, LOG))).toEqual(log);
  expect(await keysIn(dataDir)).toEqual(['before', 'successor']);
});
