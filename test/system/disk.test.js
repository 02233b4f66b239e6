import { execFileSync } from 'node:child_process';
import { rmSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { testFullDisk } from '../disk/full-disk.js';
import { startHolder } from '../disk/start-holder.js';
import { scratchFolder } from '../support/nodes.js';

const DISK_BYTES = 2 ** 20;

testFullDisk(() => {
  const folder = scratchFolder();
  execFileSync('mount', ['-t', 'tmpfs', '-o', `size=${DISK_BYTES}`, 'tmpfs', folder]);
  onTestFinished(() => execFileSync('umount', ['--lazy', folder]));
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
