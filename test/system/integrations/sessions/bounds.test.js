import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

test('a flood of strangers is bounded by default, and a logout keeps little more than its id', async () => {
  const program = fileURLToPath(new URL('flood.js', import.meta.url));
  const { stdout } = await promisify(execFile)(process.execPath, ['--expose-gc', program]);
  const { flooded, ended } = JSON.parse(stdout);
  expect(flooded).toMatchObject({ rows: 50_000, tombstones: 10_000, status: 'degraded' });
  expect(ended).toMatchObject({ rows: 0, tombstones: 50_000, revived: false });
  expect(ended.bytes).toBeLessThan(flooded.bytes / 3);
}, 120_000);
