import { execFileSync } from 'node:child_process';
import { rmSync, writeFileSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { testFullDisk } from '../disk/full-disk.js';
import { startHolder } from '../disk/start-holder.js';
import { eventually, openNode, scratchFolder } from '../support/nodes.js';

const DISK_BYTES = 2 ** 20;

function mountDisk(bytes) {
  const folder = scratchFolder();
  execFileSync('mount', ['-t', 'tmpfs', '-o', `size=${bytes}`, 'tmpfs', folder]);
  onTestFinished(() => execFileSync('umount', ['--lazy', folder]));
  return folder;
}

testFullDisk(() => {
  const folder = mountDisk(DISK_BYTES);
  return {
    folder,
    fill: () => expect(() => writeFileSync(`${folder}/ballast`, Buffer.alloc(DISK_BYTES))).toThrow('ENOSPC'),
    free: () => rmSync(`${folder}/ballast`),
  };
});

test('in containers, where each process has pid 1, a live holder keeps the folder and a killed one does not', async () => {
  const container = ['unshare', '--pid', '--fork', '--kill-child', '--mount-proc'];
  const dataDir = scratchFolder();
  const first = await startHolder(dataDir, container);
  expect(first.pids).toEqual([1]);
  expect((await startHolder(dataDir, container)).code).toBe('DATA_DIR_LOCKED');
  await first.kill();
  expect((await startHolder(dataDir, container)).pids).toEqual([1, 1]);
});

test.each([
  ['a few', 50],
  ['more than the disk holds', 10_000],
])('half a megabyte of rows on a disk of 4 MiB, overwritten %s a turn, end up on it', async (_, perTurn) => {
  const dataDir = `${mountDisk(4 * 2 ** 20)}/data`;
  const node = openNode({ dataDir });
  const table = node.table('t');
  for (let write = 0; write < 30_000; write++) {
    table.set(write % 500, String(write).padEnd(1000));
    if (write % perTurn === 0) await setImmediate();
  }
  await eventually(() => expect(node.health().status).toBe('ok'));
  await node.flush({ disk: true });
  const rows = [...table];
  await node.close();
  expect(new Map(openNode({ dataDir }).table('t'))).toEqual(new Map(rows));
});
