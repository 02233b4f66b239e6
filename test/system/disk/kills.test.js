import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

test('a writer that is killed in writes and in compactions loses nothing that a flush to disk acknowledged', async () => {
  const { stdout } = await promisify(execFile)(process.execPath, [
    fileURLToPath(new URL('../../disk/kills.js', import.meta.url)),
    '6',
  ]);
  const { inWrite, inCompaction } = JSON.parse(stdout);
  expect(inWrite).toBeGreaterThan(0);
  expect(inCompaction).toBeGreaterThan(0);
});
