import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

test('10,000 restarts of its peers cost a node under 2 MB, and no byte of heartbeat', { timeout: 600_000 }, async ({
  signal,
}) => {
  const script = fileURLToPath(new URL('restarts.js', import.meta.url));
  const { stdout } = await promisify(execFile)(process.execPath, [script], { signal });
  const { before, after } = JSON.parse(stdout);
  expect(after.origins - before.origins).toBe(10_000);
  expect(after.memory - before.memory).toBeLessThan(2_000_000);
  expect(before.heartbeatBytes).toBeGreaterThan(0);
  expect(after.heartbeatBytes).toBe(before.heartbeatBytes);
});
